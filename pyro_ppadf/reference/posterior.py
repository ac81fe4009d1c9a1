"""Is a posterior under the filter's likelihood the true one? Its draws, scored again by a reference."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from pyro.distributions import MaskedDistribution
from pyro.infer import MCMC
from torch import Tensor

from ..distributions.draws import count_draws, observed_sites
from ..distributions.hmm import PointProcessHMM
from ..ops.arguments import TensorLike, require
from ..ops.linalg import broadcast_shapes
from .comparison import check_reference
from .generator import Generator, Grid
from .grid import DEFAULT_CELLS, choose_grid, run_grid
from .particles import COLLAPSED, check_particles, run_particles
from .reweighting import FEWEST_DRAWS, PosteriorComparison, reweight
from .trial import Batch

AFFORDABLE = 2e11
"""The most multiplications, over all the draws, at which the grid is the default."""

REPEATS = 16
"""So many draws are scored twice, which gives the reference's noise to about a fifth."""

DOUBTFUL = 0.05
"""The reference's doubts count once they concern this share of the draws, or of their weight."""

_LOOKS = 8  # times in a trial at which the grid checks that its cells are fine enough


class _Choices(NamedTuple):
    reference: str = "auto"
    max_draws: int = 200
    num_particles: int | None = None
    proposal: str = "bootstrap"
    step: float | None = None
    bounds: TensorLike | None = None
    cells: int | Sequence[int] | None = None

    @property
    def particles(self) -> int:
        return 1000 if self.num_particles is None else self.num_particles


class _Site(NamedTuple):
    """The trials of a site that count, the ``power`` of each one's likelihood, and the filter's total."""

    batch: Batch
    power: Tensor
    approximate: float


