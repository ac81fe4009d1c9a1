"""Read spikes, behaviour and intervals from a file or folder of any known format."""

from __future__ import annotations

import errno
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..recording.arrays import Floats, as_floats, as_seconds
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, Spikes
from ..recording.headers import split_names
from ..recording.intervals import as_events, as_intervals
from ..recording.table import Table
from ..recording.tracked import first_time, frame_times_from_table, shifted
from ..recording.trials import Trials, as_trials
from .formats import Source, open_source

Names = str | Sequence[str] | None


def read_spikes(
    path: str | os.PathLike[str],
    *,
    source: str | None = None,
    times: str | None = None,
    units: Names = None,
    groups: str | None = None,
    marks: Names = None,
    layout: str | None = None,
    labels: Names = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    trials: Names = None,
) -> Spikes:
    """Read sorted spikes, unsorted spikes with marks, or binned counts.

    The options settle what a file leaves open, and a ValueError names the one that is needed. Whatever is
    left out is logged as a warning on ``pyro_ppadf.io``. A column is given by name or by its number from 1.

    :param path: a text table, xlsx, NWB, MATLAB or NumPy file, or a Phy, Kilosort or Neuroscope folder.
    :param source: the sheet, variable or struct to read.
    :param times: the column or variable of spike times.
    :param units: the column or variable of units; or several, such as ``"tetrode,cluster"``.
    :param groups: for unsorted spikes, the column of electrode groups.
    :param marks: for unsorted spikes, the columns of waveform features.
    :param layout: ``"events"`` (a row per spike), ``"columns"`` (a column of times per unit) or ``"counts"``.
    :param labels: the clusters to keep, by the sorter's label, such as ``"good"``.
    :param time_unit: ``"s"``, ``"ms"``, ``"us"``, ``"ns"``, ``"min"`` or ``"h"``. Overrides the header.
    :param sample_rate: in hertz, if the times are sample numbers.
    :param decimal: ``"."`` or ``","``, for text whose numbers do not show it.
    :param encoding: for text that is not Unicode.
    :param trials: the column with which time restarts; for a cell array, its ``"rows"`` or ``"columns"``.
    :return: :class:`SortedSpikes`, :class:`UnsortedSpikes` or :class:`BinnedCounts`, with times in seconds.

    >>> len(ppadf.read_spikes("spikes.csv").unit_names)
    20
    >>> np.savetxt("sorted.txt", [[15000, 7], [45000, 3]], "%d")  # no header, and times as sample numbers
    >>> spikes = ppadf.read_spikes("sorted.txt", times="1", units="2", sample_rate=30000)
    >>> spikes.times.tolist(), spikes.unit_names
    ([0.5, 1.5], ('3', '7'))
    """
    choices = Choices(
        "spike",
        source=source,
        times=times,
        units=split_names(units),
        groups=split_names(groups),
        trials=split_names(trials),
        columns=split_names(marks),
        layout=layout,
        labels=split_names(labels),
        time_unit=time_unit,
        sample_rate=sample_rate,
        decimal=decimal,
        encoding=encoding,
    )
    with opened(path) as file:
        spikes = file.spikes(choices)
        if len(spikes.times) == 0:
            raise ValueError("it holds no spikes; check that this is the sorter's final output")
        return spikes


def read_behavior(
    path: str | os.PathLike[str],
    columns: Names = None,
    *,
    source: str | None = None,
    times: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    trials: Names = None,
    animal: Names = None,
    parts: Names = None,
    heading: Names = None,
    lost: float | Sequence[float] | None = None,
    min_likelihood: float | None = None,
    frame_times: str | os.PathLike[str] | ArrayLike | None = None,
    start: float | None = None,
    offset: float | None = None,
) -> Behavior:
    """Read a tracked variable, such as position or head direction.

    The options not listed here are those of :func:`read_spikes`.

    :param path: a text table, xlsx, NWB, MATLAB or NumPy file, or the output of DeepLabCut or SLEAP.
    :param columns: the columns or variables to take; by default, all the numbers beside the time.
    :param source: the sheet, variable, struct or NWB series to read; or several series, with commas.
    :param animal: which of several to take: its name, or ``"column=value"``.
    :param parts: body parts whose mean becomes ``x`` and ``y``.
    :param heading: two body parts. The direction from the first to the second becomes ``heading``, in radians.
    :param lost: the value, or values, that stand for lost tracking.
    :param min_likelihood: a point below it is lost; by default 0.6 for a likelihood, and 0.2 for SLEAP's score.
    :param frame_times: ``[frames]``, the time of every frame, or a file of them; in seconds, or in ``time_unit``.
    :param start: in seconds on the spikes' clock, the time of frame 0; or of the first sample, if the file has times.
    :param offset: or else, seconds to add to every time.
    :return: a :class:`Behavior`, with times in seconds and values in the file's own units.

    >>> behavior = ppadf.read_behavior("behavior.csv", offset=10.0)  # the camera started 10 s after the spikes
    >>> behavior.columns, behavior.values.shape, behavior.times[:2].tolist()
    (('x',), (6000, 1), [10.0, 10.04])
    """
    choices = Choices(
        "behavior",
        source=source,
        times=times,
        columns=split_names(columns),
        trials=split_names(trials),
        animal=split_names(animal),
        parts=split_names(parts),
        heading=split_names(heading),
        lost=() if lost is None else tuple(np.ravel(as_floats(lost, "lost"))),
        min_likelihood=min_likelihood,
        time_unit=time_unit,
        sample_rate=sample_rate,
        decimal=decimal,
        encoding=encoding,
    )
    if start is not None and offset is not None:
        raise ValueError(f"give {choices.option('start')} or {choices.option('offset')}, not both")
    if frame_times is not None:
        choices = replace(choices, frame_times=_frame_times(frame_times, choices))
    with opened(path) as file:
        behavior = file.behavior(choices)
    if start is not None:
        first = first_time(behavior) if choices.frame_times is None else choices.frame_times.min()
        offset = start if sample_rate else start - first
    return behavior if offset is None else shifted(behavior, offset)


