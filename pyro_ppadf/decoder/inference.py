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
from ..model.dynamics import LinearDynamics
from ..recording.angles import centered
from ..recording.arrays import Floats
from .batches import batches
from .events import Events
from .model import SPIKES_PER_STEP, Model, neurons, tensor
from .result import Decoded
from .window import Window

PRIOR_SD = (1.0, 2.0)
"""Of the logs of the factors on the fitted decay and on the fitted variance of the noise."""

CHAINS = 2
PATHS = 16
ROUGHNESS = 0.08
"""The likelihood counts as smooth if, near its peak, it strays from a cubic by less than this many nats."""

R_HAT_LIMIT, LEAST_ESS = 1.05, 50


@dataclass(frozen=True, eq=False)
class Inferred:
    """What :meth:`Decoder.infer` found.

    :ivar draws: for each parameter, ``[chains, draws]``.
    :ivar parameters: for each parameter, its ``mean``, ``sd``, ``r_hat`` and ``ess``. SVI has neither of the last two.
    :ivar thinning: the likelihood is that of every ``thinning``-th spike of each unit, after the dead time.
    :ivar problems: why the fit has not converged; empty if it has.
    :ivar decoded: the path, averaged over the draws.
    """

    draws: dict[str, Floats]
    parameters: dict[str, dict[str, float | None]]
    thinning: int
    problems: tuple[str, ...]
    decoded: Decoded


