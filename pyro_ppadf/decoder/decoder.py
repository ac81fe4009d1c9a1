"""The decoder of real recordings."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..recording.arrays import Floats
from ..recording.coerce import as_behavior, as_spikes
from ..recording.containers import UnsortedSpikes
from ..recording.headers import listing
from . import storage
from .batches import batches
from .checks import warn_of_pauses
from .diagnostics import Diagnostics, diagnose
from .events import Events, check_names, read_events, source_names
from .fitting import fit
from .inference import Inferred, Posterior, sample, summarise
from .model import Beliefs, Model
from .output import Output
from .population import tensor
from .result import Decoded
from .settings import read_overrides
from .stream import DecoderStream
from .tracking import Circular, read_track
from .window import Scope, Window, open_window

Range = tuple[float | None, float | None] | None

MAX_ROWS = 20_000_000


class Decoder:
    """Reads a behaviour out of spikes. Make one with :meth:`fit` or :meth:`load`.

    Spikes and behaviour are what :func:`read_spikes` and :func:`read_behavior` return, or dicts, pairs, pandas,
    pynapple or Neo objects. A ``time_range`` is ``(start, stop)`` in seconds on the recording's clock.
    ``observed`` lists the ``(start, stop)`` of the stretches that were recorded; by default, those that
    the spikes state. ``exclude`` lists stretches to leave out.

    ``trials`` are intervals, or True for those that the spikes state. They run as a batch, with no dynamics across
    a boundary. If the spikes' time restarts in each trial, they always do: ``trials`` then chooses some by name, as
    ``"1:40"`` does, and the other three apply within each.

    Whatever is left out is logged as a warning on ``pyro_ppadf.decoder``.
    """

    def __init__(self, fitted: storage.Fitted) -> None:
        self._fitted = fitted

    @classmethod
    def fit(
        cls,
        spikes: Any,
        behavior: Any,
        *,
        columns: str | Sequence[str] | None = None,
        circular: Circular = None,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        trials: Any = None,
        progress: bool = False,
        **settings: Any,
    ) -> Decoder:
        """Fit the tuning and the dynamics, choose the settings by validation, and calibrate the intervals.

        :param columns: the columns of the behaviour to decode; by default, all.
        :param circular: the columns that are angles, or a dict from each to its period. Those that the source
            states to be angles always are.
        :param time_range: by default, the time that spikes and behaviour share. Nothing outside it is used.
        :param progress: show progress on standard error.
        :param settings: choices to make by hand, such as ``velocity=False``; docs/decoding.md lists them.
        """
        fixed, scope = read_overrides(settings), Scope(time_range, observed, exclude, trials)
        return cls(fit(as_spikes(spikes), as_behavior(behavior, columns), scope, circular, fixed, progress))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the decoder to a file, atomically."""
        storage.save(self._fitted, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Decoder:
        """Read a decoder that :meth:`save` wrote. Loading never runs code."""
        return cls(storage.load(path))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the decoded columns."""
        return self._fitted.columns

    @property
    def settings(self) -> dict[str, Any]:
        """Every choice, as :meth:`fit` takes it."""
        return asdict(self._fitted.model.settings)

    @property
    def report(self) -> dict[str, Any]:
        """What fitting tried and found, and the units that it left out."""
        return copy.deepcopy(self._fitted.report)

    def decode(
        self,
        spikes: Any,
        *,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        trials: Any = None,
        step: float = 0.02,
        smooth: bool = False,
        device: Any = None,
    ) -> Decoded:
        """Estimate the behaviour every ``step`` seconds, from the spikes up to each time.

        :param time_range: by default, from the first spike to the last.
        :param smooth: use the later spikes too.
        :param device: the torch device to run on.
        """
        model, events, window = self._read(spikes, Scope(time_range, observed, exclude, trials))
        times = output_times(window, step)
        return self._decoded(window, times, model.estimate(events, window, times, smooth=smooth, device=device), smooth)

    def stream(self, start: float = 0.0, *, lost: Sequence[Any] = ()) -> DecoderStream:
        """The decoder, live: give its ``update`` the spikes as they come, from ``start`` on the recording's clock.

        :param lost: the units or electrode groups that are no longer recorded. Any other's silence is evidence.
        """
        return DecoderStream(self._fitted, start, lost)

    def resume(self, path: str | os.PathLike[str]) -> DecoderStream:
        """Go on from the state that one of this decoder's streams saved. Loading never runs code."""
        return DecoderStream.load(path, self._fitted)

    def infer(
        self,
        spikes: Any,
        *,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        trials: Any = None,
        method: str = "nuts",
        draws: int = 150,
        step: float = 0.02,
        smooth: bool = False,
        device: Any = None,
        progress: bool = False,
    ) -> Inferred:
        """Sample the dynamics from the spikes alone, and decode over the draws. It obeys ``pyro.set_rng_seed``.

        ``decay_factor`` and ``noise_factor`` multiply the fitted decay and the fitted variance of the noise, under
        log-normal priors. ``diffusion_<column>`` is the mean squared displacement over 1 s that they imply.

        The posterior is mapped from its gradients about the peak, and the map is sampled.

        :param method: ``"nuts"``, with two chains, or ``"svi"``.
        :param draws: for each chain.
        """
        if method not in ("nuts", "svi"):
            raise ValueError(f"method must be 'nuts' or 'svi', not {method!r}")
        if not 10 <= draws <= 1_000_000:
            raise ValueError(f"draws must be from 10 to 1000000, not {draws}")
        model, events, window = self._read(spikes, Scope(time_range, observed, exclude, trials))
        times = output_times(window, step)
        posterior = Posterior(model, events, window, device)
        logs, problems = sample(posterior, method, int(draws), progress)
        decay, noise = posterior.factors(logs).movedim(-1, 0).cpu().numpy()
        found = {"decay_factor": decay, "noise_factor": noise}
        displacement = posterior.displacement(logs)
        for k, (name, scale) in enumerate(zip(self.columns, self._fitted.frame.scale, strict=True)):
            found[f"diffusion_{name}"] = displacement[..., k] * scale**2
        parameters, unsettled = summarise(found)
        beliefs = posterior.average_path(logs.flatten(0, 1), times, smooth, progress)
        return Inferred(found, parameters, 1, (*problems, *unsettled), self._decoded(window, times, beliefs, smooth))

    def diagnose(
        self,
        spikes: Any,
        behavior: Any,
        *,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        trials: Any = None,
    ) -> Diagnostics:
        """Goodness of fit by time rescaling, and the raw and fitted rate maps, for any range with behaviour."""
        fitted, (model, events, window) = self._fitted, self._read(spikes, Scope(time_range, observed, exclude, trials))
        track, _ = read_track(as_behavior(behavior, self.columns), window, fitted.frame.period, fitted.frame)
        return diagnose(model, fitted.frame, events, window, track, fitted.used, self.columns)

    def process(self, duration: Any, *, device: Any = None, **options: Any) -> PointProcessHMM:
        """The fitted model, for use in Pyro: the one that :meth:`decode` runs, without its output stage.

        The state is the decoder's columns in their own units. If ``settings["velocity"]``, their velocities
        follow, each divided by its root mean square in training. The spikes are those that :meth:`prepare`
        packs. The filter ends a step at every spike and, unless there are regimes, has one Gaussian. That makes the
        likelihood smooth in the parameters; ``num_components`` makes it surer to find its way back when it is lost.

        A decoder that tempers runs a score. It gives its plain tuning and the tracked dynamics, and nothing else.

        :param options: arguments of :class:`PointProcessHMM` to add or replace, such as ``dynamics``.
        """
        return self._process(self._fitted.model, duration, device, options)

    def _process(self, model: Model, duration: Any, device: Any, options: dict[str, Any]) -> PointProcessHMM:
        arguments = (model.plain() if model.settings.temper else model).arguments(device, self._fitted.frame)
        return PointProcessHMM(duration=duration, **(arguments | options))

    def prepare(
        self,
        spikes: Any,
        *,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        trials: Any = None,
        device: Any = None,
        **options: Any,
    ) -> tuple[PointProcessHMM, Tensor, Any]:
        """The :meth:`process` of a range, the spikes to give it, and the time at which its clock starts.

        The spikes are ``[events, 2]``: matched to the decoder's units, less any in a ``dead_time``, and timed from
        the start of the range. So ``process.filter_path(packed, times)`` estimates the state at
        ``start + times + settings["lag"]``, whose first coordinates are the :attr:`columns`. Several trials give a
        batch, with a ``start`` for each.
        """
        model, events, window = self._read(spikes, Scope(time_range, observed, exclude, trials))
        (batch,), trials = batches(events, window, np.empty(0), together=True), window.trials
        start = window.start + window.spans[:, 0]
        if trials is not None and trials.zeros is not None:
            start = trials.own_time(window.spans[:, 0])
        rows: Any = 0 if len(start) == 1 else slice(None)
        if np.diff(window.observed).sum() < np.diff(window.spans).sum():
            options = {"observed": tensor(batch.observed[rows], device)} | options
        process = self._process(model, torch.as_tensor(batch.duration[rows], device=device), device, options)
        return process, tensor(batch.spikes[rows], device), start[rows]

    def _read(self, spikes: Any, scope: Scope) -> tuple[Model, Events, Window]:
        spikes, fitted = as_spikes(spikes), self._fitted
        marks = spikes.mark_names if isinstance(spikes, UnsortedSpikes) else ()
        if set(marks) != set(fitted.marks):
            had, has = (f"the marks {listing(some)}" if some else "sorted units" for some in (fitted.marks, marks))
            raise ValueError(
                f"the decoder was fitted on {had}, but these spikes have {has}; "
                "read them as in training (--marks, --spike-units), or fit again"
            )
        window, names = open_window(spikes, scope), source_names(spikes)
        events = read_events(spikes, window)
        check_names(events, names, fitted.names, fitted.used, "electrode group" if marks else "unit")
        warn_of_pauses(events, window)
        if events.marks is not None:
            events = events._replace(marks=events.marks[:, [marks.index(name) for name in fitted.marks]])
        cells = fitted.model.cells
        lost = ~np.isin(fitted.used, names) | np.isin(fitted.used, window.partial)
        model, events = fitted.model.without(lost[cells.unit_groups]), cells.assign(events.renumber(names, fitted.used))
        return model, cells.drop_bursts(events, model.settings.dead_time, window), window

    def _decoded(self, window: Window, times: Floats, beliefs: Beliefs, smooth: bool) -> Decoded:
        mean, cov = Output(self._fitted, smooth)(beliefs.mean, beliefs.cov)
        decoded = Decoded(window.start + times, mean, cov, self.columns, self._fitted.frame.period)
        decoded = replace(decoded, log_likelihood=beliefs.log_likelihood, regime_probs=beliefs.regime_probs)
        if (trials := window.trials) is None:
            return decoded
        own, names = decoded.times if trials.zeros is None else trials.own_time(times), np.array(trials.names)
        return replace(decoded, times=own, trial=names[trials.at(times)], trials=trials.counted_from(-window.start))


def output_times(window: Window, step: float) -> Floats:
    """Times from the start of each trial of the window to its end."""
    if not 1e-6 <= step < np.inf:
        raise ValueError(f"the step must be a number of seconds, at least 1e-6, not {step}")
    durations = np.diff(window.spans)
    if (rows := np.floor(durations / step + 1e-6) + 1).sum() > MAX_ROWS:
        raise ValueError(
            f"{durations.sum():g} s in steps of {step:g} s are {rows.sum():.0f} rows, above the limit of {MAX_ROWS}; "
            "lengthen --step or shorten --range"
        )
    return window.in_each_trial(np.round(np.arange(rows.max()) * step, 6))
