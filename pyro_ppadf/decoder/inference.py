"""The posterior over the dynamics, from spikes alone: the fitted ones rescaled, or regimes of a random walk."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..model.dynamics import LinearDynamics
from ..model.switching import SwitchingDynamics
from ..model.transition import Propagator
from ..ops.linalg import eye_like, sandwich
from ..recording.angles import centered
from ..recording.arrays import Floats
from .batches import Beliefs, batches, estimate
from .events import Events
from .model import SPIKES_PER_STEP, Model
from .place_code import PlaceCode
from .population import tensor
from .posterior import Posterior
from .result import Decoded
from .window import Window

PRIOR_SD = (1.0, 2.0)
"""Of the logs of the factors on the fitted decay and on the fitted variance of the noise."""

FASTEST_DECAY = 50.0
"""A decay levels off at this many a second, or thrice the fitted one. Beyond, it only makes the filter stiff."""

STEP = 0.005
"""The filter's steps span spikes and last this many seconds, since steps of fixed length give steady gradients."""

REGIME_PRIOR_SD = (2.5, 1.0)
"""Of the logs of a regime's diffusion, about that of the tracked speed over a second, and of its gain."""

DENSE = 0.01
"""The smoother is given a time at least every this share of the dwell time."""

REGIME_STEP = 0.01
MOST_REGIMES = 4

PATHS, PATH_SECONDS = 16, 20_000
"""The path is averaged over so many draws, or as many as add up to so many seconds: long ranges pin the draws down."""


@dataclass(frozen=True, eq=False)
class Inferred:
    """The posterior over how the decoded state moves, as :meth:`.Decoder.infer` finds it from spikes alone.

    :ivar draws: for each parameter, ``[chains, draws]``. A diffusion is in its column's units squared a second; factors
        and gains have no unit.
    :ivar parameters: for each parameter, its ``mean``, ``sd``, ``r_hat`` and ``ess``. SVI has neither of the last two.
    :ivar thinning: always 1, which means that no spikes are dropped to speed up sampling.
    :ivar problems: why the fit has not converged; empty if it has.
    :ivar decoded: the path, averaged over the draws, as a :class:`Decoded`.
    :ivar regime_shares: ``[regimes]``, each one's share of the recorded time, slowest first; empty without ``regimes``.

    >>> decoder, spikes = ppadf.Decoder.load("decoder.npz"), ppadf.read_spikes("spikes.csv")
    >>> inferred = decoder.infer(spikes, time_range=(120, 130), method="svi", draws=50)
    >>> {name: draws.shape for name, draws in inferred.draws.items()}
    {'decay_factor': (1, 100), 'noise_factor': (1, 100), 'diffusion_x': (1, 100)}
    """

    draws: dict[str, Floats]
    parameters: dict[str, dict[str, float | None]]
    thinning: int
    problems: tuple[str, ...]
    decoded: Decoded
    regime_shares: tuple[float, ...] = ()


class Dynamical(Posterior):
    """A posterior over dynamics, which decodes over its draws."""

    period: Floats

    @abstractmethod
    def parameters(self, logs: Tensor, columns: tuple[str, ...], scale: Floats) -> dict[str, Floats]:
        """What to report of draws ``logs [chains, draws, D]``, for columns of this ``scale``."""

    @abstractmethod
    def beliefs(self, logs: Tensor, times: Floats, smooth: bool) -> Beliefs:
        """The decoded state, for one draw."""

    def average_path(self, logs: Tensor, times: Floats, smooth: bool, progress: bool) -> Beliefs:
        """The moments of the decoded state over evenly spaced draws ``logs [draws, D]``."""
        count = min(PATHS, len(logs), math.ceil(PATH_SECONDS / self.window.duration) + 1)
        chosen, period = logs[torch.linspace(0, len(logs) - 1, count).long()], self.period
        first, total, squares, probs = None, 0.0, 0.0, []
        for draw in tqdm(chosen, desc="decoding", disable=not progress, leave=False):
            mean, cov, regime_probs, _ = self.beliefs(draw, times, smooth)
            first = mean if first is None else first
            offset = centered(mean - first, period)
            size = cov.shape[-1]
            total, squares = total + offset, squares + cov + offset[:, :size, None] * offset[:, None, :size]
            probs += [] if regime_probs is None else [regime_probs]
        shift = np.asarray(total) / len(chosen)
        cov = squares / len(chosen) - shift[:, :size, None] * shift[:, None, :size]
        return Beliefs(first + shift, cov, np.mean(probs, 0) if probs else None, None)


