"""What the plots share."""

import numpy as np
import torch
from matplotlib.axes import Axes

from ..ops.arguments import TensorLike


def use_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # chooses a back end, so only when it is needed

    return pyplot.subplots(layout="constrained")[1]


def to_array(values: TensorLike) -> np.ndarray:
    """Plain numbers, from any device."""
    return torch.as_tensor(values, dtype=torch.float64).detach().cpu().numpy()
