"""The distribution of spikes, with the hidden path integrated out."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import Categorical, MixtureSameFamily, MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution

from ..engines.diagnostics import warn_if_likely_wrong
from ..engines.estimate import PathEstimate
from ..engines.filtering import Run, run_filter
from ..engines.lowering import Options
from ..model import simulation
from ..model.confinement import Confinement
from ..model.dynamics import Dynamics
from ..model.population import Population
from ..model.prior import Prior
from ..model.process import Process
from ..model.spikes import pad_sample, sample_shape_of
from ..model.timeline import Signal, Timeline, read_times
from ..ops.arguments import TensorLike, broadcast_batch, require, validating
from ..ops.linalg import positive_root
from .binned import BinnedHMM
from .paths import Expandable, PathPosterior


class PointProcessHMM(Expandable):
    """The distribution of the spikes of a population that senses a hidden, moving state.

    The generative story is::

        x(0) ~ initial_dist
        x(t) follows dynamics, for t in [0, duration]
        sensor i fires at the rate gain(t) * neuron_gain_i(t) * tuning_i(observation_matrix @ x(t)) + history_i(t)

    The path is integrated out by the assumed-density filter of Harel, Meir and Opper, which is exact for a
    :class:`UniformPopulation` under linear dynamics. A value is a float64 tensor ``[..., events, columns]`` with any
    number of rows; see :func:`pack_spikes`. Leading dimensions of all arguments broadcast. Times are in seconds from
    the start of the trial.

    :param initial_dist: a ``MultivariateNormal`` or ``Normal(...).to_event(1)`` over the ``n`` coordinates,
        or a ``MixtureSameFamily`` of either. Its device is where the filter runs.
    :param dynamics: :class:`LinearDynamics`, :class:`NonlinearDynamics` or :class:`SwitchingDynamics`.
    :param population: the sensors, of ``m`` dimensions.
    :param duration: ``[...]``, the length of each trial, in seconds.
    :param observation_matrix: ``H``, ``[..., m, n]``; by default the identity.
    :param observed: ``[..., intervals, 2]``, the stretches that were recorded. Elsewhere silence says
        nothing. Pad with ``inf``.
    :param control: ``(times [..., K], values [..., K, p])``, the input ``u`` of the dynamics. Each value
        holds from its time until the next, and the first time is 0.
    :param gain: ``(times [..., K], values [..., K])``, a known factor on every rate, held likewise.
    :param neuron_gain: ``(times [..., K], values [..., K, N])``, such a factor for each source, as from theta phase.
    :param confinement: a :class:`Confinement`, the evidence that the state stays in an arena.
    :param num_components: how many Gaussians the belief may hold in each regime; 1 is the paper's filter.
        See :doc:`/explanation/mixture`.
    :param restart_rate: ``[...]``, the times a second that the state jumps to a fresh draw from ``restart_dist``.
    :param restart_dist: of the same kinds as ``initial_dist``, which is the default.
    :param period: ``[n]``, the period of each coordinate in its units, or 0 for an ordinary one. Fields act through
        their nearest image, and means come back in ``[0, period)``.
    :param max_events: the rows of a sample. By default there is room for the highest rates and for bursts, which
        gives samples of different shapes if the rates are themselves random.
    :param max_step: a bound in seconds on the steps of the integration, which otherwise follow the pace of the model.
    :param spikes_per_step: how many spikes one evaluation of silence may span; more is faster and coarser. The
        default is 1 below 256 fields, and beyond that follows the filter's running estimate of its error. With
        :class:`LogLinearNeurons`, any number above 1 counts spikes in steps, the default from 4 dimensions up.
    :param ignore_silence: use the uniform-coding filter, whose belief learns from spikes alone.
    :param engine: ``"torch"``, ``"numba"``, or ``"auto"`` for the compiled kernel wherever it applies.
    :param compile_step: let the torch engine run its move through ``torch.compile``.

    Eleven place cells on a track of 100 cm, in three trials of 2 s:

    >>> start = dist.Normal(torch.tensor([50.0]), 15.0).to_event(1)
    >>> cells = ppadf.Neurons(20.0, 10.0**2, torch.linspace(0, 100, 11)[:, None])
    >>> process = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 20.0, mean=50.0), cells, 2.0)
    >>> times = torch.linspace(0, 2, 101)
    >>> states, spikes = process.simulate(times, (3,))
    >>> estimate = process.filter_path(spikes, times)
    >>> estimate.mean.shape, process.log_prob(spikes).shape
    (torch.Size([3, 101, 1]), torch.Size([3]))
    >>> bool((estimate.mean - states).abs().median() < 6)  # cm
    True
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
        neuron_gain: Signal | None = None,
        confinement: Confinement | None = None,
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
        self.options = Options(
            num_components, max_step, spikes_per_step, ignore_silence, engine, compile_step
        ).checked()
        if max_events is not None and not (0 <= max_events < math.inf and max_events == int(max_events)):
            raise ValueError(f"max_events must be a whole number of at least 0, not {max_events}")
        self.initial_dist, self.max_events = initial_dist, None if max_events is None else int(max_events)
        others = population, observation_matrix, confinement
        prior = Prior.read(initial_dist, dynamics, restart_rate, restart_dist, period, *others)
        timeline = Timeline(duration, observed, control, gain, prior.like.device, neuron_gain=neuron_gain)
        self.model = Process.assemble(prior, population, timeline, observation_matrix, confinement)
        super().__init__(self.model.batch_shape, validate_args=validate_args)
        if self._validate_args:
            self.model.validate()
            if not validating():
                dynamics.validate()
                population.validate()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PointProcessHMM":
        new = super().expand(batch_shape)
        new.model = replace(self.model, batch_shape=new.batch_shape)
        return new

    @property
    def engine(self) -> str:
        """The engine that was asked for."""
        return self.options.engine

    @engine.setter
    def engine(self, engine: str) -> None:
        self.options = self.options._replace(engine=engine).checked()

    @property
    def dynamics(self) -> Dynamics:
        """How the state moves."""
        return self.model.prior.dynamics

    @property
    def population(self) -> Population:
        """The sensors."""
        return self.model.population

    @property
    def confinement(self) -> Confinement | None:
        """The arena, if there is one."""
        return self.model.confinement

    @property
    def duration(self) -> Tensor:
        """The length ``[...]`` of each trial, in seconds and in float64."""
        return self.model.timeline.duration

    @property
    def observation_matrix(self) -> Tensor:
        """``H``, ``[..., m, n]``, which maps the state to what the population senses."""
        return self.model.sensing

    @property
    def event_shape(self) -> torch.Size:
        """The shape of a sample. ``log_prob`` takes any number of rows."""
        model = self.model
        return sample_shape_of(self.population, model.sensors.mean_count(), self.max_events, model.excitation)

    def _validate_sample(self, value: Tensor) -> None:
        self.model.read_spikes(value)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log marginal likelihood ``[...]`` of spikes ``[..., events, columns]``, in nats.

        It is differentiable in every parameter. With a :class:`Confinement`, it is that of the spikes and of every
        check together. Bad spikes raise. Parameters that defeat the filter give NaN, which NUTS takes as a divergence,
        and a warning that says why.

        A neuron that fires 5 spikes a second, whatever the state, is silent for 2 s with the probability ``exp(-10)``:

        >>> start, cell = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.Neurons(0.0, 1.0, 0.0, background=5.0)
        >>> ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 1.0), cell, 2.0).log_prob(torch.zeros(0, 2))
        tensor(-10.)
        """
        return run_filter(
            self.model, self.model.read_spikes(value), self.duration.new_zeros(0), self.options
        ).log_prob()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Spikes ``[*sample_shape, *batch_shape, max_events, columns]``. More spikes than fit raise an error."""
        shape = torch.Size(sample_shape) + self.batch_shape
        return pad_sample(simulation.simulate(self.model, self.duration.new_zeros(0), shape)[1], self.event_shape[0])

    def simulate(self, times: TensorLike, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Draw the states ``[..., T, n]`` at ``times [..., T]``, with their spikes ``[..., events, columns]``.

        The spikes have ``max_events`` rows if that was given, and else those of the busiest trial. Like
        :meth:`sample`, this ignores a :class:`Confinement`: the path may leave the arena.
        """
        states, _, spikes = self.simulate_with_regimes(times, sample_shape)
        return states, spikes

    def simulate_with_regimes(self, times: TensorLike, sample_shape: Any = ()) -> tuple[Tensor, Tensor, Tensor]:
        """As :meth:`simulate`, but the states, the regimes ``[..., T]`` at those times, and the spikes.

        Without :class:`SwitchingDynamics` the regime is always 0.
        """
        grid = self.model.read_times(times)
        shape = torch.Size(sample_shape) + self.model.shape_with(grid)
        states, regimes, spikes = simulation.simulate_with_regimes(self.model, grid, shape)
        return states, regimes, spikes if self.max_events is None else pad_sample(spikes, self.max_events)

    def filter(self, spikes: Tensor) -> MultivariateNormal:
        """The distribution of the state ``[n]`` at the end of each trial, given its spikes ``[..., events, columns]``.

        A mixture is reduced to its moments; :meth:`filter_path` has its components.
        """
        final = self.filter_path(spikes, self.duration[..., None])
        return gaussian(final.mean[..., 0, :], final.covariance[..., 0, :, :])

    def filter_path(self, spikes: Tensor, times: TensorLike) -> PathEstimate:
        """The state at each of the ``times``, given the spikes up to and including that time.

        Times past the duration are forecasts. An :class:`ApproximationWarning` says when one Gaussian has
        plainly failed.

        :param spikes: ``[..., events, columns]``.
        :param times: ``[..., T]``, sorted, in seconds.
        :return: a :class:`PathEstimate`.

        The state stands still. At 0.5 s a sensor centred at 2 fires, whose field is as wide as the prior. That moves
        the mean half way, and halves the variance:

        >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
        >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 1.0)
        >>> spikes = torch.tensor([[0.5, 0.0, 2.0]])  # time, source, centre
        >>> estimate = process.filter_path(spikes, [0.25, 0.75])
        >>> estimate.mean.flatten(), estimate.covariance.flatten()
        (tensor([0., 1.]), tensor([1.0000, 0.5000]))
        >>> process.smooth_path(spikes, [0.25, 0.75]).mean.flatten()  # the spike also tells of the time before it
        tensor([1., 1.])
        """
        return self._warned(self._run(spikes, times))

    def smooth_path(self, spikes: Tensor, times: TensorLike) -> PathEstimate:
        """The state at each of the ``times``, given all the spikes. Shapes and an example are at :meth:`filter_path`.

        With several Gaussians, the smoother works back from each of the ``times`` to the one before. So with regimes,
        space them far closer than the mean stay in a regime.
        """
        return self._run(spikes, times, smoothing=True).smoothed()

    def posterior(self, spikes: Tensor, times: TensorLike) -> PathPosterior:
        """The joint distribution of the states ``[T, n]`` at the sorted ``times``, given all the spikes.

        It has ``sample`` and ``log_prob``, at a cost linear in ``T``, and with one Gaussian ``rsample``. Its ``mean``
        and ``variance`` are ``[..., T, n]``, and ``sample_with_regimes`` also gives each path's regimes ``[..., T]``.
        The arguments are those of :meth:`filter_path`.

        >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
        >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(10.0, 0.25), 1.0)
        >>> process.posterior(process.sample(), torch.linspace(0, 1, 11)).sample((100,)).shape
        torch.Size([100, 11, 1])
        """
        return PathPosterior(self._run(spikes, times, smoothing=True))

    def binned(self, bin_width: float) -> BinnedHMM:
        """The :class:`.BinnedHMM` of counts ``[bins, N]`` in bins of so many seconds, for :class:`LogLinearNeurons`."""
        return BinnedHMM(self.model, self.options, bin_width)

    def prefix_condition(self, spikes: Tensor, time: TensorLike) -> "PointProcessHMM":
        """The distribution of the rest of the trial, given the ``spikes`` up to ``time [...]``, in seconds.

        Its clock starts again from 0, so it lasts ``duration - time``. Sample it to forecast spikes.

        >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
        >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 3.0)
        >>> rest = process.prefix_condition(torch.tensor([[0.5, 0.0, 2.0]]), 1.0)
        >>> float(rest.duration), rest.initial_dist.mean
        (2.0, tensor([1.]))
        """
        cut = read_times(torch.as_tensor(time, dtype=torch.float64)[..., None], self.duration.device, "time")[..., 0]
        require(cut <= self.duration, "time must not lie past the duration")
        new, prefix = copy.copy(self), self.model.during(self.model.timeline.until(cut))
        run = run_filter(prefix, spikes := prefix.read_spikes(spikes), cut[..., None], self.options)
        weights, means, covs = self._warned(run).components
        new.initial_dist = gaussian(means[..., 0, 0, :], covs[..., 0, 0, :, :])
        if weights.size(-1) > 1 or not self.model.prior.is_gaussian or self.model.prior.period is not None:
            parts = gaussian(means[..., 0, :, :], covs[..., 0, :, :, :])
            new.initial_dist = MixtureSameFamily(Categorical(weights[..., 0, :]), parts)
        new.model = self.model.after(cut, spikes, run.origin(0))
        return new.expand(broadcast_batch(process=self.batch_shape, time=new.model.batch_shape))

    def _warned(self, run: Run) -> PathEstimate:
        estimate = run.filtered()
        if self.options.num_components == 1:
            warn_if_likely_wrong(self.model, estimate.times, estimate.covariance)
        return estimate

    def _run(self, spikes: Tensor, times: TensorLike, *, smoothing: bool = False) -> Run:
        grid = self.model.read_times(times)
        return run_filter(self.model, self.model.read_spikes(spikes), grid, self.options, smoothing=smoothing)


def gaussian(mean: Tensor, cov: Tensor) -> MultivariateNormal:
    """A ``MultivariateNormal``, even where a state without noise has collapsed to within rounding of a point."""
    return MultivariateNormal(mean, scale_tril=positive_root(cov))
