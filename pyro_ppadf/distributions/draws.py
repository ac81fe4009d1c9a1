"""What to do with posterior draws of a model that observes a :class:`PointProcessHMM`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC
from pyro.poutine.util import prune_subsample_sites, site_is_factor
from torch import Tensor
from tqdm.auto import tqdm

from ..ops.arguments import TensorLike
from .binned import BinnedHMM
from .hmm import PointProcessHMM
from .paths import unmasked


def count_draws(draws: Mapping[str, Tensor]) -> int:
    """The number of draws, which every site must agree on."""
    counts = {len(values) if values.dim() else 0 for values in draws.values()}
    if len(counts) != 1 or 0 in counts:
        raise ValueError("draws must map each latent site to its values, with the same number of draws leading each")
    return counts.pop()


def observed_sites(
    model: Callable[..., Any], draws: Mapping[str, Tensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """The model's observed sites under each draw in turn."""
    for index in tqdm(range(count_draws(draws)), desc="draws", delay=2, leave=False):
        fixed = pyro.condition(model, {name: values[index] for name, values in draws.items()})
        with poutine.block():
            trace = prune_subsample_sites(poutine.trace(fixed).get_trace(*args, **kwargs))
        sites: dict[str, Any] = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        if missing := [name for name, site in sites.items() if not site["is_observed"]]:
            raise ValueError(f"draws has no values for {missing}, which would come from the prior")
        if any(
            frame.size != (frame.full_size or frame.size) for s in sites.values() for frame in s["cond_indep_stack"]
        ):
            raise ValueError("the model subsamples a plate; call it with arguments that keep every trial")
        yield {name: site for name, site in sites.items() if name not in draws}


@torch.no_grad()
def sample_paths(
    model: Callable[..., Any],
    draws: Mapping[str, Tensor],
    times: TensorLike,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Tensor:
    """Draw one hidden path for each posterior draw of a model's parameters.

    Their spread carries the uncertainty of the dynamics and the tuning, as well as that of the state.

    :param model: a model that observes a :class:`PointProcessHMM`; it is called with ``args`` and ``kwargs``.
    :param draws: the values ``[draws, ...]`` of each latent site, such as ``mcmc.get_samples()``.
    :param times: ``[T]``, sorted, in seconds.
    :param site: the name of the spikes' site, if there are several.
    :return: ``[draws, ..., T, n]``, in the state's units, with any trials in the middle.

    >>> def model(spikes=None):
    ...     motion = ppadf.ornstein_uhlenbeck(1.0, pyro.sample("noise", dist.LogNormal(0.0, 0.5)))
    ...     start, cells = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.UniformPopulation(10.0, 0.25)
    ...     return pyro.sample("spikes", ppadf.PointProcessHMM(start, motion, cells, 1.0), obs=spikes)
    >>> draws = {"noise": torch.tensor([0.8, 1.0, 1.3])}  # as from MCMC
    >>> ppadf.sample_paths(model, draws, torch.linspace(0, 1, 11), model()).shape
    torch.Size([3, 11, 1])
    """
    paths = []
    for sites in observed_sites(model, draws, args, kwargs):
        found = {
            name: (unmasked(entry["fn"]), entry["value"])
            for name, entry in sites.items()
            if isinstance(unmasked(entry["fn"]), PointProcessHMM | BinnedHMM) and site in (None, name)
        }
        if len(found) != 1:
            raise ValueError(f"site must single out one observed PointProcessHMM, but these fit: {list(found)}")
        ((process, spikes),) = found.values()
        paths.append(process.posterior(spikes, times).sample())
    return torch.stack(paths)


@torch.no_grad()
def to_arviz(model: Callable[..., Any], draws: MCMC | Mapping[str, Tensor], *args: Any, **kwargs: Any) -> Any:
    """Hand posterior draws to ArviZ, with a log likelihood for each trial, as ``az.loo`` and ``az.compare`` need.

    :param model: it is called with ``args`` and ``kwargs``.
    :param draws: an ``MCMC`` that has run, or the draws ``[draws, ...]`` of one chain by name, such as a guide's.
    :return: an ``InferenceData``, or from ArviZ 1 on a ``DataTree``. Its ``log_likelihood`` is ``[chains, draws, ...]``
        for each observed site, in nats.

    >>> def model(spikes=None):
    ...     motion = ppadf.ornstein_uhlenbeck(1.0, pyro.sample("noise", dist.LogNormal(0.0, 0.5)))
    ...     start, cells = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.UniformPopulation(10.0, 0.25)
    ...     with pyro.plate("trials", 4):
    ...         return pyro.sample("spikes", ppadf.PointProcessHMM(start, motion, cells, 1.0), obs=spikes)
    >>> ppadf.to_arviz(model, {"noise": torch.tensor([0.8, 1.0, 1.3])}, model()).log_likelihood["spikes"].shape
    (1, 3, 4)
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ, which the extra 'arviz' installs") from error
    chains = (
        draws.get_samples(group_by_chain=True) if isinstance(draws, MCMC) else {k: v[None] for k, v in draws.items()}
    )
    terms: dict[str, list[Tensor]] = {}
    for sites in observed_sites(model, {name: values.flatten(0, 1) for name, values in chains.items()}, args, kwargs):
        for name, entry in sites.items():
            if not site_is_factor(entry) and not entry["infer"].get("_deterministic"):
                log_prob = entry["fn"].log_prob(entry["value"])
                mask = torch.as_tensor(True if entry["mask"] is None else entry["mask"], device=log_prob.device)
                terms.setdefault(name, []).append(torch.where(mask, log_prob, 0.0))
    shape = next(iter(chains.values())).shape[:2]
    statistics = None
    if isinstance(draws, MCMC) and all("divergences" in chain for chain in draws._diagnostics):
        diverging = torch.zeros(shape, dtype=torch.bool)
        for row, chain in zip(diverging, draws._diagnostics, strict=True):
            row[chain["divergences"]] = True
        statistics = {"diverging": diverging.numpy()}
    groups: Any = {
        "posterior": {name: values.cpu().numpy() for name, values in chains.items()},
        "log_likelihood": {name: torch.stack(rows).unflatten(0, shape).cpu().numpy() for name, rows in terms.items()},
    } | ({"sample_stats": statistics} if statistics else {})
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
