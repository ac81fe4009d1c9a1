"""From candidate events to a table of what each one represents."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ...recording.angles import centered
from ...recording.arrays import Floats, Integers
from ..output import report_path
from ..place_code import PlaceCode
from ..result import Decoded
from ..window import output_times, with_dense_times
from .candidates import Candidates
from .chance import Evidence
from .kinds import KINDS, STEP, Kinds

LEVEL = 0.05
MOST_SHUFFLES = 100_000

STRIDE = 0.01
"""The speed is the length of the path over the duration, with a point of the path every so many seconds."""


class Backdrop(NamedTuple):
    """For pictures: places over the ``arena``, the one where each unit ``peaks``, and each event's spikes."""

    arena: Floats
    peaks: Floats
    spikes: dict[int, tuple[Floats, Integers]]


@dataclass(frozen=True, eq=False)
class Replayed:
    """What each candidate event represents, as :meth:`.Decoder.replay` finds it.

    :doc:`/how_to/replay` defines each figure. Times are in seconds, speeds in the behaviour's units a second, and the
    ``score`` is a log Bayes factor in nats.

    :ivar events: a row for each event in the order given: ``start``, ``stop``, ``spikes``, ``p_stationary``,
        ``p_continuous``, ``p_fragmented``, ``speed``, ``score``, ``p_value``, ``q_value`` and ``note``. Where an event
        could not be analysed, the figures are NaN and the note says why.
    :ivar parameters: the ``value`` of the two speeds and the gain, and if it was learned, its 95% interval from
        ``low`` to ``high``.
    :ivar summary: how many events are significant, and how many chance would give.
    :ivar problems: why the learned parameters are in doubt; empty if they are not.
    :ivar decoded: the path and the kinds' probabilities through each event. ``trial`` names the event's row.
    :ivar criteria: by which the events were found, if they were not given.
    :ivar backdrop: the rasters and the arena that :func:`.plot_replay` draws.

    Here the 20 cells fire in the order of their fields, as in a sweep along the track in 0.2 s:

    >>> sweep = ppadf.SortedSpikes(np.linspace(0, 0.2, 40), np.arange(40) // 2, range(20))
    >>> known = {"stationary_speed": 20.0, "continuous_speed": 1000.0, "gain": 4.0}  # too few events to learn them
    >>> replayed = ppadf.Decoder.load("decoder.npz").replay(sweep, [[0.0, 0.2]], shuffles=19, **known)
    >>> event = replayed.events.loc[0]
    >>> print(event["p_continuous"] > 0.8, event["p_value"])  # it beats all 19 shuffles
    True 0.05
    """

    events: pd.DataFrame
    parameters: dict[str, dict[str, float | None]]
    summary: dict[str, float]
    problems: tuple[str, ...]
    decoded: Decoded
    criteria: dict[str, float] | None
    backdrop: Backdrop = field(repr=False)


@dataclass(frozen=True)
class Request:
    """A user's choices, checked. :meth:`Decoder.replay` documents them."""

    given: Mapping[str, float]
    shuffles: int
    seed: int
    step: float
    device: Any
    progress: bool

    def __post_init__(self) -> None:
        for name, value in self.given.items():
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value}")
        if self.shuffles not in range(1, MOST_SHUFFLES + 1):
            raise ValueError(f"shuffles must be a whole number from 1 to {MOST_SHUFFLES}, not {self.shuffles}")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise ValueError(f"seed must be a whole number from 0 up, not {self.seed!r}")


def analyse(code: PlaceCode, candidates: Candidates, request: Request, criteria: dict[str, float] | None) -> Replayed:
    """Learn the parameters from all the events, and then classify and test each."""
    window, rows, times = candidates.window, candidates.rows, output_times(candidates.window, request.step)
    kinds = Kinds(code, candidates.events, window, request.device, request.given)
    parameters, problems = kinds.learn(request.progress)
    values = {name: kinds.start.new_tensor(entry["value"]) for name, entry in parameters.items()}
    if values["stationary_speed"] >= values["continuous_speed"]:
        problems.append("the stationary speed is not below the continuous one")
    dense, asked = with_dense_times(window, times, STEP)
    beliefs = kinds.classify(values, dense)
    beliefs = beliefs._replace(mean=beliefs.mean[:, : code.dim], log_likelihood=None)
    path = replace(report_path(code.fitted, window, dense, beliefs, None), regimes=KINDS)
    evidence = Evidence(kinds, candidates, values)
    p_values = evidence.p_values(int(request.shuffles), request.seed, request.progress)
    figures = _describe(path, window.trial(dense)) | {"score": evidence.scores(), "p_value": p_values}
    figures["q_value"] = stats.false_discovery_control(p_values)
    table = pd.DataFrame({"start": candidates.spans[:, 0], "stop": candidates.spans[:, 1], "spikes": candidates.spikes})
    table = table.join(pd.DataFrame(figures, index=rows)).assign(note=candidates.notes)
    summary = {"events": len(table)} | _against_chance(p_values, figures["q_value"], int(request.shuffles))
    summary["significant_and_continuous"] = int(((p_values <= LEVEL) & (figures["score"] > 0)).sum())
    backdrop = _backdrop(code, candidates, evidence)
    return Replayed(table, parameters, summary, tuple(problems), path.at(asked), criteria, backdrop)


def _describe(path: Decoded, event: Integers) -> dict[str, Any]:
    """Each event's mean probability of each kind, and its speed."""
    found = []
    for rows in np.split(np.arange(len(event)), np.flatnonzero(np.diff(event)) + 1):
        times, probs = path.times[rows], np.asarray(path.regime_probs)[rows]
        duration = times[-1] - times[0]
        points = np.linspace(times[0], times[-1], max(round(duration / STRIDE), 1) + 1)
        moves = centered(np.diff(path.mean[rows[np.searchsorted(times, points - 1e-7)]], axis=0), path.period)
        shares = np.diff(times) @ (probs[1:] + probs[:-1]) / 2
        found.append(np.r_[shares, np.linalg.norm(moves, axis=1).sum()] / duration)
    return dict(zip([*(f"p_{kind}" for kind in KINDS), "speed"], np.transpose(found), strict=True))


def _against_chance(p_values: Floats, q_values: Floats, shuffles: int) -> dict[str, Any]:
    significant, chance = int((p_values <= LEVEL).sum()), math.floor(LEVEL * (shuffles + 1) + 1e-9) / (shuffles + 1)
    return {
        "tested": len(p_values),
        "shuffles": shuffles,
        "level": LEVEL,
        "significant": significant,
        "significant_share": significant / len(p_values),
        "chance_share": chance,
        "excess_p_value": float(stats.binom.sf(significant - 1, len(p_values), chance)),
        "significant_after_correction": int((q_values <= LEVEL).sum()),
    }


def _backdrop(code: PlaceCode, candidates: Candidates, evidence: Evidence) -> Backdrop:
    places, (center, scale, _), units = code.places(), code.fitted.frame, code.fitted.model.cells.units[:, 0]
    arena, zeros = center + scale * places, candidates.window.spans[:, 0] - candidates.spans[candidates.rows, 0]
    each = zip(candidates.rows.tolist(), evidence.times, evidence.sources, zeros, strict=True)
    spikes = {row: (times - zero, units[sources]) for row, times, sources, zero in each}
    return Backdrop(arena, arena[code.maps(places).argmax(1)], spikes)
