"""Gaussian mixtures fitted to weighted points: the shape of an arena, or the clusters among marks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats
from .tuning import Places, turns_of

BLOBS, FLOOR = 16, 0.07
"""The confinement's level has this many Gaussians, none narrower in position than this many of its sd."""

WIDER = 1.5
"""Their covariances are widened by this factor, so that they overlap into a plateau."""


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

    def moved(self, center: Floats, scale: Floats) -> Blobs:
        """The distribution of ``center + scale * point``."""
        return Blobs(self.weight, center + scale * self.mean, self.cov * np.outer(scale, scale))

    def marginal(self, dim: int) -> Blobs:
        """The distribution of the first ``dim`` coordinates."""
        return Blobs(self.weight, self.mean[:, :dim], self.cov[:, :dim, :dim])

    def extended(self, dim: int) -> Blobs:
        """The same in ``dim`` dimensions, the added ones standard normal."""
        count, own = self.mean.shape
        mean, cov = np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1))
        mean[:, :own], cov[:, :own, :own] = self.mean, self.cov
        return Blobs(self.weight, mean, cov)

    def heights(self, walled: Any) -> Floats:
        """Each Gaussian's height, such that their sum rises to about 1. They are level along what is not ``walled``."""
        between = np.concatenate([self.mean[:, None] + (self.mean - self.mean[:, None]) * x for x in (0.25, 0.5)])
        offset, height = between.reshape(-1, 1, len(walled)) - self.mean, self.weight / np.linalg.det(self.cov) ** 0.5
        squares = (np.einsum("pki,kij->pkj", offset * walled, np.linalg.inv(self.cov)) * offset * walled).sum(-1)
        return height / (np.exp(-squares / 2) @ height).max()


def fit_support(places: Places, seconds: Floats, columns: int, preference: float) -> Blobs:
    """A function that is level wherever the animal went, and falls off outside. It is lax about the velocity.

    Weighing a belief by it again and again holds the belief in, and favours no part of the arena. With a
    ``preference`` it is not level, but rises as that power of the time spent at a place, also round a circle.
    """
    floor = np.where(np.arange(len(places.period)) < columns, FLOOR, 1.0) ** 2
    period = places.period * (preference == 0)
    points, weights = places.points * (period == 0), np.sqrt(seconds)
    blobs = fit_blobs(points, weights, BLOBS, floor + period**2 / 12)
    blobs = blobs._replace(cov=WIDER * blobs.cov)
    images = [np.exp(blobs.log_parts(points + turn)) for turn in turns_of(places.period - period)]
    parts, factor = np.max(images, 0), np.ones(len(blobs.weight))
    target = (np.exp(blobs.log_parts(points)).sum(0) ** 2) ** preference
    for _ in range(10):
        factor *= parts @ (weights * target / (factor @ parts + 1e-30)) / (parts @ weights)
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
