"""The spike tensor: ``[..., events, columns]`` in float64, sorted by time and padded with time = +inf.

Column 0 is the time and column 1 the source. If the population has a continuous part, ``m`` more
columns hold the tuning centre of the sensor that fired.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_data, broadcast_batch, peek, require
from ..ops.linalg import pick, take
from ..ops.memo import remembered
from .history import Excitation, Fired
from .population import Population
from .timeline import Timeline, count_before

MAX_SPIKES = 2e8
"""The most rows, padding included, that one simulation returns."""

UNBOUNDED_ROWS = 4096
"""The default ``max_events`` where the rates have no known bound."""

_SURPRISE = math.log(1e12)  # of a sample that overflows the default rows
_BURSTIEST = 0.95  # the default rows allow for weights that sum to this; nearer 1 they would grow without bound


def pack_spikes(trials: Any, *, max_events: int | None = None, start: float = 0.0) -> Tensor:
    """Build the tensor of spikes that a model observes, from each unit's spike times.

    It is float64, with a row for each spike: its time in seconds, and its source, which is the neuron's number from 0.
    A continuous population adds ``m`` columns, for the tuning centre of the sensor that fired. Rows are sorted by time,
    and nothing is dropped. One trial gives ``[events, columns]``. It may be

    - a table ``[events, columns]`` as a tensor or an array;
    - a list with one array of times per unit;
    - a mapping from unit to times, such as a pynapple ``TsGroup``. Whole-number keys of a plain
      dictionary are the sources; otherwise units are numbered in the order of the keys.

    A list of trials gives ``[trials, events, columns]``, padded with rows whose time is ``inf``. Nested plain lists of
    numbers are read as times per unit, so pass a table as a tensor or an array.

    :param max_events: the number of rows, by default that of the longest trial.
    :param start: the time in seconds at which the trials begin, which is subtracted.

    >>> ppadf.pack_spikes({0: [0.5], 1: [0.25, 0.75]}).tolist()
    [[0.25, 1.0], [0.5, 0.0], [0.75, 1.0]]
    >>> ppadf.pack_spikes([{0: [0.5], 1: [0.25]}, {1: [0.75]}]).tolist()
    [[[0.25, 1.0], [0.5, 0.0]], [[0.75, 1.0], [inf, 0.0]]]
    """
    if _is_one_trial(trials):
        return _pad([_table(trials, start)], max_events)[0]
    return _pad([_table(trial, start) for trial in trials], max_events)


def unpack_spikes(spikes: Tensor, *, num_units: int | None = None, as_pynapple: bool = False) -> Any:
    """Undo :func:`.pack_spikes`: a table without padding for one trial, and nested lists of tables for a batch.

    :param spikes: ``[..., events, columns]``, with times in seconds.
    :param num_units: give each trial as a list with this many tensors of times instead.
    :param as_pynapple: give each trial as a pynapple ``TsGroup``.

    >>> packed = ppadf.pack_spikes({0: [0.5], 1: [0.25, 0.75]}, max_events=10)
    >>> ppadf.unpack_spikes(packed).shape
    torch.Size([3, 2])
    >>> [times.tolist() for times in ppadf.unpack_spikes(packed, num_units=3)]
    [[0.5], [0.25, 0.75], []]
    """
    if spikes.dim() < 2 or spikes.size(-1) < 2:
        raise ValueError(f"spikes must have shape [..., events, columns], not {list(spikes.shape)}")
    if spikes.dim() > 2:
        return [unpack_spikes(trial, num_units=num_units, as_pynapple=as_pynapple) for trial in spikes]
    rows = spikes[spikes[:, 0] != torch.inf]
    if num_units is None and not as_pynapple:
        return rows
    needed = int(rows[:, 1].max()) + 1 if len(rows) else 0
    if num_units is not None and num_units < needed:
        raise ValueError(f"num_units is {num_units}, but spikes holds source {needed - 1}")
    units = [rows[rows[:, 1] == unit, 0] for unit in range(num_units or needed)]
    return _group(units, rows) if as_pynapple else units


def _group(units: list[Tensor], rows: Tensor) -> Any:
    try:
        import pynapple
    except ImportError as error:
        raise ImportError("as_pynapple needs pynapple: pip install pynapple") from error
    support = pynapple.IntervalSet(0.0, (float(rows[:, 0].max()) if len(rows) else 0.0) + 1e-6)
    times = {unit: pynapple.Ts(t.cpu().numpy(), time_support=support) for unit, t in enumerate(units)}
    return pynapple.TsGroup(times, time_support=support)


def _is_one_trial(data: Any) -> bool:
    """A list is one trial if it holds a flat run of times for each unit."""
    if isinstance(data, Mapping | Tensor | np.ndarray):
        return isinstance(data, Mapping) or data.ndim < 3
    if not isinstance(data, Sequence) or not data:
        raise ValueError("trials must be a table, a mapping from unit to times, or a list that is not empty")
    return all(map(_is_flat, data))


def _is_flat(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return all(np.ndim(value) == 0 for value in data)
    return not isinstance(data, Mapping) and getattr(data, "ndim", 1) == 1


def _looks_like_rows(trial: Any) -> bool:
    if not isinstance(trial, list | tuple) or not all(isinstance(row, list | tuple) for row in trial):
        return False
    return len({len(row) for row in trial}) == 1 and all(len(row) > 1 and row[1] == np.floor(row[1]) for row in trial)


def _table(trial: Any, start: float) -> Tensor:
    if isinstance(trial, Tensor | np.ndarray):
        rows = as_data("trials", trial)
        if not rows.numel() and rows.dim() < 2:
            rows = rows.reshape(0, 2)
        if rows.dim() != 2 or rows.size(1) < 2:
            raise ValueError(f"trials: a table must have shape [events, columns], not {list(rows.shape)}")
    else:
        if _looks_like_rows(trial):
            raise ValueError(
                "trials: these nested lists could be rows of [time, source], or each unit's times; "
                "pass rows as one tensor or array, and times as one array for each unit"
            )
        numbered = isinstance(trial, dict) and all(isinstance(key, int | np.integer) for key in trial)
        units = trial.items() if numbered else enumerate(trial.values() if isinstance(trial, Mapping) else trial)
        parts = [torch.empty(0, 2, dtype=torch.float64)]
        for unit, train in units:
            seconds = train.t if isinstance(getattr(train, "t", None), np.ndarray) else train
            times = as_data("trials", seconds).cpu()
            if times.dim() != 1:
                raise ValueError(f"trials: unit {unit} must be a flat list of times, not shape {list(times.shape)}")
            parts.append(torch.stack([times, torch.full_like(times, unit)], -1))
        rows = torch.cat(parts)
    require(~rows[:, 0].isnan(), "trials holds a spike time that is NaN; remove it")
    rows = rows[rows[:, 0].argsort(stable=True)]
    rows[:, 0] -= start
    return rows[rows[:, 0] != torch.inf]


def _pad(tables: list[Tensor], max_events: int | None) -> Tensor:
    widths = {table.size(1) for table in tables if len(table)} or {max(table.size(1) for table in tables)}
    if len(widths) > 1:
        raise ValueError(f"trials differ in their number of columns: {sorted(widths)}")
    longest = max(map(len, tables))
    if max_events is not None and longest > max_events:
        raise ValueError(f"a trial has {longest} spikes, more than max_events={max_events}; raise max_events")
    packed = tables[0].new_zeros(len(tables), longest if max_events is None else max_events, widths.pop())
    packed[..., 0] = torch.inf
    for row, table in zip(packed, tables, strict=True):
        if len(table):
            row[: len(table)] = table
    return packed


def num_columns(population: Population) -> int:
    """The number of columns in this population's spikes."""
    return 2 + population.dim * population.continuous


