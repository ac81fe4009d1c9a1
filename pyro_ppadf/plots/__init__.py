"""Pictures of fits and results. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from .estimates import plot_comparison, plot_errors, plot_path, plot_spikes
from .populations import plot_silence, plot_sweep
from .recordings import plot_decoded, plot_fields, plot_regimes
from .replay import plot_replay

__all__ = [
    "plot_comparison",
    "plot_decoded",
    "plot_errors",
    "plot_fields",
    "plot_path",
    "plot_regimes",
    "plot_replay",
    "plot_silence",
    "plot_spikes",
    "plot_sweep",
]
