"""From the filter's latents to the columns. The state moves linearly, but a hand does not: it rests, and then reaches.

The latents say which it is doing. So each column is regressed on the state, and on the products of the columns with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..recording.arrays import Floats

REACH = 4.0
"""In a product, a coordinate counts up to so many of its standard deviations, so that new data cannot run away."""

PRIOR_SECONDS = 15.0
"""The weights of the products are pulled towards zero as if by this much data."""


class Readout(NamedTuple):
    """``weights [features, d]`` give the columns, whose standard deviations are the filter's times ``scale [d]``.

    A decoder without latents has no features, and reports its filter's columns as they are.
    """

    weights: Floats
    scale: Floats

    @classmethod
    def none(cls, dim: int) -> Readout:
        """The one that changes nothing."""
        return cls(np.zeros((0, dim)), np.ones(dim))

    def __call__(self, state: Floats) -> Floats:
        """Means ``[T, n]`` as the output stage takes them."""
        return _features(state, len(self.scale)) @ self.weights if len(self.weights) else state


def fit_readout(mean: Floats, cov: Floats, truth: Floats, step: float) -> Readout:
    """From the filter's beliefs and the true columns, every ``step`` seconds."""
    dim, features = truth.shape[1], _features(mean, truth.shape[1])
    strength = np.where(np.arange(features.shape[1]) > mean.shape[1], 1.0, 0.01) * PRIOR_SECONDS / step
    ridge = np.diag(strength * (features**2).mean(0) + 1e-9)
    weights = np.linalg.solve(features.T @ features + ridge, features.T @ truth)
    variance = ((features @ weights - truth) ** 2).mean(0)
    return Readout(weights, np.sqrt(variance / cov.mean(0).diagonal()[:dim]))


def _features(state: Floats, dim: int) -> Floats:
    near = state.clip(-REACH, REACH)
    products = (near[:, :dim, None] * near[:, None]).reshape(len(state), dim * state.shape[1])
    return np.concatenate([np.ones((len(state), 1)), state, products], 1)
