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
        self.cells, self.period = cells, period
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
    """``dp/dt = -div(f p) + div div(Q p) / 2 - gain * rate * p``, and any restarts, for a posterior ``p``."""

    def __init__(self, grid: Grid, trial: Trial) -> None:
        problem, points = trial.problem, grid.points
        drift, noise_cov = points @ problem.drift.T, problem.noise_cov
        if trial.nonlinear is not None:
            drift, diffusion = trial.nonlinear.coefficients(points)
            noise_cov = matmul(diffusion, diffusion.mT)
        noise_cov = noise_cov.expand(len(points), -1, -1)
        self.grid, self.rate = grid, trial.total_rate(points).numpy()
        self.motion = sparse.csr_array((len(points), len(points)))
        for i, first in enumerate(grid.first):
            self.motion = self.motion - first * drift[:, i].numpy()
            for j, second in enumerate(grid.second[i]):
                self.motion = self.motion + second * (noise_cov[:, i, j].numpy() / 2)
        self.restart_rate = trial.restart_rate
        self._arrivals = self.restart_rate * grid.mass(trial.restart) if self.restart_rate else 0.0
        self._inputs: tuple[float, list[float]] | None = None

    def hold(self, gain: float, forcing: list[float]) -> None:
        """Set the inputs."""
        if self._inputs == (gain, forcing):
            return
        self._inputs, self._decay = (gain, forcing), gain * self.rate + self.restart_rate
        motion = self.motion - sum(push * first for push, first in zip(forcing, self.grid.first, strict=True))
        self._still = not motion.count_nonzero() and not self.restart_rate
        diagonal = motion.diagonal() - self._decay
        self._shift = -(diagonal.min() + diagonal.max()) / 2  # centring the diagonal shortens the series
        self._matrix = sparse.csr_array(motion + sparse.diags(self._shift - self._decay))
        self._norm = float(abs(self._matrix).sum(0).max()) + self.restart_rate

    def work(self, length: float) -> float:
        """Roughly, the multiplications that this much time takes."""
        return 0.0 if self._still else 6 * self._norm * length * self._matrix.nnz

    def advance(self, mass: np.ndarray, length: float) -> tuple[np.ndarray, float, float]:
        """The normalised mass after some silence, the log of what was left, and the most seen at the edge."""
        if self._still:
            lowest = self._decay[mass > 0].min()
            mass, log_left = normalize(mass * np.exp(np.minimum(lowest - self._decay, 0.0) * length))
            return mass, log_left - lowest * length, float(mass[self.grid.edge].sum())
        pieces = max(math.ceil(self._norm * length / _REACH), 1)
        log_left, edge = -self._shift * length, 0.0
        for _ in range(pieces):
            term, mass, order, bound = mass, mass.copy(), 1, self._norm * length / pieces
            while bound > 1e-9:
                term = self._matrix @ term + self._arrivals * term.sum() if self.restart_rate else self._matrix @ term
                term *= length / pieces / order
                mass += term
                order += 1
                bound *= self._norm * length / pieces / order
            mass, log_total = normalize(mass)
            log_left, edge = log_left + log_total, max(edge, float(np.abs(mass[self.grid.edge]).sum()))
        return mass, log_left, edge


def normalize(mass: np.ndarray) -> tuple[np.ndarray, float]:
    """The mass scaled to sum to 1, and the log of its sum."""
    total = float(mass.sum())
    if not 0 < total < math.inf:
        raise ValueError(
            "the grid lost the posterior: a spike is impossible or far out in its tail, or the cells are too "
            "wide. Widen bounds, raise cells, or use particle_filter"
        )
    return mass / total, math.log(total)
