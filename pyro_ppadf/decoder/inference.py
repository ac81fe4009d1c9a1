"""The posterior over the dynamics, from spikes alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from tqdm import tqdm, trange

from ..distributions.hmm import PointProcessHMM
from ..model.transition import Propagator
from ..ops.linalg import eye_like, sandwich
from ..recording.angles import centered
from ..recording.arrays import Floats
from .batches import batches
from .events import Events
from .model import SPIKES_PER_STEP, Beliefs, Model
from .population import tensor
from .result import Decoded
from .surface import Surface, map_surface
from .window import Window

PRIOR_SD = (1.0, 2.0)
"""Of the logs of the factors on the fitted decay and on the fitted variance of the noise."""

FASTEST_DECAY = 50.0
"""A decay levels off at this many a second, or thrice the fitted one. Beyond, it only makes the filter stiff."""

STEP = 0.005
"""The filter's steps span spikes and last this many seconds, since steps of fixed length give steady gradients."""

COMPONENTS = (2, 1, 4)
"""Gaussians for each regime, tried in turn until the slopes are steady. One may be lost, and many add small jumps."""

CHAINS = 2
STRIDE = 3
"""A chain keeps one draw in this many. Steps on the map are cheap, and those kept are then nearly independent."""

PATHS = 16
R_HAT_LIMIT, LEAST_ESS = 1.05, 50

MISFIT = 0.5
"""The map is trusted if the typical slope lies within this many nats to a standard deviation of its own."""


@dataclass(frozen=True, eq=False)
class Inferred:
    """What :meth:`Decoder.infer` found.

    :ivar draws: for each parameter, ``[chains, draws]``.
    :ivar parameters: for each parameter, its ``mean``, ``sd``, ``r_hat`` and ``ess``. SVI has neither of the last two.
    :ivar thinning: always 1: the likelihood is that of every spike that :meth:`Decoder.decode` uses.
    :ivar problems: why the fit has not converged; empty if it has.
    :ivar decoded: the path, averaged over the draws.
    """

    draws: dict[str, Floats]
    parameters: dict[str, dict[str, float | None]]
    thinning: int
    problems: tuple[str, ...]
    decoded: Decoded


class Posterior:
    """The likelihood of the spikes and the prior, as a function of the two log factors."""

    def __init__(self, model: Model, events: Events, window: Window, device: Any) -> None:
        self.model, self.events, self.window, self.device = model, events, window, device
        untempered = replace(model, settings=replace(model.settings, temper=0.0))
        self.batches, self.arguments = batches(events, window, np.empty(0)), untempered.arguments(device)
        self.arguments |= {"max_step": STEP, "spikes_per_step": SPIKES_PER_STEP}
        self.drift = tensor(model.motion.drift, device)
        self.noise_cov = tensor(model.motion.noise_cov + model.wander_cov, device)
        size = len(model.period)
        self.damped = torch.arange(size, device=device)[:, None] >= size // 2 * model.settings.velocity
        self.round = tensor(model.period[:, None] > 0, device)
        self.prior = dist.Normal(self.drift.new_zeros(2), self.drift.new_tensor(PRIOR_SD)).to_event(1)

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

    def log_density(self, logs: Tensor, components: int) -> Tensor:
        """The log posterior at ``logs [..., 2]``, but for a constant."""
        arguments: Any = self.arguments | {"dynamics": self.model.dynamics(*self.matrices(logs[..., None, :]))}
        arguments["num_components"], total = components, self.prior.log_prob(logs)
        for batch in self.batches:
            duration, observed, spikes = (tensor(part, self.device) for part in batch[:3])
            total = total + PointProcessHMM(duration=duration, observed=observed, **arguments).log_prob(spikes).sum(-1)
        return total

    def displacement(self, logs: Tensor) -> Floats:
        """Each coordinate's mean squared displacement over 1 s, for draws ``logs [chains, draws, 2]``.

        It starts from the velocities and the regimes that the range holds, as decoded at the mean of the draws.
        """
        recorded = np.concatenate([np.linspace(a, b, int(10 * (b - a)) + 3)[1:-1] for a, b in self.window.observed])
        mean, cov, probs, _ = self._beliefs(logs.mean((0, 1)), recorded, False)
        spread = tensor(mean.T @ mean / len(mean) + cov.mean(0), self.device)
        second = spread.new_ones(())
        matrix, _, noise = Propagator(*self.model.regime_matrices(*self.matrices(logs)), second)(second)
        by_regime = (noise + sandwich(matrix - eye_like(matrix), spread)).diagonal(dim1=-2, dim2=-1).cpu().numpy()
        return by_regime[..., 0, :] if probs is None else probs.mean(0) @ by_regime

    def _beliefs(self, logs: Tensor, times: Floats, smooth: bool) -> Beliefs:
        options = {"smooth": smooth, "device": self.device, "dynamics": self.model.dynamics(*self.matrices(logs))}
        return self.model.estimate(self.events, self.window, times, **options)

    def average_path(self, logs: Tensor, times: Floats, smooth: bool, progress: bool) -> Beliefs:
        """The moments of the decoded state over evenly spaced draws ``logs [draws, 2]``."""
        chosen, period = logs[torch.linspace(0, len(logs) - 1, min(PATHS, len(logs))).long()], self.model.period
        first, total, squares, probs = None, 0.0, 0.0, []
        for draw in tqdm(chosen, desc="decoding", disable=not progress, leave=False):
            mean, cov, regime_probs, _ = self._beliefs(draw, times, smooth)
            first = mean if first is None else first
            offset = centered(mean - first, period)
            total, squares = total + offset, squares + cov + offset[:, :, None] * offset[:, None]
            probs += [] if regime_probs is None else [regime_probs]
        shift = np.asarray(total) / len(chosen)
        cov = squares / len(chosen) - shift[:, :, None] * shift[:, None]
        return Beliefs(first + shift, cov, np.mean(probs, 0) if probs else None, None)


