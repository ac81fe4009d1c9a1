"""The fitted decoder, live."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..distributions.hmm import PointProcessHMM
from ..online.running import RunningFilter
from ..online.storage import read_state, write_state
from ..ops.jit import jit
from ..recording.arrays import Floats, Integers
from ..recording.headers import listing
from .events import Events
from .output import Output
from .storage import Fitted, fingerprint
from .window import MAX_SECONDS, log

_UNUSED = -1
_KEPT = ("start", "present", "waiting", "last_kept", "lost", "decoder")


class DecoderStream:
    """A decoder that takes spikes as they arrive, made by :meth:`.Decoder.stream`.

    It gives what :meth:`Decoder.decode` does, in constant memory. All the time since the start counts as recorded.
    After a pause in acquisition, start a new stream.

    :ivar start: where it began, in seconds on the recording's clock.

    Unit 10 has its field at 105 cm, so a run of its spikes puts the rat there:

    >>> stream = ppadf.Decoder.load("decoder.npz").stream(start=120.0)
    >>> mean, covariance = stream.update([120.05, 120.10, 120.15], ["10", "10", "10"], until=120.16)
    >>> print(stream.time, covariance.shape, abs(mean[0] - 105) < 15)
    120.16 (1, 1) True
    """

    def __init__(self, fitted: Fitted, start: float, lost: Sequence[Any] = ()) -> None:
        if not math.isfinite(start):
            raise ValueError(f"start must be a time in seconds, not {start}")
        lost = [_text(name) for name in _plain(lost)]
        if unknown := [name for name in lost if name not in fitted.names]:
            raise ValueError(f"lost names {listing(unknown)}, but the decoder's units are {listing(fitted.names)}")
        self.start, self._fitted, self._lost = float(start), fitted, np.isin(fitted.used, lost)
        model = fitted.model.without(self._lost[fitted.model.cells.unit_groups])
        process = PointProcessHMM(duration=0.0, **model.for_decoding(None))
        self._filter, self._output = RunningFilter(process.model, process.options), Output(fitted)
        self._sources: dict[Any, int] = {name: k for k, name in enumerate(fitted.used) if name not in lost}
        self._present, self._waiting = 0.0, np.zeros((0, 2))  # with a lag, the filter has not reached these yet
        self._last_kept = np.full(len(model.cells.unit_groups), -np.inf)
        self.update([], [], until=start, marks=np.zeros((0, len(fitted.marks))) if fitted.marks else None)  # compiles

    @property
    def time(self) -> float:
        """The present, in seconds on the recording's clock."""
        return self.start + self._present

    @property
    def log_likelihood(self) -> float | None:
        """The log likelihood of the spikes so far, in nats, as for :class:`Decoded`.

        It leaves out the last ``settings["lag"]`` seconds, and is None if ``settings["temper"]`` is set.
        """
        return None if self._fitted.model.settings.temper else self._filter.log_likelihood

    def update(self, times: Any, units: Any, *, until: float | None = None, marks: Any = None) -> tuple[Floats, Floats]:
        """Take in new spikes, and estimate the behaviour at ``until``.

        An update that is refused changes nothing.

        :param times: ``[k]``, in seconds on the recording's clock, in any order. None may lie before the present.
        :param units: ``[k]``, the name of each spike's unit, or of its electrode group; 7 stands for ``"7"``.
        :param until: the new present in seconds, by default the last spike's time.
        :param marks: ``[k, marks]`` for unsorted spikes, with the columns in the order of training.
        :return: the mean ``[columns]`` in the behaviour's units, and its covariance ``[columns, columns]``.
        """
        times, names = np.asarray(times, np.float64).copy(), _plain(units)  # one layout, so nothing compiles anew
        if times.shape != (len(names),):
            raise ValueError(
                f"times must have shape [{len(names)}], one for each of the units, not {list(times.shape)}"
            )
        found = [self._sources.get(name) for name in names]
        strangers = self._strangers(names) if None in found else {}
        sources = np.array(
            [strangers.get(n, k) for n, k in zip(names, found, strict=True)] if strangers else found, np.int64
        )
        if marks is not None or self._fitted.marks:
            sources = self._cells(times, sources, marks)
        rows, first, last = _rows(times, sources, self.start, self._present)
        end = last if until is None else _tick(float(until), self.start)
        if not self._present <= first <= last <= end <= MAX_SECONDS:
            raise ValueError(self._refusal(times, first, until))
        settings, last_kept, waiting = self._fitted.model.settings, self._last_kept, self._waiting
        if settings.dead_time:
            rows, last_kept = self._without_bursts(rows)
        reached = max(end - settings.lag, 0.0)
        if settings.lag:
            rows = np.concatenate([waiting, rows])
            rows, waiting = np.split(rows, [rows[:, 0].searchsorted(reached, "right")])
        self._filter.update(rows, reached)
        self._present, self._last_kept, self._waiting = end, last_kept, waiting
        if strangers:
            self._meet(strangers)
        return self._output.of_mixture(*self._filter.state.reading[:3])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream's state, though not its decoder, atomically. :meth:`Decoder.resume` goes on from it."""
        own = self.start, self._present, self._waiting, self._last_kept, self._lost, fingerprint(self._fitted)
        write_state(path, self._filter.entries(), **dict(zip(_KEPT, own, strict=True)))

    @classmethod
    def load(cls, path: str | os.PathLike[str], fitted: Fitted) -> DecoderStream:
        """See :meth:`Decoder.resume`."""
        stream = cls(fitted, 0.0)
        saved = read_state(
            path, stream._filter.entries() | {"last_kept": stream._last_kept, "lost": stream._lost}, *_KEPT
        )
        if saved["decoder"] != fingerprint(fitted) or saved["waiting"].shape[1:] != (2,):
            raise ValueError(f"{path} was saved by another decoder's stream; resume it with that decoder")
        stream = cls(fitted, 0.0, np.array(fitted.used)[saved["lost"] > 0].tolist())
        stream._filter.restore(saved)
        stream.start, stream._present = float(saved["start"]), float(saved["present"])
        stream._waiting, stream._last_kept = saved["waiting"], saved["last_kept"]
        return stream

    def _strangers(self, names: list[Any]) -> dict[Any, int]:
        return {name: self._sources.get(_text(name), _UNUSED) for name in names if name not in self._sources}

    def _meet(self, strangers: dict[Any, int]) -> None:
        if unknown := sorted({_text(name) for name in strangers} - self._sources.keys()):
            log.warning(
                "leaving out the spikes of %s, which the decoder has not seen, left out or lost", listing(unknown)
            )
        self._sources |= dict.fromkeys(unknown, _UNUSED)
        self._sources |= {name: source for name, source in strangers.items() if isinstance(name, int | float | bytes)}

    def _cells(self, times: Floats, groups: Integers, marks: Any) -> Integers:
        names = self._fitted.marks
        if not names:
            raise ValueError("the decoder was fitted on sorted units, so it takes no marks")
        values = np.asarray([] if marks is None else marks, np.float64)
        if (values.size or len(times)) and (values.shape != (len(times), len(names)) or not np.isfinite(values).all()):
            raise ValueError(f"marks must be finite, with a row for each spike and the columns {listing(names)}")
        cells = self._fitted.model.cells.assign(Events(times, groups, values)).sources if len(times) else groups
        return np.where(groups == _UNUSED, _UNUSED, cells)

    def _without_bursts(self, rows: Floats) -> tuple[Floats, Floats]:
        model, last, keep = self._fitted.model, self._last_kept.copy(), np.zeros(len(rows), bool)
        for k, (time, unit) in enumerate(zip(rows[:, 0], model.cells.units[rows[:, 1].astype(int), 0], strict=True)):
            if round(time * 1e6) - last[unit] >= max(round(model.settings.dead_time * 1e6), 1):
                keep[k], last[unit] = True, round(time * 1e6)
        return rows[keep], last

    def _refusal(self, times: Floats, first: float, until: float | None) -> str:
        if not np.isfinite(times).all():
            return "times holds NaN or infinity; remove those spikes"
        if first < self._present:
            return (
                f"a spike at {times.min():.12g} s lies in the past: the stream has reached {self.time:.12g} s and "
                "cannot go back. Move until only as far as the spikes of every unit have arrived"
            )
        return (
            f"until is {until}, but must lie from the present or the last spike, {times.max(initial=self.time):.12g} s,"
            f" to {MAX_SECONDS:g} s after the start. Give seconds on the recording's clock"
        )


def _plain(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else names.tolist() if hasattr(names, "tolist") else list(names)


def _text(name: Any) -> str:
    """A unit's name as the decoder keeps it."""
    name = name.item() if hasattr(name, "item") else name
    name = int(name) if isinstance(name, float) and name.is_integer() else name
    return name.decode() if isinstance(name, bytes) else str(name)


@jit
def _tick(time: float, start: float) -> float:
    """As :meth:`Window.clock`."""
    return np.rint((time - start) * 1e6) / 1e6


@jit
def _rows(times: Floats, sources: Integers, start: float, present: float) -> tuple[Floats, float, float]:
    """The rows of the spikes that are used, in order, and the first and last time of all; NaN if any is."""
    rows, count, first, last = np.empty((len(times), 2)), 0, present, present
    for k in np.argsort(times, kind="mergesort"):
        time = _tick(times[k], start)
        first, last = np.minimum(first, time), np.maximum(last, time)
        rows[count, 0], rows[count, 1] = time, sources[k]
        count += sources[k] != _UNUSED
    return rows[:count], first, last
