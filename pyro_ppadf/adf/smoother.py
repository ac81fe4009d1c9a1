"""The Rauch-Tung-Striebel smoother over the filter's Gaussians.

The filter runs on a doubled state, whose second half is a frozen copy of the state at the last requested
time. Each requested time then yields the joint belief over two neighbours, whatever happened between them,
and so the backward kernel. Only covariances appear, so silence may carry negative precision. Both engines
smooth, and differentiate the smoother, with no code of their own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.linalg import affine_scan, invert, matmul, matvec, outer, root, symmetric
from ..model.spikes import lead
from .problem import Problem


class BackwardChain(NamedTuple):
    """The posterior ``x[k] = matrix[k] x[k+1] + shift[k] + N(0, cov[k])``, as ``[..., T, ...]``.

    The last matrix is zero, so the last entry is the marginal of the last state.
    """

    matrix: Tensor
    shift: Tensor
    cov: Tensor

    def marginals(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance at each time."""
        mean, cov = affine_scan(*(lead(part, dim, 0).flip(0) for part, dim in zip(self, (2, 1, 2), strict=True)))
        assert cov is not None
        return mean.flip(0).movedim(0, -2), symmetric(cov.flip(0).movedim(0, -3))

    def draw(self, noise: Tensor) -> Tensor:
        """The path ``[..., T, n]`` that standard normal ``noise`` of that shape gives."""
        shift = self.shift + matvec(root(self.cov), noise)
        path, _ = affine_scan(lead(self.matrix, 2, shift.dim() - 2).flip(0), shift.movedim(-2, 0).flip(0))
        return path.flip(0).movedim(0, -2)


def with_copy(problem: Problem, requested: Tensor) -> Problem:
    """The problem over the doubled state. The copy is renewed at the stops ``requested [..., T]``.

    It has one more stop, at the very end, where the last copy can be read.
    """
    n = problem.mean.size(-1)

    def pad(part: Tensor, dims: int) -> Tensor:
        return torch.nn.functional.pad(part, (0, n) * dims)

    def longer(part: Tensor, dim: int = -1) -> Tensor:
        return torch.cat([part, part.narrow(dim, -1, 1)], dim)

    anchor = problem.anchor.expand(*requested.shape[:-1], -1).scatter(-1, requested, 1.0)
    return problem._replace(
        mean=pad(problem.mean, 1),
        cov=pad(problem.cov, 2),
        drift=pad(problem.drift, 2),
        noise_cov=pad(problem.noise_cov, 2),
        sensing=pad(problem.sensing, 1),
        metric=pad(problem.metric, 2),
        gain=longer(problem.gain),
        forcing=longer(pad(problem.forcing, 1), -2),
        stop_time=longer(problem.stop_time),
        anchor=longer(anchor),
        reset=pad(torch.cat([problem.reset, problem.reset]), 1),
    )


def backward_chain(mean: Tensor, cov: Tensor) -> BackwardChain:
    """The chain, from the doubled beliefs at all requested times but the first, and then at the very end."""
    n, eps = mean.size(-1) // 2, torch.finfo(cov.dtype).eps
    scale = cov.diagonal(dim1=-2, dim2=-1)[..., :-1, :n].clamp(min=torch.finfo(cov.dtype).tiny ** 0.5).rsqrt()
    scales = outer(scale, scale)
    ridge = torch.eye(n, dtype=cov.dtype, device=cov.device) * (4 * eps)
    precision = invert(cov[..., :-1, :n, :n] * scales + ridge)[0] * scales
    matrix = torch.nn.functional.pad(matmul(cov[..., :-1, n:, :n], precision), (0, 0, 0, 0, 0, 1))
    earlier = cov[..., n:, n:]
    rest = symmetric(earlier - matmul(matrix, cov[..., :n, n:]))
    random = rest.diagonal(dim1=-2, dim2=-1) > 32 * eps * earlier.diagonal(dim1=-2, dim2=-1)  # else it is rounding
    return BackwardChain(matrix, mean[..., n:] - matvec(matrix, mean[..., :n]), rest * outer(random, random))