@torch.no_grad()
def compare_posterior(
    model: Callable[..., Any],
    draws: MCMC | Mapping[str, Tensor],
    *args: Any,
    compare_options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> PosteriorComparison:
    """Check whether a posterior over parameters, sampled under the filter's likelihood, is the true one.

    Each draw is weighted by a reference's likelihood over the filter's, at every observed :class:`PointProcessHMM`.
    That cannot reveal a mode which no draw is near, nor an error of the sampler or the guide.

    :param model: it is called with ``args`` and ``kwargs``.
    :param draws: the values ``[draws, ...]`` of each latent site, such as ``mcmc.get_samples()``, or an ``MCMC`` that
        has run. It takes at least 25 draws.
    :param compare_options: any of ``reference``, ``num_particles``, ``proposal``, ``step``, ``bounds`` and ``cells``,
        as for :func:`compare`, and ``max_draws``, by default 200, to which the draws are thinned evenly. The default
        reference is the grid, if the state has one or two dimensions and the grid is affordable; else particles.
    :return: a :class:`.PosteriorComparison`. Print it for a report.

    >>> def model(spikes):
    ...     motion = ppadf.ornstein_uhlenbeck(1.0, pyro.sample("noise", dist.LogNormal(0.0, 0.5)))
    ...     start, cells = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.UniformPopulation(1.0, 1.0)
    ...     pyro.sample("spikes", ppadf.PointProcessHMM(start, motion, cells, 0.2), obs=spikes)
    >>> draws = {"noise": torch.linspace(0.5, 1.5, 25)}  # in place of those of MCMC
    >>> spikes, grid = torch.tensor([[0.1, 0.0, 0.5]]), {"bounds": [[-7.0, 7.0]], "cells": 48}
    >>> print(ppadf.compare_posterior(model, draws, spikes, compare_options=grid).verdict)
    Trust these draws: the reference's likelihood hardly moves them.
    """
    choices = _read(compare_options or {})
    values = draws.get_samples() if isinstance(draws, MCMC) else draws
    if (total := count_draws(values)) < FEWEST_DRAWS:
        raise ValueError(f"draws holds {total} draws, too few to reweight; give at least {FEWEST_DRAWS}")
    count = min(total, choices.max_draws)
    kept = {name: part[torch.arange(count) * total // count] for name, part in values.items()}
    repeated = {k * count // REPEATS for k in range(REPEATS)}
    gaps, changes, doubts, exact = [], [], [], None
    for k, entries in enumerate(observed_sites(model, kept, args, kwargs)):
        sites = _spike_sites(entries)
        exact = _takes_grid(sites, choices, count) if exact is None else exact
        score, doubted = _score(sites, choices, exact)
        gaps.append(score - sum(site.approximate for site in sites))
        doubts.append(doubted)
        if k in repeated:
            changes.append(_score(sites, choices, exact, coarse=True)[0] - score)
    log_weights, change = (torch.tensor(part, dtype=torch.float64) for part in (gaps, changes))
    noise = float(change.std()) if exact else math.sqrt(float(change.square().mean()) / 2)
    share = log_weights.softmax(0).clamp(min=1 / count) * torch.tensor([bool(doubted) for doubted in doubts])
    method = "the exact filter" if exact else f"{choices.particles:,} particles"
    return reweight(kept, log_weights, noise, method, tuple(doubts[share.argmax()]) if share.sum() > DOUBTFUL else ())


def _read(options: Mapping[str, Any]) -> _Choices:
    if unknown := options.keys() - set(_Choices._fields):
        raise ValueError(f"compare_options does not take {sorted(unknown)}; it takes {list(_Choices._fields)}")
    choices = _Choices(**options)
    check_reference(choices.reference)
    check_particles(choices.particles, choices.proposal)
    if not isinstance(choices.max_draws, int) or choices.max_draws < FEWEST_DRAWS:
        raise ValueError(f"max_draws must be a whole number of at least {FEWEST_DRAWS}, not {choices.max_draws}")
    return choices


def _spike_sites(entries: Mapping[str, Any]) -> list[_Site]:
    """The sites of one draw that observe a ``PointProcessHMM``, under their masks and scales."""
    sites = []
    for name, entry in entries.items():
        process, power = entry["fn"], torch.as_tensor(entry["scale"], dtype=torch.float64)
        power = power if entry["mask"] is None else power * entry["mask"]
        while isinstance(process, MaskedDistribution):
            process, power = process.base_dist, power * process._mask
        if not isinstance(process, PointProcessHMM) or not power.any():
            continue
        looks = process.duration[..., None] * torch.arange(1, _LOOKS + 1) / _LOOKS
        batch = Batch(process, entry["value"], looks)
        power = power.expand(broadcast_shapes(power.shape, batch.shape)).sum_to_size(batch.shape)
        counts = power != 0
        approximate = process.log_prob(entry["value"]).expand(batch.shape)[counts]
        require(approximate.isfinite(), f"site {name!r} has no finite likelihood at a draw; give its posterior's draws")
        sites.append(_Site(batch.only(counts), power[counts], float(power[counts] @ approximate.double())))
    if not sites:
        raise ValueError(
            "the model observes no PointProcessHMM, so there is no approximate likelihood to check; "
            "pass the model that has pyro.sample(name, process, obs=spikes), with its spikes"
        )
    return sites


def _grid(batch: Batch, choices: _Choices) -> Grid:
    return Grid(*choose_grid(batch, choices.bounds, choices.cells), batch.period)


def _takes_grid(sites: list[_Site], choices: _Choices, count: int) -> bool:
    if choices.reference != "auto":
        return choices.reference == "exact"
    if choices.num_particles is not None or any(site.batch.model.dim not in DEFAULT_CELLS for site in sites):
        return False
    grids = [(_grid(site.batch, choices), site.batch.trials()) for site in sites]
    return count * sum(Generator(grid, trial).work() for grid, trials in grids for trial in trials) <= AFFORDABLE


def _score(sites: list[_Site], choices: _Choices, exact: bool, *, coarse: bool = False) -> tuple[float, list[str]]:
    """The reference's log likelihood of all the sites, and its doubts. Only a grid can be ``coarse``."""
    total, doubts = 0.0, list[str]()
    for batch, power, _ in sites:
        if exact:
            grid = _grid(batch, choices)
            on_grid, _, doubted = run_grid(batch, grid.coarser() if coarse else grid, False, False)
            log_likelihood, doubts = on_grid.log_likelihood, doubts + doubted
        else:
            run = run_particles(batch, choices.particles, choices.proposal, choices.step)[0]
            log_likelihood = run.log_likelihood
            if run.min_ess.min() < COLLAPSED:
                doubts.append('the particles collapsed, so they are too noisy to tell; use more, or the "adf" proposal')
        total += float(power @ log_likelihood.double())
    return total, list(dict.fromkeys(doubts))
