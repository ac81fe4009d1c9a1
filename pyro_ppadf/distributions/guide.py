"""A guide that draws the parameters from any AutoGuide, and the hidden path from the smoother."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.score_parts import ScoreParts
from pyro.infer.autoguide import AutoNormal
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .hmm import PointProcessHMM
from .marked_poisson import MarkedPoisson
from .paths import DiffusionPath, PathPosterior, unmasked

Site = Any


class AutoADF:
    """A guide for a model that draws a :class:`DiffusionPath` and observes :class:`MarkedPoisson` spikes of it.

    Every other latent variable comes from an AutoGuide. Given those, each path is drawn from
    :meth:`PointProcessHMM.posterior`, which has nothing to learn. It sees the first spike site that is given
    the path's own tensor; further likelihood terms leave the ELBO valid, but do not steer the draw.

    :param model: the model. For one with a :class:`PointProcessHMM` and no path, use an AutoGuide alone.
    :param guide: an AutoGuide class, or any function that makes a guide from a model; or a guide that
        already exists, such as one trained on the collapsed model.
    :param options: ``max_step``, ``spikes_per_step`` or ``engine``, for :class:`PointProcessHMM`.
    :ivar parameter_guide: the guide of the other variables, from the first call on; None if there are none.
    """

    def __init__(self, model: Callable[..., Any], guide: Callable[..., Any] = AutoNormal, **options: Any) -> None:
        if unknown := options.keys() - {"max_step", "spikes_per_step", "engine"}:
            raise ValueError(f"AutoADF does not take {sorted(unknown)}; set a guide's options with functools.partial")
        self.model = model
        self.parameter_guide: Any = None
        self._guide, self._options = guide, options
        self._hidden: list[str] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent variable, and return them by name."""
        if self._hidden is None:
            self._hidden = self._set_up(self._inspect(poutine.Trace(), args, kwargs))
        with poutine.trace() as tracer, poutine.block(hide=self._hidden):
            if self.parameter_guide is not None:
                self.parameter_guide(*args, **kwargs)
        drawn = tracer.trace
        sites = self._inspect(drawn, args, kwargs)
        values = {}
        for name, site in sites.items():
            if site_is_subsample(site):
                if name not in drawn:  # the model must be replayed on the subsample that the paths are for
                    pyro.plate(name, site["fn"].size, subsample=site["value"])
            elif _is_path(site):
                with _context_of(site, sites):
                    values[name] = pyro.sample(name, self._posterior(site, sites))
            elif name in drawn:
                values[name] = site["value"]
        return values

    def _inspect(self, drawn: poutine.Trace, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """The model's sample sites under the values drawn so far, unseen by the handlers outside."""
        with poutine.block(), pyro.validation_enabled(False), poutine.trace() as tracer, _StandInPaths():
            poutine.replay(self.model, trace=drawn)(*args, **kwargs)
        return {name: site for name, site in tracer.trace.nodes.items() if site["type"] == "sample"}

    def _set_up(self, sites: dict[str, Site]) -> list[str]:
        """Make the guide of the parameters, and return the sites that it must not show."""
        paths = [name for name, site in sites.items() if _is_path(site)]
        if not paths:
            raise ValueError(
                "AutoADF found no DiffusionPath site in the model. A PointProcessHMM has integrated its path "
                "out already: use an ordinary AutoGuide with it, and sample_paths for the paths"
            )
        observed = [name for name, site in sites.items() if site["is_observed"]]
        if isinstance(self._guide, torch.nn.Module):
            self.parameter_guide = self._guide
        elif any(name not in paths + observed and not site_is_subsample(site) for name, site in sites.items()):
            self.parameter_guide = self._guide(poutine.block(self.model, hide=paths))
        return paths + observed

    def _posterior(self, site: Site, sites: dict[str, Site]) -> PathPosterior:
        prior = unmasked(site["fn"])
        for other in sites.values():
            spikes = unmasked(other["fn"])
            if isinstance(spikes, MarkedPoisson) and other["is_observed"] and spikes.path is site["value"]:
                sensing, population, timeline = spikes.sensors
                process = PointProcessHMM(
                    prior.initial_dist,
                    prior.dynamics,
                    population,
                    timeline.duration,
                    observation_matrix=sensing,
                    observed=timeline.observed,
                    control=prior.control,
                    gain=timeline.gain,
                    **self._options,
                )
                chain, _ = process._smooth(other["value"], prior.times)
                if (
                    torch.broadcast_shapes(chain.shift.shape[:-2], prior.batch_shape).numel()
                    > prior.batch_shape.numel()
                ):
                    raise ValueError(f"site {other['name']!r} has several trials for one path; give each its own path")
                posterior = _GuidePath(chain, site["value"].dtype)
                return posterior if site["fn"] is prior else posterior.mask(site["fn"]._mask)
        raise ValueError(
            f"no observed MarkedPoisson site is given the value of {site['name']!r}. Pass it the path itself, "
            "and select coordinates with observation_matrix"
        )


class _GuidePath(PathPosterior):
    """Refuses to enter an ELBO whose model never scored the path, which Pyro would only warn of."""

    def score_parts(self, x: Tensor, *args: Any, **kwargs: Any) -> ScoreParts:
        if not getattr(x, "_has_prior", False):
            raise ValueError(
                "AutoADF drew a path that the model does not have, so the loss would be wrong. Train it with "
                "the model that it was made from; a collapsed model needs an ordinary AutoGuide"
            )
        return super().score_parts(x, *args, **kwargs)


class _StandInPaths(Messenger):
    """Gives each path a constant value, which spares drawing from the prior."""

    def _pyro_sample(self, msg: Any) -> None:
        if _is_path(msg):
            prior = unmasked(msg["fn"])
            msg["value"] = prior._mean.detach()[..., None, :].expand(msg["fn"].shape()).clone()


def _is_path(site: Site) -> bool:
    return isinstance(unmasked(site["fn"]), DiffusionPath) and not site["is_observed"]


def _context_of(site: Site, sites: dict[str, Site]) -> ExitStack:
    """The plates, scale and mask that the site has in the model."""
    scale, plates = site["scale"], []
    with poutine.block():  # the subsamples have been announced already
        for frame in site["cond_indep_stack"]:
            if frame.vectorized and frame.name in sites:
                subsample = sites[frame.name]
                plates.append(pyro.plate(frame.name, subsample["fn"].size, subsample=subsample["value"], dim=frame.dim))
                scale = scale * plates[-1].subsample_size / plates[-1].size
            elif frame.vectorized:
                plates.append(pyro.plate(frame.name, dim=frame.dim))
    with ExitStack() as stack:
        for plate in plates:
            stack.enter_context(plate)
        stack.enter_context(poutine.scale(scale=scale))
        if site["mask"] is not None:
            stack.enter_context(poutine.mask(mask=site["mask"]))
        return stack.pop_all()
