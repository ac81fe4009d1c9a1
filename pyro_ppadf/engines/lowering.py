"""From a model and its spikes to a problem of plain tensors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.confinement import Confinement
from ..model.dynamics import LinearDynamics, NonlinearDynamics
from ..model.geometry import sensed_period
from ..model.history import Excitation, Fired
from ..model.log_linear import LogLinearNeurons
from ..model.population import Population
from ..model.process import Process
from ..model.spikes import lead, split_spikes
from ..model.switching import SwitchingDynamics
from ..model.table import Field, FieldTable
from ..model.timeline import Timeline
from ..ops.linalg import concatenate, inner, matmul, matvec, outer, sandwich, symmetric, take
from ..ops.memo import remembered
from .problem import CROSSING, LOOSEST, NEGLIGIBLE, RESTART_CHANCE, SWITCH_CHANCE, Controls, Plan, Problem

ENGINES = ("auto", "torch", "numba")
MOST_COMPONENTS = 64

MANY_FIELDS = 256
"""From this many fields up, silence costs so much more than a spike that steps span spikes by default."""

MOST_SPANNED = 256.0

COUNTED_FROM = 4
"""From so many dimensions up, the spikes of log-linear cells are counted in steps by default."""

_ORDERS = 3  # a step foresees the sensed state's velocity, acceleration and jerk


class Options(NamedTuple):
    """A user's choices about the algorithm. See :class:`~pyro_ppadf.PointProcessHMM`."""

    num_components: int = 1
    max_step: float | None = None
    spikes_per_step: int | None = None
    ignore_silence: bool = False
    engine: str = "auto"
    compile_step: bool = False
    bin_width: float = 0.0

    def checked(self) -> "Options":
        """The same as plain numbers, or an error."""
        slots, step, span = self[:3]
        if self.engine not in ENGINES:
            raise ValueError(f"engine must be one of {ENGINES}, not {self.engine!r}")
        if not (1 <= slots <= MOST_COMPONENTS and slots == int(slots)):
            raise ValueError(f"num_components must be a whole number from 1 to {MOST_COMPONENTS}, not {slots}")
        if step is not None and not float(step) > 1e-18:
            raise ValueError(f"max_step must be a positive time, not {step}")
        if span is not None and not (1 <= span < math.inf and span == int(span)):
            raise ValueError(f"spikes_per_step must be a whole number of at least 1, not {span}")
        return Options(int(slots), step and float(step), span and int(span), *self[3:])


def choose_engine(engine: str, process: Process, table: FieldTable) -> str:
    """Resolve ``"auto"``, and refuse the kernel for a model that it cannot run."""
    obstacle = None
    if isinstance(process.prior.dynamics, NonlinearDynamics) or table.curves:
        obstacle = "nonlinear dynamics or a custom population"
        if torch.jit.is_tracing():
            raise ValueError(f"a model with {obstacle} cannot be traced; turn jit_compile off")
    elif not process.sensing.is_cpu:
        obstacle = f"tensors on {process.sensing.device}"
    if obstacle and engine == "numba":
        raise ValueError(f'engine="numba" cannot run {obstacle}; use engine="auto"')
    return "torch" if obstacle or engine == "torch" else "numba"


def obstacle_to_counting(process: Process, options: Options) -> str | None:
    """What keeps the filter from counting spikes in steps, if anything does."""
    prior = process.prior
    obstacles = {
        "a population other than LogLinearNeurons": not isinstance(process.population, LogLinearNeurons),
        "dynamics other than LinearDynamics": not isinstance(prior.dynamics, LinearDynamics),
        "a mixture or restarts": options.num_components > 1 or not prior.is_gaussian,
        "a spike history": process.excitation is not None,
        "a confinement": process.confinement is not None,
        "a period": prior.period is not None,
        "ignore_silence": options.ignore_silence,
    }
    return next((name for name, present in obstacles.items() if present), None)


def is_counted(process: Process, options: Options) -> bool:
    """Whether it does count them."""
    span = options.spikes_per_step
    wanted = options.bin_width or (process.dim >= COUNTED_FROM if span is None else span > 1)
    return bool(wanted) and not obstacle_to_counting(process, options)


def read_table(process: Process, engine: str) -> tuple[FieldTable, str]:
    """The table of all that the filter hears, in the precision of the engine that will run, and that engine."""
    table = _own_table(process.population)
    engine = choose_engine(engine, process, table)
    if engine == "torch" or not table.fields.is_cpu:
        table = table.to(process.sensing.double() if engine == "numba" else process.sensing)
    return process.table(table), engine


@remembered
def _own_table(population: Population) -> FieldTable:
    table = population.table()
    return table.to(table.fields.double())


_stops = remembered(Timeline.stops)


