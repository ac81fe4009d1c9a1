"""Errors on the test range, and intervals for the difference between two methods."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import chi2

from .recording import Floats, Integers, Recording, difference, interpolate, is_moving

Figure = Callable[[Integers | slice], float]
"""A figure of merit, as a function of the samples that it is taken over."""
ALL = slice(None)


@dataclass(frozen=True)
class Estimates:
    """A method's estimates of the scored columns; or of all columns, with their covariance."""

    times: Floats
    mean: Floats
    covariance: Floats | None = None

    def save(self, file: Path) -> None:
        """An interrupted run leaves no part of a file under this name."""
        partial = file.with_suffix(".partial.npz")
        np.savez(partial, **{name: part for name, part in vars(self).items() if part is not None})
        partial.replace(file)


class Scorer:
    """Compares each tracked sample of the test range with the estimate nearest to it in time.

    Positions count only while the animal moves, unless ``rests`` is set. Counts come with behaviour at the centres of
    their bins, midway between two estimates; it is interpolated to the bins' ends, unless those are ``centred``.
    """

    def __init__(self, recording: Recording, *, rests: bool = False, centred: bool = False) -> None:
        self.recording, (times, truth) = recording, recording.tracking
        if recording.counted and not centred:
            ends = recording.times(recording.test)
            times, truth = ends, interpolate(ends, times, truth)
        allowed = recording.is_observed(times) | (not recording.scored_in_intervals)
        train, test = (
            allowed & (start <= times) & (times <= stop) for start, stop in (recording.train, recording.test)
        )
        if not (rests or recording.circular or recording.of_velocity):
            test &= is_moving(times, truth, np.ptp(truth[train], axis=0).max())
        self.times, self.truth = times[test], truth[test]

    def _nearest(self, estimates: Estimates) -> Integers:
        rows = np.searchsorted((estimates.times[:-1] + estimates.times[1:]) / 2, self.times)
        if np.abs(estimates.times[rows] - self.times).max() > 0.1:
            raise ValueError(f"the estimates do not span the test range of {self.recording.name}")
        return rows

    def figures(self, estimates: Estimates) -> dict[str, Figure]:
        """The median and the root mean square of the distance from the truth; or for velocities, each one's R²."""
        scored = self.recording.scored
        truth, mean = (
            self.truth[:, scored],
            estimates.mean if estimates.covariance is None else estimates.mean[:, scored],
        )
        squares = difference(mean[self._nearest(estimates)], truth, self.recording.circular) ** 2
        if self.recording.of_velocity:
            return {
                f"R² of {self.recording.columns[column]}": _explained(squares[:, k], truth[:, k])
                for k, column in enumerate(scored)
            }
        distance = np.sqrt(squares.sum(1))
        return {
            "median": lambda rows: float(np.median(distance[rows])),
            "RMSE": lambda rows: float(np.sqrt(np.mean(distance[rows] ** 2))),
        }

    def summary(self, estimates: Estimates) -> str:
        first, second = (figure(ALL) for figure in self.figures(estimates).values())
        return f"R² {first:.3f}, {second:.3f}" if self.recording.of_velocity else f"{first:#.3g} / {second:#.3g}"

    def coverage(self, estimates: Estimates) -> float:
        """The share of samples inside the 95% ellipsoid of all the columns."""
        rows = self._nearest(estimates)
        errors = difference(estimates.mean[rows], self.truth, self.recording.circular)
        squares = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(estimates.covariance[rows]), errors)
        return float(np.mean(squares <= chi2.ppf(0.95, errors.shape[1])))


def _explained(squares: Floats, truth: Floats) -> Figure:
    return lambda rows: float(1 - squares[rows].mean() / truth[rows].var())


def blocks_of(times: Floats, seconds: float) -> list[Integers]:
    """The samples in each consecutive stretch of so many seconds that has any."""
    return np.split(np.arange(len(times)), np.flatnonzero(np.diff((times - times[0]) // seconds)) + 1)


def paired_interval(one: Figure, other: Figure, blocks: list[Integers], draws: int = 2000) -> tuple[float, float]:
    """A 95% percentile interval for ``one`` minus ``other``. Each draw takes the same blocks for both."""
    differences = []
    for drawn in np.random.default_rng(0).integers(len(blocks), size=(draws, len(blocks))).tolist():
        rows = np.concatenate([blocks[block] for block in drawn])
        differences.append(one(rows) - other(rows))
    low, high = np.quantile(differences, [0.025, 0.975])
    return float(low), float(high)
