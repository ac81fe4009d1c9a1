"""A guide that draws the parameters from any AutoGuide, and the hidden path from the smoother."""

import warnings
from collections.abc import Callable, Sequence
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

from ..engines.diagnostics import ApproximationWarning
from ..engines.filtering import Run, run_filter
from ..engines.lowering import Options
from ..model.process import Process
from ..model.timeline import Timeline
from ..ops.arguments import require
from ..ops.linalg import broadcast_shapes
from .marked_poisson import MarkedPoisson
from .paths import DiffusionPath, PathPosterior, remask, unmasked

Site = Any

_OPTIONS = ("num_components", "max_step", "spikes_per_step", "engine")
_COMPONENTS = 4  # by default, for a path that starts as a mixture or restarts


class AutoADF(torch.nn.Module):
    """A guide for a model that draws a :class:`.DiffusionPath` and observes :class:`.MarkedPoisson` spikes of it.

    Every other latent variable comes from an AutoGuide. Given those, each path is drawn from
    :meth:`PointProcessHMM.posterior`, which has nothing to learn. It sees the first spike site that is given
    the path's own tensor; further likelihood terms leave the ELBO valid, but do not steer the draw.

    As with Pyro's own guides, the parameters exist from the first call on. With several components, the ELBO's
    gradient holds each draw's choice among them fixed; what that omits vanishes where the posterior is exact.

    :param model: the model. For one with a :class:`PointProcessHMM` and no path, use an AutoGuide alone.
    :param guide: an AutoGuide class, or any function that makes a guide from a model; or a guide that
        already exists, such as one trained on the model with the path integrated out.
    :param options: ``num_components``, ``max_step``, ``spikes_per_step`` or ``engine``, as for
        :class:`PointProcessHMM`. Restarts and periods are read from the model's :class:`DiffusionPath`. One that
        restarts or starts as a mixture gets four components by default.
    :ivar parameter_guide: the guide of the other variables, from the first call on; None if there are none.

    >>> times, start = torch.linspace(0, 1, 51), dist.Normal(torch.zeros(1), 1.0).to_event(1)
    >>> def model(spikes=None):
    ...     motion = ppadf.ornstein_uhlenbeck(1.0, pyro.sample("noise", dist.LogNormal(0.0, 0.5)))
    ...     path = pyro.sample("path", ppadf.DiffusionPath(start, motion, times))
    ...     cells = ppadf.UniformPopulation(10.0, 0.25)
    ...     return pyro.sample("spikes", ppadf.MarkedPoisson(cells, path, times), obs=spikes)
    >>> spikes, guide = model(), ppadf.AutoADF(model)
    >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
    >>> losses = [svi.step(spikes) for _ in range(5)]  # a real fit takes hundreds of steps
    >>> guide.median(spikes)["path"].shape, guide.quantiles([0.05, 0.95], spikes)["path"].shape
    (torch.Size([51, 1]), torch.Size([2, 51, 1]))
    """

    def __init__(self, model: Callable[..., Any], guide: Callable[..., Any] = AutoNormal, **options: Any) -> None:
        super().__init__()
        if unknown := options.keys() - set(_OPTIONS):
            raise ValueError(
                f"AutoADF does not take {sorted(unknown)}. Give restarts and a period to the model's DiffusionPath, "
                "and set a guide's options with functools.partial"
            )
        self.parameter_guide: Any = guide if isinstance(guide, torch.nn.Module) else None
        Options(**options).checked()
        self._given, self._options = (model, guide), options  # in a tuple, a model is no child
        self._hidden: list[str] | None = None
        self._last_call: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})

    @property
    def model(self) -> Callable[..., Any]:
        """The model."""
        return self._given[0]

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent variable, and return them by name. A path is ``[..., T, n]``, in the state's units."""
        self._set_up(args, kwargs)
        with poutine.trace() as tracer, poutine.block(hide=self._hidden):
            if self.parameter_guide is not None:
                self.parameter_guide(*args, **kwargs)
        drawn = tracer.trace
        sites = self._inspect(poutine.replay(self.model, trace=drawn), args, kwargs)
        values = {}
        for name, site in sites.items():
            if site_is_subsample(site):
                if name not in drawn:  # the model must be replayed on the subsample that the paths are for
                    pyro.plate(name, site["fn"].size, subsample=site["value"])
            elif _is_path(site):
                with _context_of(site, sites):
                    values[name] = pyro.sample(name, remask(site["fn"], _GuidePath(self._smooth(site, sites))))
            elif name in drawn:
                values[name] = site["value"]
        return values

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The median of every latent variable, in its own shape and units, as :meth:`quantiles` finds it."""
        medians, runs = self._at_medians(args, kwargs)
        return medians | {name: run.quantiles([0.5])[0] for name, run in runs.items()}

    @torch.no_grad()
    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Quantiles of every latent variable along a new first axis, so ``[quantiles, ..., T, n]`` for a path.

        Those of a path hold the other variables at their medians; :func:`sample_paths` carries their uncertainty too.
        Without arguments for the model, those of the last call apply.
        """
        runs = self._at_medians(args, kwargs)[1]
        others = {} if self.parameter_guide is None else self.parameter_guide.quantiles(quantiles, *args, **kwargs)
        return others | {name: run.quantiles(quantiles) for name, run in runs.items()}

    def _at_medians(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Run]]:
        args, kwargs = (args, kwargs) if args or kwargs else self._last_call
        self._set_up(args, kwargs)
        if self.parameter_guide is not None and not list(self.parameter_guide.parameters()):
            poutine.block(self.parameter_guide)(*args, **kwargs)  # its first call makes its parameters
        medians = {} if self.parameter_guide is None else self.parameter_guide.median(*args, **kwargs)
        sites = self._inspect(poutine.condition(self.model, medians), args, kwargs)
        if any(site_is_subsample(site) and len(site["value"]) < site["fn"].size for site in sites.values()):
            raise ValueError("the model subsamples a plate; give median or quantiles arguments that keep every trial")
        return medians, {name: self._smooth(site, sites) for name, site in sites.items() if _is_path(site)}

    def _inspect(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """A model's sample sites, unseen by the handlers outside."""
        with poutine.block(), pyro.validation_enabled(False), poutine.trace() as tracer, _StandInPaths():
            model(*args, **kwargs)
        return {name: site for name, site in tracer.trace.nodes.items() if site["type"] == "sample"}

    def _set_up(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """At the first call, make the guide of the parameters, and note the sites that it must not show."""
        self._last_call = args, kwargs
        if self._hidden is not None:
            return
        sites = self._inspect(self.model, args, kwargs)
        paths = [name for name, site in sites.items() if _is_path(site)]
        if not paths:
            raise ValueError(
                "AutoADF found no DiffusionPath site in the model. A PointProcessHMM has integrated its path "
                "out already: use an ordinary AutoGuide with it, and sample_paths for the paths"
            )
        hidden = paths + [name for name, site in sites.items() if site["is_observed"]]
        others = any(name not in hidden and not site_is_subsample(site) for name, site in sites.items())
        if self.parameter_guide is None and others:
            self.parameter_guide = self._given[1](poutine.block(self.model, hide=paths))
        self._hidden = hidden

    def _options_for(self, path: DiffusionPath) -> Options:
        options = Options(1 if path.prior.is_gaussian else _COMPONENTS)._replace(**self._options).checked()
        if path.prior.restarts is not None and options.num_components == 1:
            warnings.warn(
                "one Gaussian smears each possible restart over the whole path, so the ELBO is far too low and "
                "favours too much noise; raise num_components",
                ApproximationWarning,
                stacklevel=2,
            )
        return options

    def _smooth(self, site: Site, sites: dict[str, Site]) -> Run:
        path = unmasked(site["fn"])
        for other in sites.values():
            spikes = unmasked(other["fn"])
            if isinstance(spikes, MarkedPoisson) and other["is_observed"] and spikes.path is site["value"]:
                break
        else:
            raise ValueError(
                f"no observed MarkedPoisson site is given the value of {site['name']!r}. Pass it the path itself, "
                "and select coordinates with observation_matrix"
            )
        own, seen = (path.times.new_zeros(()) if x is None else x for x in (path.prior.period, spikes.period))
        require(own == seen, f"{site['name']!r} and {other['name']!r} differ in their period; give both the same")
        sensing, population, recorded, _ = spikes.sensors
        timeline = Timeline(
            recorded.duration,
            recorded.observed,
            path.control,
            recorded.gain,
            sensing.device,
            neuron_gain=recorded.neuron_gain,
        )
        process = Process.assemble(path.prior, population, timeline, sensing)
        run = run_filter(
            process, process.read_spikes(other["value"]), path.times, self._options_for(path), smoothing=True
        )
        if broadcast_shapes(run.log_likelihood.shape, path.batch_shape).numel() > path.batch_shape.numel():
            raise ValueError(f"site {other['name']!r} has several trials for one path; give each its own path")
        return run


class _GuidePath(PathPosterior):
    """Refuses to enter an ELBO whose model never scored the path, which Pyro would only warn of."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.has_rsample = True

    def score_parts(self, x: Tensor, *args: Any, **kwargs: Any) -> ScoreParts:
        if not getattr(x, "has_prior", False):
            raise ValueError(
                "AutoADF drew a path that the model does not have, so the loss would be wrong. Train it with "
                "the model that it was made from; with the path integrated out, use an ordinary AutoGuide"
            )
        return super().score_parts(x, *args, **kwargs)


class _StandInPaths(Messenger):
    """Gives each path a constant value, which spares drawing from the prior."""

    def _pyro_sample(self, msg: Any) -> None:
        if _is_path(msg):
            msg["value"] = unmasked(msg["fn"]).prior.like.detach()[..., None, :].expand(msg["fn"].shape()).clone()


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
