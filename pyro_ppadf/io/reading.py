"""Read spikes, behaviour and intervals from a file or folder of any known format."""

from __future__ import annotations

import errno
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..recording.arrays import Floats
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, Spikes
from ..recording.headers import split_names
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
    """
    choices = Choices(
        "spike",
        source=source,
        times=times,
        units=split_names(units),
        groups=groups,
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
) -> Behavior:
    """Read a tracked variable.

    :param columns: the columns or variables to take; by default, all the numbers beside the time.
    :param source: the sheet, variable, struct or NWB series to read.

    The other options are those of :func:`read_spikes`.
    """
    choices = Choices(
        "behavior",
        source=source,
        times=times,
        columns=split_names(columns),
        time_unit=time_unit,
        sample_rate=sample_rate,
        decimal=decimal,
        encoding=encoding,
    )
    with opened(path) as file:
        return file.behavior(choices)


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

    :param source: the sheet, variable or NWB table (such as ``"trials"``) to read.

    The other options are those of :func:`read_spikes`.
    """
    choices = Choices(
        "observed",
        source=source,
        time_unit=time_unit,
        sample_rate=sample_rate,
        decimal=decimal,
        encoding=encoding,
    )
    with opened(path) as file:
        intervals = file.intervals(choices)
        if len(intervals) == 0:
            raise ValueError("it holds no interval of any length; give starts and later stops")
        return intervals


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
