"""A first guess at each unit's fields, from which the fit climbs."""

from __future__ import annotations

import numpy as np

from ..recording.angles import centered
from ..recording.arrays import Floats
from .tuning import Places, Tuning

MOST_FIELDS = 8
LEAST_GAIN = 9.0
"""The log likelihood that a new field must add."""

MOST_SITES, WIDTHS = 200, (0.15, 0.35, 0.8)
"""A field starts round, at one of so many visited places, with one of these widths in units of the coarseness."""

LEAST_BACKGROUND = 0.1
"""The share of a unit's spikes that its fields leave to the background."""


class Sites:
    """The fields that a unit may be given, where the animal spent so many ``seconds [P]`` at the places."""

    def __init__(self, places: Places, seconds: Floats) -> None:
        sites = places.points[np.random.default_rng(0).permutation(np.flatnonzero(seconds > 0))[:MOST_SITES]]
        along = zip(sites.T, places.points.T, places.period, places.coarseness, strict=True)
        distance = sum((centered(a[:, None] - b, period) / unit) ** 2 for a, b, period, unit in along)
        exponents = np.asarray(distance, np.float32) / (-2 * np.array(WIDTHS, np.float32)[:, None, None] ** 2)
        self.shapes = np.exp(np.maximum(exponents, -30)).reshape(-1, len(seconds))
        self.centers, self.widths = np.tile(sites, (len(WIDTHS), 1)), np.repeat(WIDTHS, len(sites))
        self.seconds, self.coarseness, weight = seconds, places.coarseness, seconds.astype(np.float32)
        self.mass, self.energy = self.shapes @ weight, self.shapes**2 @ weight

    def place_fields(self, counts: Floats) -> Tuning:
        """Add fields one at a time, each where the ``counts [N, P]`` most exceed the rate so far."""
        seconds, shapes, mass, energy, rows = self.seconds, self.shapes, self.mass, self.energy, np.arange(len(counts))
        seen, total = counts.astype(np.float32) @ shapes.T + 1e-6, counts.sum(1) + 0.5
        background, explained, overlap, found = total / seconds.sum(), np.zeros(len(rows)), np.zeros(seen.shape), []
        for _ in range(MOST_FIELDS):
            expected = overlap + background[:, None] * mass + 1e-6
            gain = (
                np.where(seen > expected, seen * np.log(seen / expected) - seen + expected, 0) * mass / (energy + 1e-3)
            )
            best = gain.argmax(1)
            height = (seen - expected)[rows, best] / (energy[best] + 0.05) * (gain[rows, best] > LEAST_GAIN)
            found.append((height, best))
            if not height.any():
                break
            new = np.flatnonzero(height > 0)
            overlap[new] += height[new, None] * ((shapes[best[new]] * seconds).astype(np.float32) @ shapes.T)
            explained += height * mass[best]
            background = np.maximum(total - explained, LEAST_BACKGROUND * total) / seconds.sum()
        heights, chosen = (np.stack(part, 1).ravel() for part in zip(*found, strict=True))
        precision = np.eye(len(self.coarseness)) / (self.widths[chosen, None, None] * self.coarseness) ** 2
        center, owner = self.centers[chosen], np.repeat(rows, len(found))
        return Tuning(background, owner, heights, center, 0 * center, precision).select(heights > 0)
