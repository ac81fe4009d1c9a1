"""A fitted model in units of the behaviour's spread, and the filter that runs on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.distributions import Categorical, MixtureSameFamily, MultivariateNormal
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..model.dynamics import LinearDynamics
from ..model.sensors import Neurons
from ..model.table import FieldTable
from ..recording.arrays import Floats
from .batches import batches, in_order
from .events import Events
from .marks import Cells
from .motion import Motion
from .occupancy import Blobs
from .settings import Settings
from .tuning import Tuning
from .window import Window

SPIKES_PER_STEP = 32


@dataclass(frozen=True)
class Model:
    """``tuning`` gives the rates of the spikes outside bursts, and ``tempered`` those rates to the ``power``.

    The state is the behaviour's columns and then, if the settings say so, their velocities divided by ``speed``.
    """

    settings: Settings
    cells: Cells
    tuning: Tuning
    tempered: Tuning
    power: float
    motion: Motion
    support: Blobs
    arena: Blobs
    period: Floats
    speed: Floats

    @property
    def step(self) -> float:
        """The longest step of silence, in seconds: about the time in which the animal moves 3% of its spread."""
        return float(np.clip(0.03 / self.speed.max(), 0.02, 0.1))

    def without(self, lost: Any) -> Model:
        """The model in which the units at this mask are not recorded, so that their silence says nothing."""
        tuning = self.tuning._replace(
            background=self.tuning.background * ~lost, height=self.tuning.height * ~lost[self.tuning.owner]
        )
        return replace(self, tuning=tuning)

    def estimate(
        self, events: Events, window: Window, times: Floats, *, smooth: bool = False, device: Any = None
    ) -> tuple[Floats, Floats]:
        """The mean and covariance of the columns at ``times``, from events without bursts.

        Tempering and confinement make this a score rather than a model of the spikes, so it has no likelihood.
        """
        settings = self.settings
        if settings.confinement:
            ticks = np.arange(0.5, np.diff(window.spans).max() * settings.confinement) / settings.confinement
            ticks = window.in_each_trial(ticks)
            ticks = ticks[window.covers(ticks)]
            source = np.full(len(ticks), len(self.cells.group))
            joined = Events(np.r_[events.times, ticks], np.r_[events.sources, source])
            events = joined.select(np.argsort(joined.times, kind="stable"))
        options: dict[str, Any] = {}
        if settings.components > 1:
            weight, mean, cov = (tensor(part, device) for part in self.support)
            anywhere = MixtureSameFamily(Categorical(weight), MultivariateNormal(mean, cov))
            options = {"num_components": settings.components, "restart_dist": anywhere}
        if settings.restart_rate:
            options["restart_rate"] = settings.restart_rate
        if self.period.any():
            options["period"] = tensor(self.period, device)
        (drift, noise_cov, spread), dim = self.motion, len(self.speed)
        wander = settings.wander * settings.velocity * np.pad(self.speed**2, (0, len(drift) - dim))
        noise = np.linalg.cholesky(settings.diffusion * noise_cov + np.diag(wander))
        found, evidence, means, covs = batches(events, window, times), _Evidence(self, device), [], []
        for batch in found:
            process = PointProcessHMM(
                MultivariateNormal(tensor(0 * self.period, device), tensor(spread, device)),
                LinearDynamics(tensor(drift, device), tensor(noise, device)),
                evidence,
                tensor(batch.duration, device),
                observed=tensor(batch.observed, device),
                max_step=self.step,
                spikes_per_step=SPIKES_PER_STEP,
                **options,
            )
            with torch.no_grad():
                path = (process.smooth_path if smooth else process.filter_path)(
                    tensor(batch.spikes, device), tensor(np.maximum(batch.times - settings.lag, 0), device)
                )
            means.append(path.mean.cpu().numpy())
            covs.append(path.covariance[..., :dim, :dim].cpu().numpy())
        state, free = in_order(found, means), self.period[:dim] == 0
        position = state[:, :dim]
        if settings.velocity:
            position = position + settings.lead * self.speed * state[:, dim:]
        if settings.snap:
            position = position + self.arena.pull(position * free, settings.snap) * free
        return position, in_order(found, covs)


def tensor(array: Any, device: Any = None) -> Tensor:
    """An array as a tensor of the same type."""
    return torch.as_tensor(np.ascontiguousarray(array), device=device)


def neurons(tuning: Tuning, device: Any = None) -> Neurons:
    """The population with this tuning."""
    background, owner, height, center, slope, precision = (tensor(part, device) for part in tuning)
    return Neurons(
        height,
        center=center,
        tuning_precision=precision,
        slope=slope,
        background=background if tuning.background.any() else 0.0,
        owner=owner,
        num_neurons=len(background),
    )


class _Evidence(Neurons):
    """Tempered spikes and tempered silence. One more source, whose silence says nothing, is the support."""

    def __init__(self, model: Model, device: Any) -> None:
        weight, mean, cov = model.support
        units, tempered = len(model.cells.group), model.cells.expand(model.tempered, model.power)
        extra: tuple[Any, ...] = (
            0.0,
            np.full(len(weight), units),
            weight / np.sqrt(np.linalg.det(cov)),
            mean,
            0 * mean,
        )
        precision = np.linalg.inv(cov) * np.outer(model.period == 0, model.period == 0)
        parts: Any = (
            np.concatenate([own, np.atleast_1d(more)]) for own, more in zip(tempered, (*extra, precision), strict=True)
        )
        vars(self).update(vars(neurons(Tuning(*parts), device)))
        silence = model.tuning._replace(height=model.tuning.height * model.power)
        self._silence = neurons(silence, device).table().fields

    def table(self) -> FieldTable:
        return super().table()._replace(fields=self._silence)
