"""The posterior over the path: a chain that runs backwards in time, along the lineage of the filter's components.

Each time has a label, which names one of the filter's components at the next time. Given that label and the next
state, the state is Gaussian. The label before it is drawn from the component's ancestors, each by how well it
explains that state. With one component this is the Rauch-Tung-Striebel smoother. Only covariances appear, so silence
may carry negative precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.geometry import log_normal, nearest, shortest
from ..model.mixture import Components, choose, match_moments
from ..model.spikes import lead
from ..ops.arguments import is_plain
from ..ops.linalg import affine_scan, eye_like, invert, matvec, outer, pick, root, sandwich, symmetric, take
from ..ops.quadrature import even_points
from .problem import BLUR, FARTHEST, NEVER, Solution


class Chain(NamedTuple):
    """``x[t] = matrix[t, k] x[t + 1] + shift[t, k] + N(0, cov[t, k])`` under label ``k``, as ``[..., T, K, ...]``.

    The last label is drawn from ``weights [..., K]``, and its matrices are zero. On a circle, a link reads the image
    nearest its ``center``. Label ``k`` at ``t`` draws ``j`` at ``t - 1`` in proportion to
    ``exp(log_descent[t, k, j] - |whiten[t, j] (x[t] - ancestor[t, j])|^2 / 2)``.
    """

    weights: Tensor
    matrix: Tensor
    shift: Tensor
    cov: Tensor
    center: Tensor
    log_descent: Tensor
    ancestor: Tensor
    whiten: Tensor
    period: Tensor | None

    @classmethod
    def of(cls, solution: Solution, period: Tensor | None) -> "Chain":
        """The chain of a run for the smoother."""
        axis, count = solution.status.dim(), solution.weights.size(-2) - 1
        weights, means, covs, matrix, shift, cov, descent = (part.narrow(axis, 1, count) for part in solution[:7])
        spread, info = sandwich(matrix, covs), torch.finfo(cov.dtype)
        random = _diagonal(cov) > 32 * info.eps * _diagonal(spread)  # else it is rounding
        last = (torch.arange(count, device=cov.device) == count - 1).reshape(-1, 1, 1, 1)
        shift, cov = shift + matvec(matrix * last, means), symmetric(cov * outer(random, random) + spread * last)
        own = torch.where(weights > 0, torch.arange(weights.size(-1), device=cov.device), weights.argmax(-1, True))
        parts = ((matrix * ~last, 2), (shift, 1), (cov, 2), (means, 1), (descent, 1))  # empty slots copy a full one
        matrix, shift, cov, center, descent = (take(part, own, dim) for part, dim in parts)
        ancestor, whiten = (part.narrow(axis, 0, count) for part in solution[1:3])
        if weights.size(-1) > 1:
            ridge = _diagonal(whiten).detach() * 64 * info.eps + info.tiny**0.25
            scale = root(whiten + eye_like(whiten) * ridge[..., None])
            whiten, descent = invert(scale)[0], _log(descent) - _diagonal(scale).log().sum(-1)[..., None, :]
        return cls(weights[..., -1, :], matrix, shift, cov, center, descent, ancestor, whiten, period)

    def marginals(self, engine: str) -> tuple[Components, Tensor]:
        """The smoothed mixture at each time, and the probability of each of the filter's slots then.

        A Gaussian is shared among its ancestors point by point, and each ancestor keeps two moments of its share.
        On a circle, those are taken about the mean of its likeliest descendant, its head.
        """
        if self.weights.size(-1) == 1:
            mean, cov = self._scan(None)
            assert cov is not None
            one = torch.ones_like(mean[..., :1])
            return Components(one, mean[..., None, :], symmetric(cov)[..., None, :, :]), one
        parts, points = self[:-1], even_points(self.shift.size(-1), self.shift) * (1 - BLUR) ** 0.5
        if engine == "numba" and is_plain(*parts) and not any(part.requires_grad for part in parts):
            from .compiled.smoother import smooth  # numba is slow to import

            *mixture, slots = smooth(self.weights, (*parts[1:4], *parts[5:]), points, self.period)
            return Components(*mixture), slots
        rank, weights, found = self.weights.dim() - 1, self.weights, []
        mean, cov = torch.zeros_like(self.shift[..., 0, :, :]), torch.zeros_like(self.cov[..., 0, :, :, :])
        for link in _backwards(self):
            mean, cov = matvec(link.matrix, mean) + link.shift, symmetric(sandwich(link.matrix, cov) + link.cov)
            states = mean + matvec(root(cov), points.reshape(len(points), *[1] * (rank + 1), -1))
            apart = shortest(states[..., None, :] - link.ancestor[..., None, :, :], self.period)
            flow = _descend(link.log_descent, link.whiten, apart).exp() * weights[..., None] / len(points)
            head = take(mean, (_log(weights)[..., None] + link.log_descent).argmax(-2), 1)
            apart = shortest(mean[..., None, :] - head[..., None, :, :], self.period) + (states - mean)[..., None, :]
            found.append((weights, mean, cov, weights := flow.sum((0, -2))))
            shares = flow / torch.where(weights > _VANISHED, weights, 1.0)[..., None, :]
            sharing = (shares, 2), (apart, 3), (BLUR * cov[..., None, :, :].expand(*states.shape[:-1], 1, -1, -1), 4)
            mean, cov = match_moments(*(part.movedim(-dim, 0).flatten(0, 1) for part, dim in sharing))
            mean = mean + nearest(head, link.ancestor, self.period)
        *mixture, slots = (torch.stack(column[::-1], rank) for column in zip(*found, strict=True))
        return Components(*mixture), slots

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """A path ``[..., T, n]`` from standard normal ``noise`` of that shape, and the filter's slot at each time.

        No gradient flows through the labels.
        """
        label = choose(self.weights.expand(*noise.shape[:-2], -1))
        if self.weights.size(-1) == 1:
            return self._scan(noise)[0], label[..., None].expand(noise.shape[:-1])
        state, found = torch.zeros_like(noise[..., 0, :]), []
        for link, push in zip(_backwards(self._replace(cov=root(self.cov))), noise.unbind(-2)[::-1], strict=True):
            matrix, shift, scale, center, descent = (
                pick(part, label, dim) for part, dim in zip(link[1:6], (2, 1, 2, 1, 1), strict=True)
            )
            state = matvec(matrix, nearest(state, center, self.period)) + shift + matvec(scale, push)
            apart = shortest(state.detach()[..., None, None, :] - link.ancestor[..., None, :, :], self.period)
            label = choose(_descend(descent[..., None, :], link.whiten, apart)[..., 0, :].exp())
            found.append((state, label))
        states, labels = zip(*found[::-1], strict=True)
        return torch.stack(states, -2), torch.stack(labels, -1)

    def _scan(self, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """With one label the chain is affine, and runs in parallel: the path from ``noise``, or else its moments."""
        matrix, shift, cov, center = (x.squeeze(-1 - dim) for x, dim in zip(self[1:5], (2, 1, 2, 1), strict=True))
        if self.period is not None:
            later = (shift + matvec(matrix, center)).roll(-1, -2)
            shift = shift + matvec(matrix, nearest(later, center, self.period) - later)
        if noise is not None:
            shift = shift + matvec(root(cov), noise)
        parts = ((matrix, 2), (shift, 1), (cov, 2))[: 3 if noise is None else 2]
        mean, spread = affine_scan(*(lead(x, dim, shift.dim() - 2).flip(0) for x, dim in parts))
        return mean.flip(0).movedim(0, -2), None if spread is None else spread.flip(0).movedim(0, -3)

    def log_density(self, path: Tensor) -> Tensor:
        """The log density of a path ``[..., T, n]``, with the labels summed out."""
        weights, matrix, shift, cov, center, descent, ancestor, whiten = (part.double() for part in self[:-1])
        later = nearest(path.roll(-1, -2)[..., None, :], center, self.period)
        terms = log_normal(path[..., None, :] - matvec(matrix, later) - shift, cov, self.period)
        if weights.size(-1) == 1:
            return terms.sum((-2, -1))
        apart = shortest(path[..., None, None, :] - ancestor[..., None, :, :], self.period)
        factors = terms[..., None] + _descend(descent, whiten, apart)  # from the label at each time to the one before
        while (count := factors.size(-3)) > 1:
            pairs = (factors[..., 1::2, :, :, None] + factors[..., : count - 1 : 2, None, :, :]).logsumexp(-2)
            factors = torch.cat([pairs, factors[..., 2 * (count // 2) :, :, :]], -3)
        return (factors[..., 0, :, :] + _log(weights)[..., None]).logsumexp((-2, -1))


_VANISHED = 1e-30  # a lighter lineage is not followed


def _backwards(chain: Chain) -> list[Chain]:
    """The entries of each time, the last first."""
    times = zip(*(part.unbind(chain.weights.dim() - 1)[::-1] for part in chain[1:-1]), strict=True)
    return [Chain._make((chain.weights, *parts, chain.period)) for parts in times]


def _descend(log_descent: Tensor, whiten: Tensor, apart: Tensor) -> Tensor:
    """The log probability ``[..., K, J]`` of each ancestor of each label, for a state so far ``apart`` from them."""
    squares = (matvec(whiten[..., None, :, :, :], apart) ** 2).sum(-1)
    return (log_descent - squares.clamp(max=FARTHEST) / 2).log_softmax(-1)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _log(weight: Tensor) -> Tensor:
    """Zero gives a very low number, where ``-inf`` would give NaN gradients."""
    return torch.where(weight > 0, torch.where(weight > 0, weight, 1.0).log(), NEVER)
