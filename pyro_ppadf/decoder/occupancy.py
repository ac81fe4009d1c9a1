"""Gaussian mixtures fitted to weighted points: the shape of an arena, or the clusters among marks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .recording import Floats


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
        parts = np.exp(parts - parts.max(0))
        return parts / parts.sum(0)


def fit_blobs(points: Floats, weights: Floats, count: int, floor: Floats) -> Blobs:
    """Fit at most ``count`` Gaussians by expectation-maximisation, with ``floor [m]`` added to their variances."""
    random, weights = np.random.default_rng(0), weights / weights.sum()
    scaled, distances, chance = points / np.sqrt(floor), [], weights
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