def lower(process: Process, table: FieldTable, spikes: Tensor, times: Tensor, options: Options) -> tuple[Problem, Plan]:
    """State the filtering problem in the type of ``table``."""
    like, prior, timeline, n = table.background, process.prior, process.timeline, process.dim
    sensing, dynamics, start = process.sensing.to(like), prior.dynamics, prior.start.components(like)
    nonlinear, regimes = dynamics if isinstance(dynamics, NonlinearDynamics) else None, dynamics.num_regimes
    drift, noise_cov = like.new_zeros(2, 1, n, n) if nonlinear else dynamics.regime_matrices(like)
    horizon = times[..., -1:].maximum(timeline.duration[..., None]) if times.size(-1) else times
    stops, circles = _stops(timeline, horizon), sensed_period(sensing, prior.period)
    source_gain, regime_gain, top_gain = _source_gains(process, table, stops.neuron_gain)
    counted = is_counted(process, options)
    if counted:  # its steps have a rule of their own
        metric, pace, laxity = like.new_zeros(sensing.size(-2), sensing.size(-2)), *like.new_zeros(2)
    else:
        metric, pace, laxity = _dynamics_pace(table, drift, noise_cov, sensing)
    least_pace = 0.0 if options.max_step is None else options.max_step**-2
    idle_pace = like.new_full((), nonlinear.step**-2 if nonlinear else 0.0)
    for curves in table.curves:  # their widths are unknown, so take a few steps per spike
        busy = 4 * curves.rate(matvec(sensing, start.means[..., 0, :])).sum(-1)
        idle_pace = idle_pace + busy**2 + _turning(drift).amax(-1) / (2 * CROSSING**2)
    restart, rate = (like.new_zeros(0), like.new_zeros(0, n), like.new_zeros(0, n, n)), like.new_zeros(regimes)
    if prior.restarts is not None:
        restart, rate = prior.restarts.origin.components(like), prior.restarts.rate.to(like)
    switch_rate = dynamics.switch_rate.to(like) if isinstance(dynamics, SwitchingDynamics) else like.new_zeros(1, 1)
    if prior.restarts is not None or regimes > 1:
        chance = RESTART_CHANCE if regimes == 1 else SWITCH_CHANCE * min(options.spikes_per_step or 1, LOOSEST)
        jumps = (rate + switch_rate.sum(-1)).amax(-1) / chance
        idle_pace = idle_pace.maximum((jumps**2).clamp(min=least_pace) * (jumps != 0))
    foresight = [sensing[..., None, None, :, :].expand(*sensing.shape[:-2], regimes, 1, -1, -1)]
    for order in range(2, min(n, _ORDERS) + 1 if not counted else 0):
        foresight.append(matmul(foresight[-1], drift[..., None, :, :]) / order)
    forcing = dynamics.regime_forcing(stops.control, like)
    if options.bin_width or (not timeline.is_scaled and process.excitation is None and process.confinement is None):
        events, spike_gain, spike_floor = spikes, *[like.new_zeros(0)] * 2
    else:
        parts = timeline, process.excitation, process.confinement, process.population.num_sources
        events, spike_gain, spike_floor = _events(spikes, *parts)
    problem = Problem(
        start.weights,
        start.means.expand(*process.batch_shape, -1, -1),
        start.covariances,
        *restart,
        restart_rate=rate,
        switch_rate=switch_rate,
        drift=drift,
        noise_cov=noise_cov,
        sensing=sensing,
        sensed_period=like.new_zeros(sensing.size(-2)) if circles is None else circles,
        metric=metric,
        foresight=concatenate(foresight, -3),
        pace=pace,
        laxity=laxity if top_gain is None else laxity / top_gain,
        idle_pace=idle_pace,
        fields=table.fields,
        intervals=table.intervals,
        spike_fields=table.spike_fields,
        gain=stops.gain.to(like),
        forcing=forcing.expand(*forcing.shape[:-3], stops.time.size(-1), regimes, n),
        source_gain=source_gain,
        regime_gain=regime_gain,
        spike_gain=spike_gain.to(like),
        spike_floor=spike_floor.to(like),
        period=like.new_zeros(n) if prior.period is None else prior.period.to(like),
        edges=stops.time,
        times=times,
        spikes=events,
        members=table.members,
        marked=table.marked,
        owners=torch.cat([table.field_owner, table.interval_owner]),
    )
    many = counted or (regimes == 1 and int(table.fields.size(-2)) >= MANY_FIELDS)
    adaptive = options.spikes_per_step is None and many
    controls = Controls(
        slots=options.num_components,
        span=MOST_SPANNED if adaptive else float(options.spikes_per_step or 1),
        adaptive=adaptive,
        least_pace=least_pace,
        heed=0.0 if options.ignore_silence else 1.0,
        allowance=2.0**20 if options.max_step is None else 2.0**30,
        circular=prior.period is not None,
    )
    mixed = options.num_components > 1 or not prior.is_gaussian
    return problem, Plan(controls, mixed, nonlinear, table.curves, options.compile_step, counted, options.bin_width)


