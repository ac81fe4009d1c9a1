"""The posterior over the dynamics, from spikes alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from ..recording.angles import centered
from ..recording.arrays import Floats
from .batches import batches
from .events import Events
from .model import Beliefs, Model
from .population import tensor
from .result import Decoded
from .surface import map_surface
from .window import Window

PRIOR_SD = (1.0, 2.0)
"""Of the logs of the factors on the fitted decay and on the fitted variance of the noise."""

CHAINS = 2
STRIDE = 3
"""A chain keeps one draw in this many. Steps on the map are cheap, and those kept are then nearly independent."""

PATHS = 16
R_HAT_LIMIT, LEAST_ESS = 1.05, 50

MISFIT = 0.5
"""The sampler's surface is trusted if, at its draws, the true density strays from it by less than this many nats."""


@dataclass(frozen=True, eq=False)
class Inferred:
    """What :meth:`Decoder.infer` found.

    :ivar draws: for each parameter, ``[chains, draws]``.
    :ivar parameters: for each parameter, its ``mean``, ``sd``, ``r_hat`` and ``ess``. SVI has neither of the last two.
    :ivar thinning: always 1: the likelihood is that of every spike.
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
        self.drift, self.noise_cov, self.spread = (tensor(part, device) for part in model.motion)
        size = len(model.period)
        self.damped = torch.arange(size, device=device)[:, None] >= size // 2 * model.settings.velocity
        self.prior = dist.Normal(self.drift.new_zeros(2), self.drift.new_tensor(PRIOR_SD)).to_event(1)

    def matrices(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise's covariance. With velocity in the state, the factors act on it alone."""
        decay, noise = logs.clamp(-12, 12).exp()[..., None, None].unbind(-3)
        gain = torch.where(self.damped, noise.sqrt(), 1.0)
        noise_cov = gain * self.noise_cov * gain.mT + self.drift.new_tensor(self.model.wander_cov)
        return torch.where(self.damped, decay * self.drift, self.drift), noise_cov

    def log_density(self, logs: Tensor) -> Tensor:
        """The log posterior at ``logs [..., 2]``, but for a constant."""
        arguments: Any = self.arguments | {"dynamics": self.model.dynamics(*self.matrices(logs[..., None, :]))}
        total = self.prior.log_prob(logs)
        for batch in self.batches:
            duration, observed, spikes = (tensor(part, self.device) for part in batch[:3])
            total = total + PointProcessHMM(duration=duration, observed=observed, **arguments).log_prob(spikes).sum(-1)
        return total

    def displacement(self, logs: Tensor) -> Floats:
        """Each coordinate's mean squared displacement over 1 s, from where the animal was in training."""
        drift, noise_cov = self.model.regime_matrices(*self.matrices(logs))
        size = len(self.spread)
        block = torch.cat([torch.cat([-drift, noise_cov], -1), torch.cat([0 * drift, drift.mT], -1)], -2)
        flow = torch.linalg.matrix_exp(block / 1024)
        matrix = flow[..., size:, size:].mT
        cov = matrix @ flow[..., :size, size:]
        for _ in range(10):
            matrix, cov = matrix @ matrix, cov + matrix @ cov @ matrix.mT
        change = matrix - torch.eye(size).to(matrix)
        by_regime = (cov + change @ self.spread @ change.mT).diagonal(dim1=-2, dim2=-1).cpu().numpy()
        return self.model.regimes.share @ by_regime

    def average_path(self, logs: Tensor, times: Floats, smooth: bool, progress: bool) -> Beliefs:
        """The moments of the decoded state over evenly spaced draws ``logs [draws, 2]``."""
        chosen, period, dim = _evenly(logs), self.model.period, len(self.model.speed)
        first, total, squares, probs = None, 0.0, 0.0, []
        for draw in tqdm(chosen, desc="decoding", disable=not progress, leave=False):
            options = {"smooth": smooth, "device": self.device, "dynamics": self.model.dynamics(*self.matrices(draw))}
            mean, cov, regime_probs, _ = self.model.estimate(self.events, self.window, times, **options)
            first = mean if first is None else first
            offset = centered(mean - first, period)
            total, squares = total + offset, squares + cov + offset[:, :dim, None] * offset[:, None, :dim]
            probs += [] if regime_probs is None else [regime_probs]
        shift = np.asarray(total) / len(chosen)
        cov = squares / len(chosen) - shift[:, :dim, None] * shift[:, None, :dim]
        return Beliefs(first + shift, cov, np.mean(probs, 0) if probs else None, None)


def _evenly(draws: Tensor) -> Tensor:
    return draws[torch.linspace(0, len(draws) - 1, min(PATHS, len(draws))).long()]


def sample(posterior: Posterior, method: str, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    """Log factors ``[chains, draws, 2]``, and what went wrong."""
    with tqdm(desc="mapping the posterior", unit=" likelihoods", disable=not progress, leave=False) as bar:

        def log_density(logs: Tensor) -> Tensor:
            values = posterior.log_density(logs)
            bar.update(values.numel())
            return values

        surface = map_surface(log_density, posterior.prior.mean)

    def program() -> None:
        white = pyro.sample("white", dist.Normal(0 * surface.center, 1.0).to_event(1).mask(False))
        pyro.factor("posterior", surface(white))

    white, problems = (_nuts if method == "nuts" else _svi)(program, surface.center, draws, progress)
    checked = _evenly(white.flatten(0, 1))
    misfit = float((posterior.log_density(surface.place(checked)) - surface(checked)).std())
    if not misfit < MISFIT:
        problems.append(f"the likelihood is jagged, by {misfit:.2g} nats, because the filter is lost at times")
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
