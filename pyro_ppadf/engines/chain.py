"""The posterior over the path: a chain that runs backwards in time, along the lineage of the filter's components.

Each time has a label, which names one of the filter's components at the next time. Given that label and the next
state, the state is Gaussian, and the label before it is drawn from the component's ancestors. With one component
this is the Rauch-Tung-Striebel smoother, and with several it is Kim's. Only covariances appear, so silence may
carry negative precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.geometry import log_normal, nearest
from ..model.mixture import Components, choose, match_moments
from ..model.spikes import lead
from ..ops.arguments import is_plain
from ..ops.linalg import affine_scan, matvec, outer, pick, root, sandwich, symmetric, take
from .problem import Solution


class Chain(NamedTuple):
    """``x[t] = matrix[t, k] x[t + 1] + shift[t, k] + N(0, cov[t, k])`` under label ``k``, as ``[..., T, K, ...]``.

    The last label is drawn from ``weights [..., K]``, and its matrices are zero. Label ``k`` at ``t`` draws
    the one at ``t - 1`` from ``descent[t, k]``. On a circle, a link reads the image nearest its ``center``.
    """

    weights: Tensor
    descent: Tensor
    matrix: Tensor
    shift: Tensor
    cov: Tensor
    center: Tensor
    period: Tensor | None

    @classmethod
    def of(cls, solution: Solution, period: Tensor | None) -> "Chain":
        """The chain of a run for the smoother."""
        weights, means, covs, matrix, shift, cov, descent = (
            part.narrow(solution.status.dim(), 1, part.size(solution.status.dim()) - 1) for part in solution[:7]
        )
        spread, eps = sandwich(matrix, covs), torch.finfo(cov.dtype).eps
        random = cov.diagonal(dim1=-2, dim2=-1) > 32 * eps * spread.diagonal(dim1=-2, dim2=-1)  # else it is rounding
        last = (torch.arange(weights.size(-2), device=cov.device) == weights.size(-2) - 1).reshape(-1, 1, 1, 1)
        shift, cov = shift + matvec(matrix * last, means), symmetric(cov * outer(random, random) + spread * last)
        own = torch.where(weights > 0, torch.arange(weights.size(-1), device=cov.device), weights.argmax(-1, True))
        parts = ((descent, 1), (matrix * ~last, 2), (shift, 1), (cov, 2), (means, 1))  # empty slots copy a full one
        descent, matrix, shift, cov, center = (take(part, own, dim) for part, dim in parts)
        return cls(weights[..., -1, :], descent, matrix, shift, cov, center, period)

    def marginals(self, engine: str) -> Components:
        """The smoothed mixture at each time."""
        if self.weights.size(-1) == 1:  # with one label the recursion is affine, and runs as a parallel scan
            mean, cov = self._scan(self.weights.new_zeros(self.shift.shape[:-2], dtype=torch.long), None)
            assert cov is not None
            return Components(torch.ones_like(mean[..., :1]), mean[..., None, :], symmetric(cov)[..., None, :, :])
        parts = self[:-1]
        if engine == "numba" and is_plain(*parts) and not any(part.requires_grad for part in parts):
            from .compiled.smoother import smooth  # numba is slow to import

            return Components(*smooth(self.weights, parts[1:], self.period))
        rank, weights, found = self.weights.dim() - 1, self.weights.movedim(-1, 0), []
        mean, cov = torch.zeros_like(weights)[..., None], torch.zeros_like(self.cov[..., 0, 0, :, :])
        steps = (part.movedim((rank, rank + 1), (0, 1)).flip(0) for part in parts[1:])
        centers = self.center.roll(1, -3).movedim((rank, rank + 1), (0, 1)).flip(0)
        for descent, matrix, shift, noise_cov, _, center in zip(*steps, centers, strict=True):
            mean, cov = matvec(matrix, mean) + shift, symmetric(sandwich(matrix, cov) + noise_cov)
            found.append((weights, mean, cov))
            flow = weights[:, None] * descent.movedim(-1, 1)
            weights = flow.sum(0)
            shares = flow / torch.where(weights > _VANISHED, weights, 1.0)
            mean, cov = match_moments(shares, nearest(mean[:, None], center, self.period), cov[:, None])
        columns = (torch.stack(column[::-1]).movedim((0, 1), (rank, rank + 1)) for column in zip(*found, strict=True))
        return Components(*columns)

    def draw(self, noise: Tensor) -> Tensor:
        """A path ``[..., T, n]`` from standard normal ``noise`` of that shape. No gradient flows through the labels."""
        labels = choose(self.descent.expand(*noise.shape[:-1], -1, -1)).roll(-1, -2)
        labels[..., -1, :] = choose(self.weights.expand(*noise.shape[:-2], -1))[..., None]
        reach = 1  # each row maps the label that far ahead to the present one, and the last row is constant
        while reach < labels.size(-2) and labels.size(-1) > 1:
            ahead = labels[..., :-reach, :].gather(-1, labels[..., reach:, :])
            labels, reach = torch.cat([ahead, labels[..., -reach:, :]], -2), 2 * reach
        return self._scan(labels[..., 0], noise)[0]

    def _scan(self, labels: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Given ``labels [..., T]``, the path that ``noise`` leads to, or else the means and covariances."""
        matrix, shift, cov, center = (pick(x, labels, dim) for x, dim in zip(self[2:6], (2, 1, 2, 1), strict=True))
        if self.period is not None:
            later = (shift + matvec(matrix, center)).roll(-1, -2)
            shift = shift + matvec(matrix, nearest(later, center, self.period) - later)
        if noise is not None:
            shift = shift + matvec(root(cov), noise)
        flipped = (
            lead(x, dim, 0).flip(0) for x, dim in ((matrix, 2), (shift, 1), (cov, 2))[: 3 if noise is None else 2]
        )
        mean, spread = affine_scan(*flipped)
        return mean.flip(0).movedim(0, -2), None if spread is None else spread.flip(0).movedim(0, -3)

    def log_density(self, path: Tensor) -> Tensor:
        """The log density of a path ``[..., T, n]``, with the labels summed out."""
        weights, descent, matrix, shift, cov, center = (part.double() for part in self[:-1])
        later = nearest(path.roll(-1, -2)[..., None, :], center, self.period)
        terms = log_normal(path[..., None, :] - matvec(matrix, later) - shift, cov, self.period)
        if weights.size(-1) == 1:
            return terms.sum((-2, -1))
        factors = terms[..., None] + _log(descent)  # from the label at each time to the one before
        while (count := factors.size(-3)) > 1:
            pairs = (factors[..., 1::2, :, :, None] + factors[..., : count - 1 : 2, None, :, :]).logsumexp(-2)
            factors = torch.cat([pairs, factors[..., 2 * (count // 2) :, :, :]], -3)
        return (factors[..., 0, :, :] + _log(weights)[..., None]).logsumexp((-2, -1))


_VANISHED = 1e-30  # a lighter lineage is not followed


def _log(weight: Tensor) -> Tensor:
    """Zero gives a very low number, where ``-inf`` would give NaN gradients."""
    return torch.where(weight > 0, torch.where(weight > 0, weight, 1.0).log(), -1e30)