class Posterior:
    """The untempered likelihood of the spikes, as a function of the two log factors."""

    def __init__(self, model: Model, events: Events, window: Window, device: Any) -> None:
        self.model, self.events, self.window, self.device = model, events, window, device
        self.subsample(1)
        self.drift, self.noise_cov, self.spread = (tensor(part, device) for part in model.motion)
        size = len(model.period)
        self.damped = torch.arange(size, device=device)[:, None] >= size // 2 * model.settings.velocity
        self.prior = dist.Normal(self.drift.new_zeros(2), self.drift.new_tensor(PRIOR_SD)).to_event(1)

    def subsample(self, factor: int) -> None:
        """Model only one spike in ``factor`` of each unit, at a rate that much lower."""
        units = self.model.cells.units[self.events.sources, 0]
        order = np.argsort(units, kind="stable")
        rank = np.arange(len(units)) - np.searchsorted(units[order], units[order])
        tuning = self.model.cells.expand(self.model.tuning)
        tuning = tuning._replace(background=tuning.background / factor, height=tuning.height / factor)
        kept = self.events.select(np.sort(order[rank % factor == factor // 2]))
        self.batches = batches(kept, self.window, np.empty(0))
        self.population, self.thinning = neurons(tuning, self.device), factor

    def matrices(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise's covariance. With velocity in the state, the factors act on it alone."""
        decay, noise = logs.clamp(-12, 12).exp()[..., None, None].unbind(-3)
        gain = torch.where(self.damped, noise.sqrt(), 1.0)
        return torch.where(self.damped, decay * self.drift, self.drift), gain * self.noise_cov * gain.mT

    def log_density(self, logs: Tensor) -> Tensor:
        """The log posterior at ``logs [..., 2]``, but for a constant."""
        drift, noise_cov = self.matrices(logs[..., None, :])
        total = self.prior.log_prob(logs)
        for batch in self.batches:
            process = PointProcessHMM(
                dist.MultivariateNormal(0 * self.spread[0], self.spread),
                LinearDynamics(drift, torch.linalg.cholesky(noise_cov)),
                self.population,
                tensor(batch.duration, self.device),
                observed=tensor(batch.observed, self.device),
                period=tensor(self.model.period, self.device) if self.model.period.any() else None,
                max_step=2 * self.model.step,
                spikes_per_step=SPIKES_PER_STEP,
            )
            total = total + process.log_prob(tensor(batch.spikes, self.device)).sum(-1)
        return total

    def locate(self) -> tuple[Tensor, Tensor]:
        """The peak of the density, and a square root of the covariance about it.

        Quadratics are fitted to ever smaller patches of the density, which the filter's roughness does not upset.
        """
        patch = torch.cartesian_prod(*[torch.tensor([-1.0, 0.0, 1.0])] * 2).to(self.drift)
        design = torch.cat([patch[:, :1] * 0 + 1, patch, patch**2 / 2, patch.prod(1, keepdim=True)], 1)
        center, scale = self.drift.new_zeros(2), 0.5 * torch.eye(2).to(self.drift)
        for _ in range(8):
            values = self.log_density(center + 1.5 * patch @ scale.T)
            if not values.isfinite().all():
                scale = scale / 2
                continue
            fitted = torch.linalg.pinv(design) @ (values - values.max())
            bend, axes = torch.linalg.eigh(-fitted[torch.tensor([[3, 5], [5, 4]])] / 1.5**2)
            bend = bend.clamp(min=0.5)
            move = axes @ (axes.T @ fitted[1:3] / 1.5 / bend)
            center = center + scale @ (move / (move.norm() / 3).clamp(min=1))
            scale = scale @ axes / bend.sqrt().clamp(max=2.0)

        return center, scale

    def roughness(self, center: Tensor, scale: Tensor) -> float:
        """The root mean square by which the log density strays from a cubic, along its two axes."""
        line = torch.linspace(-2.5, 2.5, 12).to(center)
        values = self.log_density(center + line[:, None, None] * scale.T)
        design = torch.linalg.vander(line, N=4)
        return float((values - design @ torch.linalg.pinv(design) @ values).square().mean().sqrt())

    def displacement(self, logs: Tensor) -> Floats:
        """Each coordinate's mean squared displacement over 1 s, from where the animal was in training."""
        drift, noise_cov = self.matrices(logs)
        size = len(self.spread)
        block = torch.cat([torch.cat([-drift, noise_cov], -1), torch.cat([0 * drift, drift.mT], -1)], -2)
        flow = torch.linalg.matrix_exp(block / 1024)
        matrix = flow[..., size:, size:].mT
        cov = matrix @ flow[..., :size, size:]
        for _ in range(10):
            matrix, cov = matrix @ matrix, cov + matrix @ cov @ matrix.mT
        change = matrix - torch.eye(size).to(matrix)
        return (cov + change @ self.spread @ change.mT).diagonal(dim1=-2, dim2=-1).cpu().numpy()

    def average_path(self, logs: Tensor, times: Floats, smooth: bool, progress: bool) -> tuple[Floats, Floats]:
        """The moments of the decoded state over evenly spaced draws ``logs [draws, 2]``."""
        chosen = logs[torch.linspace(0, len(logs) - 1, min(PATHS, len(logs))).long()]
        first, total, squares = None, 0.0, 0.0
        for draw in tqdm(chosen, desc="decoding", disable=not progress, leave=False):
            drift, noise_cov = (part.cpu().numpy() for part in self.matrices(draw))
            motion = self.model.motion._replace(drift=drift, noise_cov=noise_cov)
            model = replace(self.model, motion=motion, settings=replace(self.model.settings, diffusion=1.0))
            mean, cov = model.estimate(self.events, self.window, times, smooth=smooth, device=self.device)
            first = mean if first is None else first
            offset = centered(mean - first, model.period[: mean.shape[1]])
            total, squares = total + offset, squares + cov + offset[:, :, None] * offset[:, None]
        shift = np.asarray(total) / len(chosen)
        return first + shift, squares / len(chosen) - shift[:, :, None] * shift[:, None]


def sample(posterior: Posterior, method: str, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    """Log factors ``[chains, draws, 2]``, and what went wrong."""
    for factor in tqdm((1, 2, 4, 8, 16), desc="finding the peak", disable=not progress, leave=False):
        # On real spikes the filter's path can flip with the parameters, and such jumps in the likelihood trap NUTS.
        posterior.subsample(factor)
        center, scale = posterior.locate()
        if posterior.roughness(center, scale) < ROUGHNESS:
            break

    def program() -> None:
        white = pyro.sample("white", dist.Normal(0 * center, 1.0).to_event(1).mask(False))
        pyro.factor("posterior", posterior.log_density(center + scale @ white))

    white, problems = (_nuts if method == "nuts" else _svi)(program, center, draws, progress)
    return center + white @ scale.T, problems


def _nuts(program: Callable[[], None], like: Tensor, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    chains, divergences = [], 0
    for _ in range(CHAINS):
        kernel = NUTS(program, step_size=0.8, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=2)
        start = {"white": 1.5 * torch.randn(2).to(like)}
        mcmc = MCMC(kernel, draws, 10, initial_params=start, disable_progbar=not progress)
        mcmc.run()
        chains.append(mcmc.get_samples()["white"])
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