class Rescaled(Dynamical):
    """The decoder's own model, with a factor on its decay and one on its noise."""

    pilot_seconds = 200.0

    def __init__(self, model: Model, events: Events, window: Window, device: Any) -> None:
        super().__init__(events, window, device, np.zeros(2), np.array(PRIOR_SD))
        untempered = replace(model, settings=replace(model.settings, temper=0.0))
        self.model, self.period, size = model, model.period, len(model.period)
        steps = {} if model.settings.latents else {"max_step": STEP, "spikes_per_step": SPIKES_PER_STEP}
        self.fixed = untempered.arguments(device) | steps
        self.components = (1,) if model.settings.latents else self.components
        self.drift = tensor(model.motion.drift, device)
        self.noise_cov = tensor(model.motion.noise_cov + model.wander_cov, device)
        self.damped = torch.arange(size, device=device)[:, None] >= size // 2 * model.settings.velocity
        self.round = tensor(model.period[:, None] > 0, device)

    def factors(self, logs: Tensor) -> Tensor:
        """The factors ``[..., 2]`` on the decay and on the variance of the noise."""
        decay, noise = logs.clamp(-12, 12).exp().unbind(-1)
        own = float(-(self.drift * self.damped).diagonal().min())
        return torch.stack([(decay**-4 + min(own / FASTEST_DECAY, 1 / 3) ** 4) ** -0.25, noise], -1)

    def matrices(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise's covariance. With velocity in the state, the decay is that of the velocity.

        A place's own noise may then fall, but hardly rise. Place cells sweep about the animal several times a second,
        and that would be taken for movement.
        """
        decay, noise = self.factors(logs)[..., None, None].unbind(-3)
        gain = torch.where(self.damped | self.round, noise, (0.5 + 0.5 / noise**2).rsqrt()).sqrt()
        return torch.where(self.damped, decay * self.drift, self.drift), gain * self.noise_cov * gain.mT

    def arguments(self, logs: Tensor) -> dict[str, Any]:
        return self.fixed | {"dynamics": self.model.dynamics(*self.matrices(logs))}

    def parameters(self, logs: Tensor, columns: tuple[str, ...], scale: Floats) -> dict[str, Floats]:
        decay, noise = self.factors(logs).movedim(-1, 0).cpu().numpy()
        found, displacement = {"decay_factor": decay, "noise_factor": noise}, self.displacement(logs)
        return found | {f"diffusion_{name}": displacement[..., k] * scale[k] ** 2 for k, name in enumerate(columns)}

    def displacement(self, logs: Tensor) -> Floats:
        """Each coordinate's mean squared displacement over 1 s, for draws ``logs [chains, draws, 2]``.

        It starts from the velocities and the regimes that the range holds, as decoded at the mean of the draws.
        """
        recorded = np.concatenate([np.linspace(a, b, int(10 * (b - a)) + 3)[1:-1] for a, b in self.window.observed])
        mean, cov, probs, _ = self.beliefs(logs.mean((0, 1)), recorded, False)
        seen = self.model.motion.spread if self.model.settings.latents else mean.T @ mean / len(mean) + cov.mean(0)
        spread = tensor(seen, self.device)
        second = spread.new_ones(())
        matrix, _, noise = Propagator(*self.model.regime_matrices(*self.matrices(logs)), second)(second)
        by_regime = (noise + sandwich(matrix - eye_like(matrix), spread)).diagonal(dim1=-2, dim2=-1).cpu().numpy()
        return by_regime[..., 0, :] if probs is None else probs.mean(0) @ by_regime

    def beliefs(self, logs: Tensor, times: Floats, smooth: bool) -> Beliefs:
        options = {"smooth": smooth, "device": self.device, "dynamics": self.model.dynamics(*self.matrices(logs))}
        return self.model.estimate(self.events, self.window, times, **options)


class Staged(Dynamical):
    """A random walk that switches among ``regimes``, and stays in each for ``dwell`` seconds on average.

    The logs are those of each regime's diffusion, and then of each one's gain. Their prior knows no order, so putting
    each draw's regimes in order gives the posterior under a prior that does.
    """

    def __init__(
        self, code: PlaceCode, events: Events, window: Window, device: Any, regimes: int, dwell: float
    ) -> None:
        running = np.log(np.mean((code.fitted.model.speed / code.stride) ** 2))
        super().__init__(
            events, window, device, np.repeat([running, 0.0], regimes), np.repeat(REGIME_PRIOR_SD, regimes)
        )
        self.start = self.start + tensor(np.r_[2.0 * np.arange(regimes) - regimes + 2, np.zeros(regimes)], device)
        self.code, self.period, self.switch_rate = code, code.period, 1 / (dwell * max(regimes - 1, 1))
        self.fixed = code.arguments(code.dim, device) | {"max_step": REGIME_STEP}
        self.fixed |= {"restart_rate": code.fitted.model.settings.restart_rate, "num_components": self.components[0]}

    def ordered(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The diffusions and the gains ``[..., R]``, slowest first."""
        diffusion, gain = logs.clamp(-12, 12).exp().chunk(2, -1)
        diffusion, order = diffusion.sort(-1)
        return diffusion, gain.gather(-1, order)

    def arguments(self, logs: Tensor) -> dict[str, Any]:
        """A pull towards the middle grows with the diffusion, so every regime keeps the behaviour's spread."""
        diffusion, gain = self.ordered(logs)
        stride, free = (tensor(part, self.device) for part in (self.code.stride, self.period == 0))
        noises = [each[..., None] * stride for each in diffusion.sqrt().unbind(-1)]
        walks = [LinearDynamics((-(noise**2) * free / 2).diag_embed(), noise.diag_embed()) for noise in noises]
        return self.fixed | {"dynamics": SwitchingDynamics(walks, self.switch_rate, gain=gain)}

    def parameters(self, logs: Tensor, columns: tuple[str, ...], scale: Floats) -> dict[str, Floats]:
        found, sizes = dict[str, Any](), (self.code.stride * scale) ** 2
        for k, (diffusion, gain) in enumerate(torch.stack(self.ordered(logs)).movedim(-1, 0).cpu().numpy()):
            found |= {f"diffusion_{name}_{k}": diffusion * size for name, size in zip(columns, sizes, strict=True)}
            found[f"gain_{k}"] = gain
        return found

    def beliefs(self, logs: Tensor, times: Floats, smooth: bool) -> Beliefs:
        found, lag = batches(self.events, self.window, times), self.code.fitted.model.settings.lag
        return estimate(found, self.arguments(logs), self.device, smooth, lag)
