"""Read the files that labs keep, and write tables."""

from .reading import read_behavior, read_events, read_intervals, read_spikes, read_trials
from .writing import write_csv

__all__ = ["read_behavior", "read_events", "read_intervals", "read_spikes", "read_trials", "write_csv"]
