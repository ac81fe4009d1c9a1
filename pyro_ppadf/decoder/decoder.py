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
from ..parallel import own_threads, threads
from ..recording.coerce import as_behavior, as_spikes
from ..recording.containers import Spikes, UnsortedSpikes
from ..recording.headers import listing
from ..recording.intervals import as_events, subtract
from . import storage
from .batches import batches
from .checks import warn_of_pauses
from .diagnostics import Diagnostics, diagnose
from .events import Events, check_names, read_events, source_names
from .fitting import fit
from .inference import DENSE, MOST_REGIMES, Dynamical, Inferred, Rescaled, Staged
from .model import Model
from .output import report_path
from .place_code import PlaceCode
from .population import tensor
from .replay.analysis import Replayed, Request, analyse
from .replay.bursts import RESTING, Criteria, find_bursts, running
from .replay.candidates import check_spikes, gather, worth_reading
from .result import Decoded
from .sampling import sample, summarise
from .settings import read_overrides
from .stream import DecoderStream
from .tracking import Circular, read_track
from .window import Scope, Window, open_window, output_times, with_dense_times

Range = tuple[float | None, float | None] | None


class Decoder:
    """Reads a behaviour, such as position, out of spikes. Make one with :meth:`fit` or :meth:`load`.

    Spikes and behaviour are what :func:`read_spikes` and :func:`read_behavior` return, or dicts, pairs, pandas,
    pynapple or Neo objects. A ``time_range`` is ``(start, stop)`` in seconds on the recording's clock. ``observed``
    lists the ``(start, stop)`` of the stretches that were recorded; by default, those that the spikes state.
    ``exclude`` lists stretches to leave out. Both are ``[k, 2]``, in seconds. ``device`` is the torch device to run on,
    and ``progress`` shows progress on standard error.

    ``trials`` are intervals, or True for those that the spikes state. They run as a batch, with no dynamics across
    a boundary. If the spikes' time restarts in each trial, they always do: ``trials`` then chooses some by name, as
    ``"1:40"`` does, and ``time_range``, ``observed`` and ``exclude`` apply within each.

    Whatever is left out is logged as a warning on ``pyro_ppadf.decoder``.

    >>> spikes, behavior = ppadf.read_spikes("spikes.csv"), ppadf.read_behavior("behavior.csv")
    >>> decoder = ppadf.Decoder.load("decoder.npz")  # fitted on the first 120 s
    >>> decoded = decoder.decode(spikes, time_range=(120, 180))
    >>> decoded.columns, decoded.score(behavior)["median"] < 5  # cm, on a track of 200 cm
    (('x',), True)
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
        workers: int | None = None,
        progress: bool = False,
        **settings: Any,
    ) -> Decoder:
        """Fit the tuning and the dynamics, choose the settings by validation, and calibrate the intervals.

        :param columns: the columns of the behaviour to decode; by default, all.
        :param circular: the columns that are angles, or a dict from each to its period. Those that the source
            states to be angles always are.
        :param time_range: by default, the time that spikes and behaviour share. Nothing outside it is used.
        :param workers: the threads to use, by default one for each core. The decoder does not depend on it.
        :param settings: choices to make by hand, such as ``velocity=False``; :doc:`/reference/settings` lists them.

        >>> spikes, behavior = ppadf.datasets.simulated_track(60.0)
        >>> chosen = ppadf.Decoder.load("decoder.npz").settings  # with every setting given, nothing is searched
        >>> ppadf.Decoder.fit(spikes, behavior, **chosen).settings == chosen
        True
        """
        fixed, scope = read_overrides(settings), Scope(time_range, observed, exclude, trials)
        pair = as_spikes(spikes), as_behavior(behavior, columns)
        with own_threads(workers) as count:
            return cls(fit(*pair, scope, circular, fixed, count, progress))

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
        """What fitting tried and found.

        ``held_out_error`` is the error in cross-validation, and ``guessing_error`` that of always answering with the
        mean. Both are in standard deviations of the behaviour, or radians for an angle. ``left_out`` has the units that
        are not used, ``range`` the start and the end of training in seconds, and ``tracked_diffusion`` each column's
        mean squared displacement over 1 s. ``choices`` has the settings that were tried, and ``inflation`` the factors
        on the filter's and the smoother's covariance. ``caused_by_history`` is the share of the spikes that bursts
        explain, and ``overdispersion`` how much the typical unit varies beyond that, where a Poisson one gives 1.
        """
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
        :return: a :class:`Decoded`, with a row for each time.
        """
        model, events, window = self._read(spikes, Scope(time_range, observed, exclude, trials))
        times = output_times(window, step)
        beliefs = model.estimate(events, window, times, smooth=smooth, device=device)
        return report_path(self._fitted, window, times, beliefs, smooth)

    def stream(self, start: float = 0.0, *, lost: Sequence[Any] = ()) -> DecoderStream:
        """The decoder, live: a :class:`DecoderStream` that begins at ``start``, in seconds on the recording's clock.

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
        regimes: int | None = None,
        dwell: float = 10.0,
        method: str = "nuts",
        draws: int = 150,
        step: float = 0.02,
        smooth: bool = False,
        device: Any = None,
        progress: bool = False,
    ) -> Inferred:
        """Sample the dynamics from the spikes alone, and decode over the draws. It obeys ``pyro.set_rng_seed``.

        ``decay_factor`` and ``noise_factor`` multiply the fitted decay and the fitted variance of the noise, under
        log-normal priors. ``diffusion_<column>`` is the mean squared displacement over 1 s that they imply, in the
        column's units squared.

        With ``regimes``, the state is instead a random walk that switches among so many, as among stages of sleep.
        Regime ``k``, slowest first, has a ``diffusion_<column>_<k>``, the variance gained a second, and a ``gain_<k>``.

        To save time, the sampler does not run the filter. It draws from a smooth approximation to the log posterior,
        which is fitted to the filter's gradients around the peak.

        :param dwell: the mean stay in a regime, in seconds. It is the prior on the regimes, and is not learned.
        :param method: ``"nuts"``, with two chains, or ``"svi"``.
        :param draws: for each of NUTS's chains. SVI returns as many in all, as one chain ``[1, 2 * draws]``.
        :param step: like ``smooth``, as for :meth:`decode`.
        :return: an :class:`Inferred`, which has an example.
        """
        if method not in ("nuts", "svi"):
            raise ValueError(f"method must be 'nuts' or 'svi', not {method!r}")
        if not 10 <= draws <= 1_000_000:
            raise ValueError(f"draws must be from 10 to 1000000, not {draws}")
        if regimes is not None and regimes not in range(1, MOST_REGIMES + 1):
            raise ValueError(f"regimes must be a whole number from 1 to {MOST_REGIMES}, not {regimes}")
        if not 0.01 <= dwell <= 1e6:
            raise ValueError(f"dwell must be from 0.01 to 1000000 seconds, not {dwell}")
        spikes, fitted = as_spikes(spikes), self._fitted
        model, events, window = self._read(spikes, Scope(time_range, observed, exclude, trials))
        times = dense = output_times(window, step)
        posterior: Dynamical
        if regimes is None:
            posterior = Rescaled(model, events, window, device)
        else:
            posterior = Staged(
                PlaceCode(fitted, self._lost(spikes, window)), events, window, device, int(regimes), dwell
            )
            dense = with_dense_times(window, times, DENSE * dwell)[0] if smooth else times
        surface, problems = posterior.map(progress)
        logs, unsampled = sample(surface, method, int(draws), progress)
        found = posterior.parameters(logs, self.columns, fitted.frame.scale)
        parameters, unsettled = summarise(found)
        beliefs = posterior.average_path(logs.flatten(0, 1), dense, smooth, progress)
        decoded = report_path(fitted, window, dense, beliefs, None if regimes else smooth)
        decoded = replace(decoded, regimes=tuple(f"regime_{k}" for k in range(int(regimes or 0))))
        asked = decoded.at(np.searchsorted(dense, times))
        recorded = window.covers(dense)
        shares = np.asarray(beliefs.regime_probs)[recorded | ~recorded.any()].mean(0).tolist() if regimes else ()
        return Inferred(found, parameters, 1, (*problems, *unsampled, *unsettled), asked, tuple(shares))

    def replay(
        self,
        spikes: Any,
        events: Any = None,
        *,
        behavior: Any = None,
        time_range: Range = None,
        observed: Any = None,
        exclude: Any = None,
        shuffles: int = 500,
        seed: int = 0,
        stationary_speed: float | None = None,
        continuous_speed: float | None = None,
        gain: float | None = None,
        threshold: float = 3.0,
        min_units: int = 5,
        min_duration: float = 0.05,
        max_duration: float = 0.5,
        max_speed: float | None = None,
        step: float = 0.005,
        workers: int | None = None,
        device: Any = None,
        progress: bool = False,
    ) -> Replayed:
        """Say of each brief event whether the represented place holds still, sweeps or jumps, and test it by shuffles.

        :param events: ``[k, 2]`` starts and stops in seconds, in any order, or a table with those columns. By default
            they are the bursts of the population, which last while its rate is above the mean.
        :param behavior: no burst is taken while the animal is faster than ``max_speed``; a given event is only marked.
        :param shuffles: for each event. No p-value can be below ``1 / (shuffles + 1)``.
        :param stationary_speed: like ``continuous_speed``, a root mean square in the behaviour's units a second.
        :param gain: the rates in the mean event, over those in training. These three are learned from all the
            events, unless given.
        :param threshold: the standard deviations above the mean that a burst's peak must pass. It must also have
            ``min_units``, and last from ``min_duration`` to ``max_duration`` seconds.
        :param max_speed: in the behaviour's units a second; by default, 0.15 of its standard deviation a second.
        :param step: seconds between the rows of the decoded path.
        :param workers: the threads to use, by default one for each core. The results do not depend on it.
        :return: a :class:`Replayed`, which has an example.
        """
        given = {"stationary_speed": stationary_speed, "continuous_speed": continuous_speed, "gain": gain}
        values = {name: float(value) for name, value in given.items() if value is not None}
        request, spikes = Request(values, shuffles, seed, step, device, progress), check_spikes(as_spikes(spikes))
        spans = None if events is None else as_events(events)
        stretches = None if spans is None else worth_reading(spans, spikes)
        _, fired, window = self._read(spikes, Scope(time_range, observed, exclude, stretches))
        code = PlaceCode(self._fitted, self._lost(spikes, window))
        limit = RESTING * code.length if max_speed is None else max_speed
        criteria = Criteria(threshold, min_units, min_duration, max_duration, limit)
        fast = running(
            None if behavior is None else as_behavior(behavior, self.columns), window, self._fitted.frame, limit
        )
        if spans is None:
            units, resting = self._fitted.model.cells.units[fired.sources, 0], subtract(window.observed, fast)
            spans = np.round(
                window.start + find_bursts(fired.times, units, window._replace(observed=resting), criteria), 6
            )
        with threads(workers):
            return analyse(
                code, gather(spans, fired, window, fast), request, asdict(criteria) if events is None else None
            )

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
        """Check each unit's fitted tuning on any range that has behaviour. :class:`Diagnostics` has an example."""
        fitted, (model, events, window) = self._fitted, self._read(spikes, Scope(time_range, observed, exclude, trials))
        track, _ = read_track(as_behavior(behavior, self.columns), window, fitted.frame.period, fitted.frame)
        return diagnose(model, fitted.frame, events, window, track, fitted.used, self.columns)

    def process(self, duration: Any, *, device: Any = None, **options: Any) -> PointProcessHMM:
        """The fitted model, for use in Pyro: the one that :meth:`decode` runs.

        It lacks the corrections that :meth:`decode` makes afterwards to the estimate and its intervals.

        The state is the decoder's columns in their own units. Any latents follow or, if ``settings["velocity"]``, the
        velocities, each divided by its root mean square in training. The spikes are those that :meth:`prepare`
        packs. The filter ends a step at every spike and, unless there are regimes, has one Gaussian. That makes the
        likelihood smooth in the parameters; ``num_components`` makes it surer to find its way back when it is lost.

        With latents it counts spikes in steps of 20 ms instead, and more Gaussians would make it very slow.

        If ``settings["temper"]`` is set, the decoder's own filter has no likelihood. This then gives only the fitted
        tuning and the dynamics of the tracked behaviour, without restarts or walls.

        :param duration: ``[...]``, the length of each trial, in seconds.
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
        """The :meth:`process` of a range, the spikes to give it, and the time in seconds at which its clock starts.

        The spikes are ``[events, 2]``: matched to the decoder's units, less any in a ``dead_time``, and timed from
        the start of the range. So ``process.filter_path(packed, times)`` estimates the state at
        ``start + times + settings["lag"]``, whose first coordinates are the :attr:`columns`. Several trials give a
        batch, with a ``start`` for each.

        >>> decoder, spikes = ppadf.Decoder.load("decoder.npz"), ppadf.read_spikes("spikes.csv")
        >>> process, packed, start = decoder.prepare(spikes, time_range=(120, 130))
        >>> float(start), float(process.duration), packed.size(-1)
        (120.0, 10.0, 2)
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
        model = fitted.model.without(self._lost(spikes, window))
        events = cells.assign(events.renumber(names, fitted.used))
        return model, cells.drop_bursts(events, model.settings.dead_time, window), window

    def _lost(self, spikes: Spikes, window: Window) -> Any:
        """Which of the model's units were not recorded."""
        used = self._fitted.used
        lost = ~np.isin(used, source_names(spikes)) | np.isin(used, window.partial)
        return lost[self._fitted.model.cells.unit_groups]
