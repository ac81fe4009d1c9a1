"""Pictures of fits and results. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from .estimates import plot_comparison, plot_errors, plot_path, plot_spikes
from .populations import plot_silence, plot_sweep

__all__ = ["plot_comparison", "plot_errors", "plot_path", "plot_silence", "plot_spikes", "plot_sweep"]
