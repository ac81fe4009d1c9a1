"""Read the files that labs keep, and write tables."""

from .reading import read_behavior, read_intervals, read_spikes
from .writing import write_csv

__all__ = ["read_behavior", "read_intervals", "read_spikes", "write_csv"]
