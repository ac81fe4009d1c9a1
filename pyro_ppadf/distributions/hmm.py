"""The distribution of spikes, with the hidden path integrated out."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.distributions import Categorical, MixtureSameFamily, MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution

from ..adf.diagnostics import warn_if_likely_wrong
from ..adf.problem import Options, Solution
from ..adf.result import MixtureEstimate, PathEstimate
from ..adf.smoother import BackwardChain, backward_chain
from ..model import simulation
from ..model.arguments import TensorLike, broadcast_batch, peek, require, validating
from ..model.dynamics import Dynamics
from ..model.linalg import eye_like, root
from ..model.mixture import Components, Mixture
from ..model.population import Population
from ..model.process import Process
from ..model.spikes import pad_sample, read_spikes, sample_shape_of
from ..model.timeline import Signal, Timeline, read_times
from .dispatch import ENGINES
from .filtering import FAILURE, run_filter, run_mixture
from .paths import Expandable, PathPosterior


class PointProcessHMM(Expandable):
    """Spikes of a population that senses a hidden, moving state.

    The generative story is::

        x(0) ~ initial_dist
        x(t) follows dynamics, for t in [0, duration]
        each sensor fires as a Poisson process of rate gain(t) * tuning(observation_matrix @ x(t))

    The path is integrated out by the assumed-density filter of Harel, Meir and Opper, which is exact for a
    :class:`UniformPopulation` under linear dynamics. A value is a float64 tensor ``[..., events, columns]``
    with any number of rows; see :func:`pack_spikes`. Leading dimensions of all arguments broadcast.

    :param initial_dist: a ``MultivariateNormal`` or ``Normal(...).to_event(1)`` over the ``n`` coordinates,
        or a ``MixtureSameFamily`` of either. Its device is where the filter runs.
    :param dynamics: :class:`LinearDynamics` or :class:`NonlinearDynamics`.
    :param population: the sensors, of ``m`` dimensions.
    :param duration: ``[...]``, the length of each trial.
    :param observation_matrix: ``H``, ``[..., m, n]``; by default the identity.
    :param observed: ``[..., intervals, 2]``, the stretches that were recorded. Elsewhere silence says
        nothing. Pad with ``inf``.
    :param control: ``(times [..., K], values [..., K, p])``, the input ``u`` of the dynamics. Each value
        holds from its time until the next, and the first time is 0.
    :param gain: ``(times [..., K], values [..., K])``, a known factor on every rate, held likewise.
    :param num_components: how many Gaussians the belief may hold; 1 is the paper's filter. This argument and the
        next three select the mixture filter, which has no ``posterior``. Its gradient holds the splits, merges
        and steps fixed, and runs on the torch engine. See docs/mixture.md.
    :param restart_rate: ``[...]``, the rate at which the state jumps to a fresh draw from ``restart_dist``.
    :param restart_dist: of the same kinds as ``initial_dist``, which is the default.
    :param period: ``[n]``, the period of each coordinate, or 0 for an ordinary one. Fields act through their
        nearest image, and means come back in ``[0, period)``.
    :param max_events: the rows of a sample. By default there is room for the highest rates, which gives
        samples of different shapes if the rates are themselves random.
    :param max_step: the longest step of the integration. By default steps follow the pace of the model.
    :param spikes_per_step: how many spikes one evaluation of silence may span. The default is 1 below 256
        fields, and 8 for every 256 fields beyond that.
    :param ignore_silence: use the uniform-coding filter, whose belief learns from spikes alone.
    :param engine: ``"torch"``, ``"numba"``, or ``"auto"`` for the compiled kernel wherever it applies.
    :param compile_step: let the torch engine run its move through ``torch.compile``.
    """

    def __init__(
        self,
        initial_dist: Distribution,
        dynamics: Dynamics,
        population: Population,
        duration: TensorLike,
        *,
        observation_matrix: TensorLike | None = None,
        observed: TensorLike | None = None,
        control: Signal | None = None,
        gain: Signal | None = None,
        num_components: int = 1,
        restart_rate: TensorLike = 0.0,
        restart_dist: Distribution | None = None,
        period: TensorLike | None = None,
        max_events: int | None = None,
        max_step: float | None = None,
        spikes_per_step: int | None = None,
        ignore_silence: bool = False,
        engine: str = "auto",
        compile_step: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        if engine not in ENGINES:
            raise ValueError(f"engine must be one of {ENGINES}, not {engine!r}")
        if max_step is not None and not float(max_step) > 1e-18:
            raise ValueError(f"max_step must be a positive time, not {max_step}")
        for name, count, least in (("max_events", max_events, 0), ("spikes_per_step", spikes_per_step, 1)):
            if count is not None and not (least <= count < math.inf and count == int(count)):
                raise ValueError(f"{name} must be a whole number of at least {least}, not {count}")
        mixture = Mixture.read(initial_dist, num_components, restart_rate, restart_dist, period)
        start = getattr(initial_dist, "component_distribution", initial_dist)
        device = getattr(getattr(getattr(start, "base_dist", start), "loc", None), "device", None)
        timeline = Timeline(duration, observed, control, gain, device)
        self.initial_dist = initial_dist
        self.max_events = None if max_events is None else int(max_events)
        self.engine = engine
        self._model = Process.assemble(initial_dist, dynamics, population, timeline, observation_matrix, mixture)
        self._options = Options(
            max_step and float(max_step), ignore_silence, spikes_per_step and int(spikes_per_step), compile_step
        )
        super().__init__(self._model.batch_shape, validate_args=validate_args)
        if self._validate_args:
            self._model.validate()
            if not validating():
                dynamics.validate()
                population.validate()

    @property
    def dynamics(self) -> Dynamics:
        """How the state moves."""
        return self._model.dynamics

    @property
    def population(self) -> Population:
        """The sensors."""
        return self._model.population

    @property
    def duration(self) -> Tensor:
        """The length of each trial, in float64."""
        return self._model.timeline.duration

    @property
    def observation_matrix(self) -> Tensor:
        """``H``."""
        return self._model.sensing

    @property
    def event_shape(self) -> torch.Size:
        """The shape of a sample. ``log_prob`` takes any number of rows."""
        return sample_shape_of(self.population, self._model.sensors.mean_count(), self.max_events)

    def _validate_sample(self, value: Tensor) -> None:
        self._read(value)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log marginal likelihood of spikes, differentiable in every parameter.

        Bad spikes raise. Parameters that defeat the filter give NaN and a warning, which NUTS takes as a divergence.
        """
        log_likelihood = self._run(self._read(value), self.duration.new_zeros(0)).log_likelihood
        if not (log_likelihood.is_meta or torch.jit.is_tracing()) and peek(log_likelihood).isnan().any():
            warnings.warn(f"log_prob is NaN: {FAILURE}", RuntimeWarning, stacklevel=2)
        return log_likelihood.to(self._model.mean.dtype)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Spikes ``[*sample_shape, *batch_shape, max_events, columns]``. More spikes than fit raise an error."""
        _, spikes = simulation.simulate(self._model, self.duration.new_zeros(0), self._shape(sample_shape))
        return pad_sample(spikes, self.event_shape[0])

    def simulate(self, times: TensorLike, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Draw the states ``[..., T, n]`` at ``times``, together with the spikes that they cause.

        The spikes have ``max_events`` rows if that was given, and else those of the busiest trial.
        """
        grid = self._times(times)
        states, spikes = simulation.simulate(self._model, grid, self._shape(sample_shape, grid))
        return states, spikes if self.max_events is None else pad_sample(spikes, self.max_events)

    def filter(self, spikes: Tensor) -> MultivariateNormal:
        """The distribution of the state at the end of each trial, given its spikes.

        A mixture is reduced to its moments; :meth:`filter_path` has its components.
        """
        final = self.filter_path(spikes, self.duration[..., None])
        return gaussian(final.mean[..., 0, :], final.covariance[..., 0, :, :])

    def filter_path(self, spikes: Tensor, times: TensorLike) -> PathEstimate:
        """The state at each of the sorted ``times``, given the spikes up to and including that time.

        Times past the duration are forecasts. An :class:`ApproximationWarning` says when one Gaussian has
        plainly failed.
        """
        grid = self._times(times)
        if self._model.mixture:
            return self._mixture_path(self._read(spikes), grid, smooth=False)
        solution = self._finite(self._run(self._read(spikes), grid))
        warn_if_likely_wrong(self._model, grid, solution.cov)
        return self._estimate(grid, *solution)

    def smooth_path(self, spikes: Tensor, times: TensorLike) -> PathEstimate:
        """The state at each of the sorted ``times``, given all the spikes."""
        grid = self._times(times)
        if self._model.mixture:
            return self._mixture_path(self._read(spikes), grid, smooth=True)
        chain, log_likelihood = self._smooth(spikes, grid)
        return self._estimate(grid, *chain.marginals(), log_likelihood)

    def posterior(self, spikes: Tensor, times: TensorLike) -> PathPosterior:
        """The joint distribution of the states ``[T, n]`` at the sorted ``times``, given all the spikes.

        It has ``rsample`` and ``log_prob``, at a cost linear in ``T``.
        """
        chain, _ = self._smooth(spikes, self._times(times))
        return PathPosterior(chain, self._model.mean.dtype)

    def prefix_condition(self, spikes: Tensor, time: TensorLike) -> "PointProcessHMM":
        """The distribution of the rest of the trial, given the ``spikes`` up to ``time``.

        Its clock starts again from 0, so it lasts ``duration - time``. Sample it to forecast spikes.
        """
        cut = read_times(torch.as_tensor(time, dtype=torch.float64)[..., None], self.duration.device, "time")[..., 0]
        require(cut <= self.duration, "time must not lie past the duration")
        past = self._with(self._model.timeline.until(cut), self.initial_dist)
        if not self._model.mixture:
            return self._with(self._model.timeline.after(cut), past.filter(spikes))
        weights, means, covs = past.filter_path(spikes, cut[..., None]).components
        start = MixtureSameFamily(Categorical(weights[..., 0, :]), gaussian(means[..., 0, :, :], covs[..., 0, :, :, :]))
        return self._with(self._model.timeline.after(cut), start)

    def _with(self, timeline: Timeline, initial_dist: Distribution) -> "PointProcessHMM":
        new = copy.copy(self)
        new.initial_dist = initial_dist
        mixture = self._model.mixture and self._model.mixture.starting_from(initial_dist)
        new._model = Process.assemble(
            initial_dist, self.dynamics, self.population, timeline, self.observation_matrix, mixture
        )
        new._batch_shape = broadcast_batch(process=self.batch_shape, time=new._model.batch_shape)
        return new

    def _shape(self, sample_shape: Any, times: Tensor | None = None) -> torch.Size:
        batch = broadcast_batch(process=self.batch_shape, times=() if times is None else times.shape[:-1])
        return torch.Size(sample_shape) + batch

    def _times(self, times: TensorLike) -> Tensor:
        grid = read_times(times, self.duration.device)
        self._shape((), grid)
        return grid

    def _read(self, spikes: Tensor) -> Tensor:
        value = read_spikes(spikes, self.population, self._model.timeline)
        broadcast_batch(spikes=value.shape[:-2], process=self.batch_shape)
        return value

    def _run(self, spikes: Tensor, times: Tensor, *, doubled: bool = False) -> Solution:
        return self._expand(run_filter(self._model, spikes, times, self._options, self.engine, doubled=doubled))

    def _expand(self, solution: Solution) -> Solution:
        log_likelihood = self._broadcast(solution.log_likelihood)
        batch = log_likelihood.shape
        return Solution(solution.mean.expand(*batch, -1, -1), solution.cov.expand(*batch, -1, -1, -1), log_likelihood)

    def _mixture_path(self, spikes: Tensor, times: Tensor, *, smooth: bool) -> PathEstimate:
        run = partial(run_mixture, self._model, spikes, times, self._options, self.engine, smooth=smooth)
        solution = self._finite(self._expand(run()[0]))
        mean, cov, log_likelihood = (part.to(self._model.mean.dtype) for part in solution)
        return MixtureEstimate(times, mean, cov, log_likelihood, partial(_components, run, mean.detach().clone()))

    def _finite(self, solution: Solution) -> Solution:
        require(solution.mean.isfinite().all() & solution.cov.isfinite().all(), FAILURE)
        return solution

    def _smooth(self, spikes: Tensor, times: Tensor) -> tuple[BackwardChain, Tensor]:
        if not times.size(-1):
            raise ValueError("times is empty; give at least one")
        mean, cov, log_likelihood = self._finite(self._run(self._read(spikes), times, doubled=True))
        return backward_chain(mean, cov), log_likelihood

    def _estimate(self, times: Tensor, *parts: Tensor) -> PathEstimate:
        return PathEstimate(times, *(part.to(self._model.mean.dtype) for part in parts))


def _components(run: Callable[..., tuple[Solution, Components | None]], mean: Tensor) -> Components:
    """Run again for the components, which must be those of the ``mean`` that was returned."""
    solution, components = run(keep=True)
    assert components is not None
    require(
        solution.mean.to(mean) == mean,
        "the spikes or parameters were changed in place after this result was made; read its components before that",
    )
    return Components(*(x.to(mean).expand(*mean.shape[:-1], *x.shape[-d:]) for d, x in enumerate(components, 1)))


def gaussian(mean: Tensor, cov: Tensor) -> MultivariateNormal:
    """A ``MultivariateNormal``, even where a state without noise has collapsed to within rounding of a point."""
    info = torch.finfo(cov.dtype)
    floor = (cov.diagonal(dim1=-2, dim2=-1).detach() * info.eps + info.tiny).sqrt()
    scale = root(cov)
    return MultivariateNormal(mean, scale_tril=torch.where(scale == 0, floor[..., None] * eye_like(cov), scale))
