"""The fitted model, in units of the behaviour's spread, and the one process that every method runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..model.confinement import Confinement
from ..model.dynamics import Dynamics, LinearDynamics
from ..model.log_linear import LogLinearNeurons
from ..model.sensors import Neurons
from ..model.switching import SwitchingDynamics
from ..recording.arrays import Floats
from .batches import Beliefs, batches, estimate, estimate_by_stretches
from .events import Events
from .firing import Firing
from .latent_states import Ramps
from .marks import Cells
from .motion import Motion
from .occupancy import Blobs
from .population import FittedNeurons, mixture, tensor
from .regimes import Regimes
from .settings import Settings
from .tracking import Frame
from .tuning import Tuning
from .window import Window

SPIKES_PER_STEP = 32

LATENT_STEP, ANY_SPIKES = 0.02, 2**30
"""With latents, every step lasts so many seconds, however many spikes it holds."""

FARTHEST_ORIGIN = 300.0  # in the log of a rate


@dataclass(frozen=True)
class Model:
    """The state is the behaviour's columns and then, if the settings say so, their velocities divided by ``speed``.

    With latents, those follow in place of velocities. The filter then runs the ``ramps``, and the ``firing`` only
    describes the tuning to the columns.

    ``support`` is the confinement's level. If the settings ``temper``, the filter runs a score in place of the
    likelihood, with the ``tempered`` rates, which are the tuning's to the ``power``.
    """

    settings: Settings
    cells: Cells
    firing: Firing
    motion: Motion
    regimes: Regimes
    support: Blobs
    period: Floats
    speed: Floats
    tempered: Tuning
    power: float
    ramps: Ramps

    @property
    def step(self) -> float:
        """The longest step of silence, in seconds: about the time in which the animal moves 3% of its spread."""
        return float(np.clip(0.03 / self.speed.max(), 0.02, 0.1))

    @property
    def wander_cov(self) -> Floats:
        """The noise that position gains apart from velocity."""
        variances = self.settings.wander * self.settings.velocity * self.speed**2
        return np.diag(np.pad(variances, (0, len(self.period) - len(self.speed))))

    @property
    def noise_cov(self) -> Floats:
        """That of the dynamics that the filter assumes: the tracked noise as the settings widen it."""
        return self.settings.diffusion * self.motion.noise_cov + self.wander_cov

    def without(self, lost: Any) -> Model:
        """The model in which the units at this mask are not recorded, so that their silence says nothing."""
        ramps = self.ramps._replace(base_rate=self.ramps.base_rate * ~lost) if self.settings.latents else self.ramps
        return replace(self, firing=self.firing._replace(tuning=self.firing.tuning.without(lost)), ramps=ramps)

    def plain(self) -> Model:
        """A score's tuning and tracked dynamics alone, which have a likelihood."""
        off: dict[str, Any] = dict.fromkeys(("temper", "wander", "confinement", "restart_rate"), 0.0)
        return replace(self, settings=replace(self.settings, diffusion=1.0, components=1, **off))

    def arguments(self, device: Any, frame: Frame | None = None) -> dict[str, Any]:
        """Those of the :class:`PointProcessHMM`.

        Given the behaviour's ``frame``, they are for users: in its own units, with cells that read the whole state.
        """
        settings, (center, scale) = self.settings, self._placement(frame)
        sensed = self.support.mean.shape[1] if frame is None and not settings.latents else len(scale)
        support = self.support.extended(len(scale)).moved(center, scale)
        spread = tensor(scale[:, None] * np.linalg.cholesky(self.motion.spread), device)
        arguments = {
            "initial_dist": MultivariateNormal(tensor(center, device), scale_tril=spread),
            "dynamics": self.dynamics(tensor(self.motion.drift, device), tensor(self.noise_cov, device), frame),
            "population": self._population(center[:sensed], scale[:sensed], device),
            "observation_matrix": tensor(np.eye(sensed, len(scale)), device),
            "restart_rate": settings.restart_rate,
            "spikes_per_step": 1,
            "num_components": settings.components if settings.regimes > 1 else 1,  # a still regime is soon lost
        }
        if settings.latents:
            arguments |= {"spikes_per_step": ANY_SPIKES, "max_step": LATENT_STEP}
        if settings.components > 1:
            arguments["restart_dist"] = mixture(support, device)
        if settings.confinement:
            arguments["confinement"] = self._confinement(support, sensed, device)
        if self.period.any():
            arguments["period"] = tensor(self.period * scale, device)
        return arguments

    def _population(self, center: Floats, scale: Floats, device: Any) -> Neurons:
        if self.settings.latents:
            base_rate, loading = self.ramps.base_rate, self.ramps.loading / scale
            if np.abs(loading @ center).max() > FARTHEST_ORIGIN:
                raise ValueError(
                    "the behaviour lies so far from 0 that the rates there overflow; subtract its mean and fit again"
                )
            return LogLinearNeurons(tensor(base_rate * np.exp(-loading @ center), device), tensor(loading, device))
        tuning, tempered = (x.extended(len(scale)).moved(center, scale) for x in (self.firing.tuning, self.tempered))
        scored = (tempered, self.power) if self.settings.temper else ()
        return FittedNeurons(self.cells, tuning, self.firing.history, device, *scored)

    def _confinement(self, support: Blobs, sensed: int, device: Any) -> Confinement:
        settings, own = self.settings, self.support.mean.shape[1]
        walled = ((self.period == 0) | (settings.preference > 0)) & (np.arange(len(self.period)) < own)
        if settings.preference and self.period[: len(self.speed)].all():  # no angle forbids any velocity
            walled = self.period > 0
        precision = np.linalg.inv(support.cov) * np.outer(walled, walled)
        return Confinement(
            tensor(self.support.heights(walled[:own]), device),
            center=tensor(support.mean[:, :sensed], device),
            precision=tensor(precision[:, :sensed, :sensed], device),
            rate=settings.confinement,
        )

    def for_decoding(self, device: Any) -> dict[str, Any]:
        """The :meth:`arguments`, with a filter that is fast and finds its way back: a mixture, in long steps."""
        options = {
            "num_components": self.settings.components,
            "max_step": self.step,
            "spikes_per_step": SPIKES_PER_STEP,
        }
        return self.arguments(device) | ({} if self.settings.latents else options)

    def regime_matrices(self, drift: Tensor, noise_cov: Tensor) -> tuple[Tensor, Tensor]:
        """A drift and a noise ``[..., n, n]`` in each regime, ``[..., R, n, n]``.

        The pace scales the noise and the pull towards the middle alike, so every regime keeps the same spread.
        """
        pace, place = drift.new_tensor(self.regimes.pace)[:, None, None], torch.arange(len(self.period)).to(drift)
        pull = torch.where(place < len(self.speed), pace, 1.0)
        return drift[..., None, :, :] * pull, noise_cov[..., None, :, :] * pace

    def dynamics(self, drift: Tensor, noise_cov: Tensor, frame: Frame | None = None) -> Dynamics:
        """The dynamics with this drift and this noise, in place of the model's own."""
        center, scale = map(drift.new_tensor, self._placement(frame))
        drifts, noise_covs = self.regime_matrices(drift, noise_cov)
        drifts, noises = scale[:, None] * drifts / scale, scale[:, None] * torch.linalg.cholesky(noise_covs)
        regimes = [
            LinearDynamics(a, b, offset=-a @ center) for a, b in zip(drifts.unbind(-3), noises.unbind(-3), strict=True)
        ]
        if len(regimes) == 1:
            return regimes[0]
        parts = self.regimes.switch_rate, self.regimes.share, self.firing.gain[:, self.cells.units[:, 0]]
        rates, probs, gain = map(drift.new_tensor, parts)
        return SwitchingDynamics(regimes, rates, initial_probs=probs, neuron_gain=gain)

    def _placement(self, frame: Frame | None) -> tuple[Floats, Floats]:
        """The centre and the scale of the whole state."""
        center, scale = np.zeros(len(self.period)), np.ones(len(self.period))
        if frame is not None:
            center[: len(self.speed)], scale[: len(self.speed)] = frame.center, frame.scale
        return center, scale

    def estimate(
        self, events: Events, window: Window, times: Floats, *, smooth: bool = False, device: Any = None, **options: Any
    ) -> Beliefs:
        """The beliefs at ``times``. The ``options`` replace arguments of the process.

        With latents, the covariance is that of the columns alone.
        """
        arguments = self.for_decoding(device) | options
        if self.settings.latents:
            return estimate_by_stretches(
                events, window, times, arguments, device, smooth, self.settings.lag, len(self.speed)
            )
        beliefs = estimate(batches(events, window, times), arguments, device, smooth, self.settings.lag)
        return beliefs._replace(log_likelihood=None) if self.settings.temper else beliefs