def _source_gains(process: Process, table: FieldTable, timed: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """The ``source_gain`` and ``regime_gain`` of a ``Problem``, and a bound of at least 1 on their product."""
    like, regimes, own = table.background, process.prior.dynamics.num_regimes, process.regime_gain
    if timed is None and own is None:
        return like.new_zeros(0, 0), like.new_zeros(regimes, 0), None
    sources = process.population.num_sources
    parts = (
        like.new_ones(0, sources) if timed is None else timed,
        like.new_ones(regimes, sources) if own is None else own,
    )
    timed, own = (pad(part.to(like), (0, len(table.marked) - sources), value=1.0) for part in parts)
    highest = [pad(part, (0, 0, 0, 1), value=1.0).amax((-2, -1)) for part in (timed, own)]
    return timed, own, highest[0] * highest[1]


@remembered
def _events(
    spikes: Tensor, timeline: Timeline, excitation: Excitation | None, confinement: Confinement | None, sources: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The spikes with any checks of a confinement among them, and their ``spike_gain`` and ``spike_floor``."""
    gain = floor = spikes.new_zeros(0)
    if scaled := timeline.is_scaled:
        gain = timeline.source_gain_at(*Fired.of(spikes)[1:])
    if excitation is not None:
        floor = excitation.rate_at(Fired.of(spikes))
    if confinement is None:
        return spikes, gain, floor
    times = confinement.times(timeline)
    checks = pad(pad(times[..., None], (0, 1), value=sources), (0, spikes.size(-1) - 2))
    events, ahead = concatenate([checks, spikes], -2), (times.size(-1), 0)  # a check comes before a tied spike
    order = events[..., 0].argsort(dim=-1, stable=True)
    return (
        take(events, order, 1),
        take(pad(gain, ahead, value=1.0), order) if scaled else gain,
        take(pad(floor, ahead), order) if excitation is not None else floor,
    )


def known_terms(process: Process, table: FieldTable, problem: Problem, spikes: Tensor) -> Tensor:
    """The terms of the log likelihood that no belief enters: the background, the marks and the history."""
    total = _background_term(table.background, problem.gain, problem.edges)
    if process.population.continuous:
        real, _, source, mark = split_spikes(spikes, table.marked, process.population.dim)
        rank = len(process.batch_shape)
        marks = process.population.log_mark_density(lead(source, 0, rank), lead(mark, 1, rank))
        total = total + torch.where(lead(real, 0, rank), marks, 0.0).sum(0)
    if process.excitation is not None:
        total = total - process.excitation.expected_count(Fired.of(spikes), process.timeline)
    return total


@remembered
def _background_term(background: Tensor, gain: Tensor, edges: Tensor) -> Tensor:
    return -background.sum(-1) * (gain * edges.diff(prepend=torch.zeros_like(edges[..., :1]))).sum(-1)


def _turning(drift: Tensor) -> Tensor:
    """The square of the rate at which a drift turns and shrinks the state."""
    return drift.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + inner(drift, drift.mT).abs()


def _dynamics_pace(table: FieldTable, drift: Tensor, noise_cov: Tensor, sensing: Tensor) -> tuple[Tensor, ...]:
    """How fast the dynamics change what silence says: the ``metric``, ``pace`` and ``laxity`` of a ``Problem``.

    They are smooth in the parameters and free of units. They measure motion in tuning widths: that of
    the noise, of the noise once integrated by the drift, and of the drift's own turning and shrinking.
    The fastest regime counts.
    """
    metric, lifted, patience = _tuning_widths(table.fields, table.intervals, sensing)
    carried, turning = _drift_terms(lifted, drift)
    smoothed = inner(carried, noise_cov).abs() + torch.finfo(drift.dtype).tiny ** 0.25
    squared = (inner(lifted, noise_cov).square() + smoothed.pow(2 / 3) + turning).amax(-1)
    return metric, squared / CROSSING**2, squared.sqrt() * patience


@remembered
def _drift_terms(lifted: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    return sandwich(drift.mT, lifted), _turning(drift) / 2


@remembered
def _tuning_widths(fields: Tensor, intervals: Tensor, sensing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``metric``, the same for the state in each regime, and the ``laxity`` at a speed of 1."""
    field = Field.unpack(fields, sensing.size(-2))
    height, sharpness = field.height, field.precision + outer(field.slope, field.slope)
    if intervals.size(-2):
        plateau, variance, low, high = intervals.unbind(-1)
        height = concatenate([height, plateau * (1 + 6 * variance / (high - low) ** 2).rsqrt()], -1)
        sharpness = concatenate([sharpness, 1 / variance[..., None, None]], -3)
    total, tiny = height.sum(-1), torch.finfo(height.dtype).tiny ** 0.25
    # A field counts by its height times its sharpness, so that many broad ones do not hide a narrow one.
    vote = height[..., None] * sharpness.diagonal(dim1=-2, dim2=-1)
    vote = (vote / (vote.sum(-2, keepdim=True) + tiny)).sum(-1)
    metric = symmetric((vote[..., None, None] * sharpness).sum(-3)) / (vote.sum(-1) + tiny)[..., None, None]
    return metric, sandwich(sensing.mT, metric)[..., None, :, :], NEGLIGIBLE / (CROSSING * total + tiny)