def sample_shape_of(
    population: Population, mean_count: Tensor, max_events: int | None, excitation: Excitation | None = None
) -> torch.Size:
    """The rows and columns of a sample. By default the rows overflow less than once in 1e12 trials.

    :param mean_count: a bound on the mean number of spikes, before any bursts.
    """
    if max_events is None:
        mean, offspring = _top(mean_count), 0.0
        if excitation is not None:
            mean, offspring = mean + _top(excitation.pending.sum((-2, -1))), _top(excitation.weights.sum(-1))
        max_events = math.ceil(_room(mean, offspring)) if mean < MAX_SPIKES else UNBOUNDED_ROWS
    return torch.Size([max_events, num_columns(population)])


def _top(values: Tensor) -> float:
    return float(peek(values).max()) if values.numel() else 0.0


def _room(mean: float, offspring: float) -> float:
    """Chernoff's bound on the spikes of a Poisson number of bursts, in which each spike has so many ``offspring``.

    The generating function ``g = E exp(theta size)`` of a burst solves ``log g = theta + offspring (g - 1)``.
    """
    plain = mean + 8 * math.sqrt(mean) + 16
    if not offspring > 0:
        return plain
    ratio = min(offspring, _BURSTIEST)
    excess = np.geomspace(1e-5, min(1 / ratio - 1, 100.0), 64)  # g - 1
    return max(plain, float(((mean * excess + _SURPRISE) / (np.log1p(excess) - ratio * excess)).min()))


def compact(spikes: Tensor) -> Tensor:
    """Sort ``[..., events, columns]`` by time, and cut off the padding that no trial needs."""
    time, order = spikes[..., 0].sort(dim=-1, stable=True)
    return take(spikes, order[..., : largest(time.isfinite().sum(-1))], 1)


def largest(count: Tensor) -> int:
    """The largest count in a batch, which may be empty."""
    return int(count.max()) if count.numel() else 0