def sample(posterior: Posterior, method: str, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    """Log factors ``[chains, draws, 2]``, and what went wrong."""
    with tqdm(desc="mapping the posterior", unit=" gradients", disable=not progress, leave=False) as bar:

        @torch.enable_grad()
        def gradient(components: int, points: Tensor) -> Tensor:
            values = posterior.log_density(leaves := points.clone().requires_grad_(), components)
            (slopes,) = torch.autograd.grad(values[values.isfinite()].sum(), leaves)
            bar.update(len(points))
            return slopes.masked_fill(~values.isfinite()[:, None], torch.nan)

        tried: list[Surface] = []
        for components in COMPONENTS:
            tried.append(
                map_surface(partial(gradient, components), tried[-1].center if tried else posterior.prior.mean)
            )
            if tried[-1].settled and tried[-1].misfit < MISFIT:
                break
    surface = min(tried, key=lambda each: (not each.settled, each.misfit))

    def program() -> None:
        white = pyro.sample("white", dist.Normal(0 * surface.center, 1.0).to_event(1).mask(False))
        pyro.factor("posterior", surface(white))

    white, problems = (_nuts if method == "nuts" else _svi)(program, surface.center, draws, progress)
    if not surface.settled:
        problems.append("the search found no peak of the posterior")
    if not surface.misfit < MISFIT:
        problems.append(f"the likelihood is jagged: its slopes scatter by {surface.misfit:.2g} nats to an sd")
    return surface.place(white), problems


def _nuts(program: Callable[[], None], like: Tensor, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    chains, divergences = [], 0
    for _ in range(CHAINS):
        kernel = NUTS(program, adapt_mass_matrix=False, max_tree_depth=5)
        start = {"white": 1.5 * torch.randn(2).to(like)}
        mcmc = MCMC(kernel, STRIDE * draws, 50, initial_params=start, disable_progbar=not progress)
        mcmc.run()
        chains.append(mcmc.get_samples()["white"][::STRIDE])
        divergences += len(mcmc.diagnostics()["divergences"]["chain 0"])
    return torch.stack(chains), [f"{divergences} transition(s) diverged"] * (divergences > 0)


def _svi(program: Callable[[], None], like: Tensor, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    with pyro.get_param_store().scope():
        start = init_to_value(values={"white": like.new_zeros(2)})
        guide = AutoMultivariateNormal(program, init_loc_fn=start, init_scale=1.0)
        svi = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), Trace_ELBO())
        centers = []
        for _ in trange(250, desc="SVI", disable=not progress, leave=False):
            svi.step()
            centers.append(guide.loc.detach().clone())
        fitted = guide.get_posterior()
        moved = float(((centers[-1] - centers[-50]) / fitted.stddev.detach()).abs().max())
        problems = [] if moved < 0.5 else [f"the guide's mean moved by {moved:.2g} sd in the last fifth of the steps"]
        return fitted.sample((1, CHAINS * draws)), problems


def summarise(draws: dict[str, Floats]) -> tuple[dict[str, dict[str, float | None]], list[str]]:
    """The mean, sd, split r_hat and effective sample size of each parameter, and those that fall short."""
    summary, problems = {}, []
    for name, values in draws.items():
        entry: dict[str, float | None] = {"mean": values.mean(), "sd": values.std(), "r_hat": None, "ess": None}
        if len(values) > 1:
            logs = torch.as_tensor(values).log()
            r_hat, ess = float(split_gelman_rubin(logs)), float(effective_sample_size(logs))
            if math.isfinite(r_hat + ess):
                entry |= {"r_hat": r_hat, "ess": ess}
            if not (r_hat < R_HAT_LIMIT and ess >= LEAST_ESS):
                problems.append(f"{name} has r_hat {r_hat:.3f} and {ess:.0f} effective draws")
        summary[name] = entry
    return summary, problems
