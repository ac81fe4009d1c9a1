"""The filtering equation between spikes on a grid: a sparse linear system, and its exact solution."""

import math
from functools import reduce

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.distributions import MultivariateNormal

from ..model.geometry import nearest
from ..model.mixture import Components
from ..ops.linalg import matmul
from .trial import Trial

_FIRST = np.array([1.0, -8.0, 0.0, 8.0, -1.0]) / 12  # central differences of fourth order
_SECOND = np.array([-1.0, 16.0, -30.0, 16.0, -1.0]) / 12
_REACH = 4.0  # the largest norm at which the exponential's series is summed


class Grid:
    """Evenly spaced cells over a box ``bounds [n, 2]``. Mass that leaves is lost, unless its axis is a circle."""

    def __init__(self, bounds: Tensor, cells: list[int], period: Tensor | None) -> None:
        self.bounds, self.cells, self.period = bounds, cells, period
        self.circular = [False] * len(cells) if period is None else (period > 0).tolist()
        self.widths = bounds.diff()[:, 0] / torch.tensor(cells)
        self.axes = tuple(
            low + (torch.arange(count, dtype=torch.float64) + 0.5) * width
            for low, count, width in zip(bounds[:, 0], cells, self.widths, strict=True)
        )
        self.points = torch.cartesian_prod(*self.axes).reshape(-1, len(cells))
        inside = torch.zeros(cells, dtype=torch.bool)
        inside[tuple(slice(None) if circle else slice(2, -2) for circle in self.circular)] = True
        self.edge = np.flatnonzero(~inside.numpy())
        self.first = [self._derivative(axis, _FIRST, 1) for axis in range(len(cells))]
        self.second = [
            [self._derivative(i, _SECOND, 2) if i == j else a @ b for j, b in enumerate(self.first)]
            for i, a in enumerate(self.first)
        ]

    def coarser(self) -> "Grid":
        """The same box with two thirds of the cells, whose results show this grid's error."""
        return Grid(self.bounds, [2 * count // 3 for count in self.cells], self.period)

    def mass(self, parts: Components) -> np.ndarray:
        """The share of a mixture of Gaussians in each cell."""
        total = torch.zeros(len(self.points), dtype=torch.float64)
        period = torch.zeros_like(self.widths) if self.period is None else self.period
        for weight, mean, cov in zip(*parts, strict=True):
            turns = torch.where(period > 0, 5 * cov.diagonal().sqrt() / period, 0.0).ceil().clamp(max=32)
            shifts = torch.cartesian_prod(*(torch.arange(-most, most + 1) for most in turns.tolist()))
            gaussian, points = MultivariateNormal(mean, cov), nearest(self.points, mean, period)
            log_mass = reduce(torch.logaddexp, (gaussian.log_prob(points + shift * period) for shift in shifts))
            total += weight * log_mass.softmax(0)
        return total.numpy()

    def start(self, trial: Trial) -> np.ndarray:
        """The mass ``[R * cells]`` at time 0, one regime after another."""
        count = trial.num_regimes
        return np.concatenate([self.mass(Components(*(part[k::count] for part in trial.start))) for k in range(count)])

    def _derivative(self, axis: int, stencil: np.ndarray, order: int) -> sparse.csr_array:
        factors = [sparse.eye(count) for count in self.cells]
        count = self.cells[axis]
        bands = [
            weight * sparse.eye(count, k=offset + turn)
            for offset, weight in enumerate(stencil / float(self.widths[axis]) ** order, -2)
            for turn in ((-count, 0, count) if self.circular[axis] else (0,))
            if abs(offset + turn) < count
        ]
        factors[axis] = sum(bands)
        return sparse.csr_array(reduce(sparse.kron, factors))


class Generator:
    """``dp/dt = -div(f p) + div div(Q p) / 2 - gain * rate * p`` in each regime, with any switches and restarts.

    The posterior ``p`` is a flat array, one regime after another.
    """

    def __init__(self, grid: Grid, trial: Trial) -> None:
        problem, points, count = trial.problem, grid.points, trial.num_regimes
        drifts, noise_covs = points @ problem.drift.mT, problem.noise_cov[:, None]
        if trial.nonlinear is not None:
            drift, diffusion = trial.nonlinear.coefficients(points)
            drifts, noise_covs = drift[None], matmul(diffusion, diffusion.mT)[None]
        self.grid, self.trial, self._rates = grid, trial, trial.rates(points)
        self._motions = [_motion(grid, *parts) for parts in zip(drifts, noise_covs, strict=True)]
        self._switches = sparse.kron(trial.switching.T.numpy(), sparse.eye(len(points)))
        self._edge = (grid.edge + len(points) * np.arange(count)[:, None]).ravel()
        self._restart_rate = trial.restart_rate.numpy()[:, None]
        self._arrivals = self._restart_rate * grid.mass(trial.restart) if self._restart_rate.any() else None
        self._forcing: list[list[float]] | None = None
        self._inputs: int | None = -1

    def hold(self, inputs: int | None) -> None:
        """Set the inputs to one row of the problem's, or to the largest of all."""
        if inputs == self._inputs:
            return
        self._inputs, forcing = inputs, self.trial.problem.forcing
        self._push((forcing.abs().amax(0) if inputs is None else forcing[inputs]).tolist())
        self._decay = ((self.trial.factors(inputs) @ self._rates.T).numpy() + self._restart_rate).ravel()
        diagonal = self._diagonal - self._decay
        self._shift = -(diagonal.min() + diagonal.max()) / 2  # centring the diagonal shortens the series
        self._matrix.setdiag(diagonal + self._shift)
        self._norm = float((self._spread + abs(diagonal + self._shift)).max() + self._restart_rate.max())

    def _push(self, forcing: list[list[float]]) -> None:
        """Build the matrix anew if the forcing ``[R, n]`` has changed. The rates will only change its diagonal."""
        if forcing == self._forcing:
            return
        blocks = [
            motion - sum(push * first for push, first in zip(pushes, self.grid.first, strict=True))
            for motion, pushes in zip(self._motions, forcing, strict=True)
        ]
        whole = sparse.csr_array(sparse.block_diag(blocks) + self._switches)
        self._forcing, self._diagonal = forcing, whole.diagonal()
        self._still = not whole.count_nonzero() and self._arrivals is None
        apart = whole - sparse.diags(self._diagonal)
        self._matrix = sparse.csr_array(apart + sparse.eye(len(self._diagonal)))
        self._spread = np.asarray(abs(apart).sum(0)).ravel()

    def _apply(self, mass: np.ndarray) -> np.ndarray:
        change: np.ndarray = self._matrix @ mass
        if self._arrivals is not None:
            change += (self._arrivals * mass.reshape(self._arrivals.shape).sum(1, keepdims=True)).ravel()
        return change

    def work(self) -> float:
        """Roughly, the multiplications that the whole trial takes."""
        self.hold(None)
        return 0.0 if self._still else 6 * self._norm * float(self.trial.problem.edges[-1]) * self._matrix.nnz

    def advance(self, mass: np.ndarray, length: float) -> tuple[np.ndarray, float, float]:
        """The normalised mass after some silence, the log of what was left, and the most seen at the edge."""
        if self._still:
            lowest = self._decay[mass > 0].min()
            mass, log_left = normalize(mass * np.exp(np.minimum(lowest - self._decay, 0.0) * length))
            return mass, log_left - lowest * length, float(mass[self._edge].sum())
        pieces = max(math.ceil(self._norm * length / _REACH), 1)
        log_left, edge = -self._shift * length, 0.0
        for _ in range(pieces):
            term, mass, order, bound = mass, mass.copy(), 1, self._norm * length / pieces
            while bound > 1e-9:
                term = self._apply(term)
                term *= length / pieces / order
                mass += term
                order += 1
                bound *= self._norm * length / pieces / order
            mass, log_total = normalize(mass)
            log_left, edge = log_left + log_total, max(edge, float(np.abs(mass[self._edge]).sum()))
        return mass, log_left, edge


def _motion(grid: Grid, drift: Tensor, noise_cov: Tensor) -> sparse.csr_array:
    """The terms of a ``drift [cells, n]`` and of the noise, which may vary by cell too."""
    motion, noise_cov = sparse.csr_array((len(drift), len(drift))), noise_cov.expand(len(drift), -1, -1)
    for i, first in enumerate(grid.first):
        motion = motion - first * drift[:, i].numpy()
        for j, second in enumerate(grid.second[i]):
            motion = motion + second * (noise_cov[:, i, j].numpy() / 2)
    return motion


def normalize(mass: np.ndarray) -> tuple[np.ndarray, float]:
    """The mass scaled to sum to 1, and the log of its sum."""
    total = float(mass.sum())
    if not 0 < total < math.inf:
        raise ValueError(
            "the grid lost the posterior: a spike is impossible or far out in its tail, or the cells are too "
            "wide. Widen bounds, raise cells, or use particle_filter"
        )
    return mass / total, math.log(total)