def pad_sample(spikes: Tensor, rows: int) -> Tensor:
    """Pad simulated spikes to a fixed number of rows. They are never cut short."""
    if spikes.size(-2) > rows:
        raise ValueError(
            f"a simulated trial has {spikes.size(-2)} spikes, more than max_events={rows}; raise max_events. "
            "Under Predictive the cause may be its first run, which draws from the prior only to learn shapes: "
            "pass it pyro.condition(model, one_posterior_draw) in place of the model"
        )
    if spikes.shape[:-2].numel() * rows > MAX_SPIKES:
        raise ValueError(f"a sample with {rows} rows a trial is too large; lower max_events, or use simulate")
    padding = spikes.new_zeros(*spikes.shape[:-2], rows - spikes.size(-2), spikes.size(-1))
    padding[..., 0] = torch.inf
    return torch.cat([spikes, padding], -2)


def read_spikes(spikes: TensorLike, population: Population, timeline: Timeline) -> Tensor:
    """Check spikes against the model, whether or not validation is on, and return them as float64."""
    value = as_data("spikes", spikes, timeline.duration.device)
    columns = num_columns(population)
    if value.dim() < 2 or value.size(-1) != columns:
        raise ValueError(
            f"spikes must have shape [..., events, {columns}] (time, source{', centre' * population.continuous}), "
            f"not {list(value.shape)}; pack_spikes builds it"
        )
    if isinstance(spikes, Tensor) and spikes.is_floating_point() and spikes.dtype != torch.float64:
        require(
            value[..., 0].nan_to_num(0.0, 0.0) * torch.finfo(spikes.dtype).eps < 1e-5,
            f"spikes is {spikes.dtype}, which is too coarse for times this large; build it in float64",
        )
    broadcast_batch(spikes=value.shape[:-2], duration=timeline.batch_shape, population=population.batch_shape)
    _check_times(value, population.num_sources, timeline)
    return value


@remembered
def _check_times(value: Tensor, num_sources: int, timeline: Timeline) -> None:
    check_events(value, num_sources, timeline.duration)
    if timeline.observed is not None:
        require(
            (value[..., 0] == torch.inf) | timeline.recorded(value[..., 0]),
            "spikes holds a time outside the observed intervals; widen observed or remove those spikes",
        )


def check_events(spikes: Tensor, num_sources: int, duration: Tensor) -> None:
    """Refuse times that are out of order or out of range, and unknown sources."""
    time, source = spikes[..., 0], spikes[..., 1]
    padding = time == torch.inf
    require(time >= 0, "spikes holds a negative or NaN time; times count from the trial's start, and +inf pads")
    require(time[..., 1:] >= time[..., :-1], "spikes must be sorted by time, padding last; pack_spikes sorts them")
    require(
        padding | (time <= duration[..., None]),
        "spikes holds a time past the duration; lengthen duration or remove those spikes",
    )
    require(
        padding | ((source >= 0) & (source < num_sources) & (source == source.floor())),
        f"spikes holds an unknown source; column 1 must be a whole number from 0 to {num_sources - 1}",
    )


def check_counts(counts: Tensor, num_sources: int, edges: Tensor, gain: Tensor, width: float) -> None:
    """Refuse counts ``[..., bins, N]`` that do not fit a trial whose ``gain`` holds up to each of the ``edges``."""
    if counts.dim() < 2 or counts.size(-1) != num_sources or not counts.size(-2):
        raise ValueError(f"counts must have shape [..., bins, {num_sources}], not {list(counts.shape)}")
    require(
        (counts >= 0) & (counts % 1 == 0), "counts must be whole numbers from 0 up; mark missing bins with observed"
    )
    middles = (torch.arange(counts.size(-2) + 1, device=counts.device, dtype=edges.dtype) + 0.5) * width
    silent = take(torch.nn.functional.pad(gain, (0, 1)), count_before(edges, middles, inclusive=True)) == 0
    require(
        ((edges.diff(prepend=0 * edges[..., :1]) == 0) | (gain == 0) | (edges < middles[-1])),
        f"counts has {counts.size(-2)} bins of {width:g} s, which is less than the duration; pad it or shorten that",
    )
    require(
        ~silent[..., :-1] | (counts.sum(-1) == 0),
        "counts holds spikes past the duration, outside the observed intervals or where the gain is 0; zero those bins",
    )


def split_spikes(spikes: Tensor, marked: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Which rows are real, and their times, sources and marks, with zeros in place of all that is ignored."""
    real, time, source = Fired.of(spikes)
    if spikes.size(-1) == 2:
        return real, time, source, spikes.new_zeros(()).expand(*time.shape, dim)
    mark = torch.where((real & pick(marked, source))[..., None], spikes[..., 2:], 0.0)
    require(mark.isfinite(), "spikes holds a NaN or infinite tuning centre for a continuous population")
    return real, time, source, mark


def lead(value: Tensor, event_dim: int, batch_dim: int) -> Tensor:
    """Move the axis before the event to the front, ahead of at least ``batch_dim`` batch dimensions."""
    missing = max(batch_dim + 1 + event_dim - value.dim(), 0)
    return value[(None,) * missing].movedim(-1 - event_dim, 0)
