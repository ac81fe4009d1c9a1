"""Linear dynamics from a square matrix without constraints."""

import torch
from torch import Tensor

from ..model.dynamics import LinearDynamics
from ..ops.arguments import TensorLike, as_matrix, as_tensors

TIME_SCALE = 0.1
"""Seconds. Entries near 1 then give rates near 10 a second, which suits the steps of an optimiser."""


def stable_dynamics(free: TensorLike) -> LinearDynamics:
    """Dynamics that are stable for any ``free [..., n, n]``, and under which a standard normal state stays one.

    Every stable linear system has this form in some basis, which the loadings absorb. The upper triangle turns the
    state. The rest is a Cholesky factor of the noise, with logs on its diagonal. Zeros give a time constant of 0.2 s.

    :param free: ``[..., n, n]``, any real numbers, without units.
    :return: :class:`.LinearDynamics`, with time in seconds.

    >>> ppadf.latents.stable_dynamics(torch.zeros(2, 2)).drift.diagonal().round()  # per second
    tensor([-5., -5.])
    """
    matrix = as_matrix("free", as_tensors(free=free)[0])
    root = (matrix.tril(-1) + matrix.diagonal(0, -2, -1).exp().diag_embed()) / TIME_SCALE**0.5
    turning = matrix.triu(1) / TIME_SCALE
    return LinearDynamics(turning - turning.mT - root @ root.mT / 2, root)


def free_matrix(drift: Tensor, slowest: float) -> Tensor:
    """The inverse, for the nearest ``drift [n, n]`` that damps every direction at a rate of at least ``slowest``."""
    rates, axes = torch.linalg.eigh(-(drift + drift.T) / 2)
    root = torch.linalg.cholesky(2 * TIME_SCALE * (axes * rates.clamp(min=slowest)) @ axes.T)
    return root.tril(-1) + root.diagonal().log().diag() + (drift - drift.T).triu(1) * TIME_SCALE / 2
