"""The documented import path of :func:`as_spikes` and :func:`as_behavior`."""

from ..recording.coerce import as_behavior, as_spikes

__all__ = ["as_behavior", "as_spikes"]
