"""All that a model of replay or of sleep takes from training: the cells as functions of place alone, and the arena."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..recording.arrays import Floats
from .firing import History
from .model import SPIKES_PER_STEP
from .population import FittedNeurons, mixture, tensor
from .storage import Fitted


class PlaceCode:
    """The state starts with the decoder's columns, in units of their spread. The ``lost`` units are not recorded.

    :ivar length: the behaviour's typical spread, in its own units.
    :ivar stride: ``[d]``, that length along each column in the state's units, so that movement favours no direction.
    :ivar rates: ``[C]``, each source's mean over the arena.
    """

    def __init__(self, fitted: Fitted, lost: Any) -> None:
        model, scale, self.dim = fitted.model, fitted.frame.scale, len(fitted.columns)
        self.fitted, self.tuning, self.period = fitted, fitted.by_place.without(lost), model.period[: self.dim]
        self.support, free = model.support.marginal(self.dim), self.period == 0
        self.length = float(np.sqrt(np.mean(scale[free] ** 2 if free.any() else scale**2)))
        self.stride = np.where(free, self.length / scale, 1.0)
        self.rates = (self.maps(self.places()).mean(1)[model.cells.units] * model.cells.share).sum(1)

    def places(self, count: int = 1000) -> Floats:
        """Points spread over the arena, and evenly round any circle."""
        arena, random = self.fitted.arena, np.random.default_rng(0)
        blob = np.searchsorted(np.cumsum(arena.weight), (np.arange(count) + 0.5) / count * arena.weight.sum())
        offset = np.linalg.cholesky(arena.cov)[blob] @ random.standard_normal((count, self.dim, 1))
        turns = self.period * (random.random((count, self.dim)) - 0.5)
        return np.where(self.period == 0, arena.mean[blob] + offset[..., 0], turns)

    def maps(self, places: Floats) -> Floats:
        """Each unit's rate ``[N, P]``."""
        return self.tuning.rates(places, self.period)

    def arguments(self, size: int, device: Any, *, bursts: bool = True) -> dict[str, Any]:
        """Those of a process whose state has this ``size``. It starts and restarts anywhere in the arena."""
        model = self.fitted.model
        history = model.firing.history if bursts else History(model.firing.history.weights[:, :0], np.empty(0))
        arguments = {
            "initial_dist": mixture(self.support.extended(size), device),
            "population": FittedNeurons(model.cells, self.tuning, history, device),
            "observation_matrix": tensor(np.eye(self.dim, size), device),
            "spikes_per_step": SPIKES_PER_STEP,
        }
        if self.period.any():
            arguments["period"] = tensor(np.pad(self.period, (0, size - self.dim)), device)
        return arguments
