"""Latent dynamics from spikes alone: a start for the fit, dynamics that stay stable, and the usual score."""

from .dynamics import stable_dynamics
from .scores import bits_per_spike
from .start import Start, start_from_counts

__all__ = ["Start", "bits_per_spike", "stable_dynamics", "start_from_counts"]
