"""Draws from a mapped posterior, and whether they can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from tqdm import trange

from ..recording.arrays import Floats
from .surface import Surface

CHAINS = 2
STRIDE = 3
"""A chain keeps one draw in this many. Steps on the map are cheap, and those kept are then nearly independent."""

R_HAT_LIMIT, LEAST_ESS = 1.05, 50


def sample(surface: Surface, method: str, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    """The variables ``[chains, draws, D]``, and what went wrong."""

    def program() -> None:
        white = pyro.sample("white", dist.Normal(0 * surface.center, 1.0).to_event(1).mask(False))
        pyro.factor("posterior", surface(white))

    white, problems = (_nuts if method == "nuts" else _svi)(program, surface.center, draws, progress)
    return surface.place(white), problems


def _nuts(program: Callable[[], None], like: Tensor, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    chains, divergences = [], 0
    for _ in range(CHAINS):
        kernel = NUTS(program, adapt_mass_matrix=False, max_tree_depth=5)
        start = {"white": 1.5 * torch.randn(len(like)).to(like)}
        mcmc = MCMC(kernel, STRIDE * draws, 50, initial_params=start, disable_progbar=not progress)
        mcmc.run()
        chains.append(mcmc.get_samples()["white"][::STRIDE])
        divergences += len(mcmc.diagnostics()["divergences"]["chain 0"])
    return torch.stack(chains), [f"{divergences} transition(s) diverged"] * (divergences > 0)


def _svi(program: Callable[[], None], like: Tensor, draws: int, progress: bool) -> tuple[Tensor, list[str]]:
    with pyro.get_param_store().scope():
        start = init_to_value(values={"white": torch.zeros_like(like)})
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
