"""Gaussian mixtures fitted to weighted points: the shape of an arena, or the clusters among marks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..recording.arrays import Floats
from .tuning import Places


class Blobs(NamedTuple):
    """A mixture of ``K`` Gaussians: ``weight [K]``, ``mean [K, m]`` and ``cov [K, m, m]``."""

    weight: Floats
    mean: Floats
    cov: Floats

    def log_parts(self, points: Floats) -> Floats:
        """The log of each weighted density at ``points [P, m]``, as ``[K, P]``."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.cov))
        white = whiten @ points.T - whiten @ self.mean[..., None]
        constant = np.log(self.weight) - np.linalg.slogdet(2 * np.pi * self.cov)[1] / 2
        return constant[:, None] - np.einsum("kip,kip->kp", white, white) / 2

    def shares(self, points: Floats) -> Floats:
        """The probability that each point came from each Gaussian, ``[K, P]``."""
        parts = self.log_parts(points)
        parts = np.exp(np.maximum(parts - parts.max(0), -60))
        return parts / parts.sum(0)

    def pull(self, points: Floats, blur: float) -> Floats:
        """The expected step from each point to the draw that it is a copy of, with noise of sd ``blur``."""
        blurred = self._replace(cov=self.cov + blur**2 * np.eye(self.mean.shape[1]))
        gain, steps = blur**2 * np.linalg.inv(blurred.cov), []
        for block in np.array_split(points, len(points) // 2048 + 1):
            shares = blurred.shares(block).T
            matrices = (shares @ gain.reshape(len(gain), -1)).reshape(-1, *gain.shape[1:])
            steps.append(shares @ (gain @ self.mean[..., None])[..., 0] - np.einsum("pij,pj->pi", matrices, block))
        return np.concatenate(steps)


def fit_support(places: Places, seconds: Floats, columns: int) -> Blobs:
    """A function that is level wherever the animal went, and falls off outside. It is lax about the velocity.

    Weighing a belief by it again and again holds the belief in, and favours no part of the arena.
    """
    floor = np.where(np.arange(len(places.period)) < columns, 0.07, 1.0) ** 2
    points, weights = places.points * (places.period == 0), np.sqrt(seconds)
    blobs = fit_blobs(points, weights, 16, floor + places.period**2 / 12)
    blobs = blobs._replace(cov=1.5 * blobs.cov)
    parts, factor = np.exp(blobs.log_parts(points)), np.ones(len(blobs.weight))
    for _ in range(10):
        factor *= parts @ (weights / (factor @ parts + 1e-30)) / (parts @ weights)
    return blobs._replace(weight=blobs.weight * factor / (blobs.weight @ factor))


def fit_arena(places: Places, seconds: Floats) -> Blobs:
    """A sharp density of the positions. The root of the time spent keeps rests from outweighing paths."""
    return fit_blobs(places.points * (places.period == 0), np.sqrt(seconds), 24, np.full(len(places.period), 0.03**2))


def fit_blobs(points: Floats, weights: Floats, count: int, floor: Floats) -> Blobs:
    """Fit at most ``count`` Gaussians by expectation-maximisation, with ``floor [m]`` added to their variances."""
    random, weights = np.random.default_rng(0), weights / weights.sum()
    scaled, chance = points / np.sqrt(floor), weights
    distances: list[Floats] = []
    while len(distances) < count and chance.sum() > 0:
        distances.append(((scaled - scaled[random.choice(len(points), p=chance / chance.sum())]) ** 2).sum(1))
        chance = weights * np.min(distances, axis=0)
    shares = (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
    for _ in range(20):
        mass = shares * weights
        mass = mass[mass.sum(1) > 1e-6]
        total = mass.sum(1)
        mean = mass @ points / total[:, None]
        cov = (mass[:, None] * points.T) @ points / total[:, None, None] - mean[:, :, None] * mean[:, None]
        blobs = Blobs(total, mean, cov + np.diag(floor))
        shares = blobs.shares(points)
    return blobs