def _frame_times(given: Any, behavior: Choices) -> pd.Series:
    choices = Choices("behavior", time_unit=behavior.time_unit, decimal=behavior.decimal, encoding=behavior.encoding)
    if not isinstance(given, str | os.PathLike):
        return frame_times_from_table(Table(pd.DataFrame(as_seconds(given, "frame_times")), None), choices)
    with opened(given) as file:
        return file.frame_times(choices)


def read_intervals(
    path: str | os.PathLike[str],
    *,
    source: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Floats:
    """Read ``[k, 2]`` starts and stops in seconds, sorted, with overlapping intervals joined.

    They suit a decoder's ``observed`` and ``exclude``. The options not listed here are those of :func:`read_spikes`.

    :param source: the sheet, variable or NWB table (such as ``"trials"``) to read.

    >>> np.savetxt("epochs.csv", [[50, 60], [0, 20], [10, 30]], "%d", ",", header="start,stop", comments="")
    >>> ppadf.read_intervals("epochs.csv").tolist()
    [[0.0, 30.0], [50.0, 60.0]]
    """
    options: dict[str, Any] = {"time_unit": time_unit, "sample_rate": sample_rate, "decimal": decimal}
    return read_stretches(path, "observed", source=source, encoding=encoding, **options)


def read_stretches(
    path: str | os.PathLike[str], subject: str, restarts: Trials | None = None, **options: Any
) -> Floats:
    """As :func:`read_intervals`, for the file of ``--observed`` or of ``--exclude``, given the spikes' ``restarts``."""
    with opened(path) as file:
        pairs, names = file.intervals(Choices(subject, **options))
        if restarts is not None and names:
            restarts.require_alike(pairs, names)
        intervals = as_intervals(pairs, "the table")
        if len(intervals) == 0:
            raise ValueError("it holds no interval of any length; give starts and later stops")
        return intervals


def read_trials(path: str | os.PathLike[str], **options: Any) -> Trials:
    """Read named intervals, or an NWB file's trials, for the ``trials`` of a :class:`.Decoder`.

    The options are those of :func:`.read_intervals`. Trials that touch stay apart.

    :return: the trials' ``names``, and their ``spans [k, 2]`` in seconds.

    >>> from pyro_ppadf.io import read_trials, write_csv
    >>> write_csv("trials.csv", {"start": [0.0, 5.0], "stop": [5.0, 9.0]})
    >>> read_trials("trials.csv").spans.tolist()
    [[0.0, 5.0], [5.0, 9.0]]
    """
    with opened(path) as file:
        return as_trials(*file.intervals(Choices("trials", **options)))


def read_events(path: str | os.PathLike[str], **options: Any) -> Floats:
    """Read candidate events, such as ripples, for :meth:`.Decoder.replay`.

    The options are those of :func:`.read_intervals`.

    :return: ``[k, 2]`` starts and stops in seconds: a row for each of the table's, in its order, even if they overlap.

    >>> from pyro_ppadf.io import read_events, write_csv
    >>> write_csv("ripples.csv", {"start": [7.1, 7.0], "stop": [7.3, 7.2]})
    >>> read_events("ripples.csv").tolist()
    [[7.1, 7.3], [7.0, 7.2]]
    """
    with opened(path) as file:
        return as_events(file.intervals(Choices("events", **options))[0])


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Source]:
    """Open a source, and put its path before every error and warning about it."""
    location = Path(path).expanduser()
    if not location.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder; check the path", str(path))

    def name_the_file(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            record.msg, record.args = f"{path}: {record.getMessage()}", ()
        return True

    log.addFilter(name_the_file)
    try:
        yield open_source(location)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise ValueError(f"{path}: it does not fit in memory; save the part that you need on its own") from None
    finally:
        log.removeFilter(name_the_file)
