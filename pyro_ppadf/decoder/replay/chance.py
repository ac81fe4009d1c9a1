"""The evidence that an event is a continuous trajectory, and how often shuffles of it give as much.

Only the order of an event's spikes counts: they are spaced evenly over it, and the gain is set to expect just so many.
So neither a higher rate nor its rise and fall within the event is evidence.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...model.switching import SwitchingDynamics
from ...parallel import in_threads, own_threads
from ...recording.arrays import Floats, Integers
from ..batches import MOST_TRIALS, Batch, log_likelihoods
from .candidates import Candidates
from .kinds import COMPONENTS, JUMP_RATE, KINDS, Kinds, travel

BURST = 0.01
"""A spike within this many seconds of its unit's last one belongs to the same burst."""

STEP = 0.01
TIE = 1e-9


def rotations(times: Floats, units: Integers, duration: float, count: int, random: np.random.Generator) -> Integers:
    """The order ``[count, spikes]`` of the spikes, once each unit's are rotated in time. No burst is cut in two."""
    order = np.argsort(units, kind="stable")
    opens = (np.diff(units[order], prepend=-1) != 0) | (np.diff(times[order], prepend=-np.inf) > BURST)
    onset = np.empty(len(times))
    onset[order] = times[order][opens][np.cumsum(opens) - 1]
    unit = np.unique(units, return_inverse=True)[1]
    shift = random.uniform(0, duration, (count, unit.max() + 1))[:, unit]
    return np.argsort((onset + shift) % duration + times - onset, axis=1, kind="stable")


def _untied(times: Floats, sources: Integers) -> Integers:
    """Spikes at one time in a random order, as in a shuffle. That of their units may follow the fields."""
    return sources[np.lexsort((np.random.default_rng(sources).random(len(sources)), times))]


class Evidence:
    """The likelihoods of the candidates' sequences of spikes, at these ``values`` of the parameters."""

    def __init__(self, kinds: Kinds, candidates: Candidates, values: Mapping[str, Tensor]) -> None:
        self.units, self.rows, self.device = kinds.code.fitted.model.cells.units[:, 0], candidates.rows, kinds.device
        still, moving = (travel(kinds.code, values[f"{kind}_speed"]) for kind in KINDS[:2])
        fixed = kinds.code.arguments(2 * kinds.code.dim, self.device, bursts=False)
        fixed |= {"max_step": STEP, "num_components": COMPONENTS}
        self.mean_rate = kinds.code.rates.sum()
        self.continuous = fixed | {"dynamics": moving}
        self.others = fixed | {"dynamics": SwitchingDynamics([still, still], 0.0, restart_rate=[0.0, JUMP_RATE])}
        cuts = np.cumsum(candidates.spikes[self.rows])[:-1]
        self.times = np.split(candidates.events.times, cuts)
        self.sources = list(map(_untied, self.times, np.split(candidates.events.sources, cuts)))
        self.durations = np.round(np.diff(candidates.window.spans)[:, 0], 6)

    def scores(self) -> Floats:
        """The log Bayes factor of continuous dynamics, against stationary or fragmented ones with equal chances."""
        found = self._batches(self.sources, self.durations)
        return self._run(found, self.continuous) - self._run(found, self.others)

    def p_values(self, shuffles: int, seed: int, progress: bool) -> Floats:
        """The share of the orders, the true one among them, in which continuous dynamics are at least as likely.

        The other two kinds are left out, since they would cost more than twice the time. So an event that is made of
        short still stretches can pass too. Each row has a random stream of its own, and runs on one thread.
        """

        def test(group: Integers) -> Floats:
            orders = ((k, self._orders(k, shuffles, np.random.default_rng([seed, self.rows[k]]))) for k in group)
            sequences = [row for k, blocks in orders for block in blocks for row in self.sources[k][block]]
            found = self._batches(sequences, self.durations[group].repeat(shuffles + 1))
            evidence = self._run(found, self.continuous).reshape(len(group), -1)
            bar.update(len(group))
            return np.mean(evidence >= evidence[:, :1] - TIE, 1)

        count, size = len(self.rows), max(MOST_TRIALS // (shuffles + 1), 1)
        bar = tqdm(total=count, desc="shuffling", unit=" events", disable=not progress, leave=False)
        with bar, own_threads(torch.get_num_threads()) as workers:
            return np.concatenate(in_threads(test, np.array_split(np.arange(count), -(-count // size)), workers))

    def _orders(self, k: int, shuffles: int, random: np.random.Generator) -> Iterator[Integers]:
        """The true order and then the shuffles, a batch at a time."""
        times, units = self.times[k] - self.times[k][0], self.units[self.sources[k]]
        for first in range(0, shuffles + 1, MOST_TRIALS):
            orders = rotations(times, units, self.durations[k], min(MOST_TRIALS, shuffles + 1 - first), random)
            if not first:
                orders[0] = np.arange(len(times))
            yield orders

    def _batches(self, sequences: Any, durations: Floats) -> list[Batch]:
        ends = range(0, len(sequences), MOST_TRIALS)
        return [self._batch(sequences[k : k + MOST_TRIALS], durations[k : k + MOST_TRIALS]) for k in ends]

    def _batch(self, sequences: Any, durations: Floats) -> Batch:
        counts = np.array([len(each) for each in sequences])
        rank = np.arange(counts.max())
        real, spikes = rank < counts[:, None], np.zeros((len(counts), len(rank), 2))
        spikes[..., 0] = np.where(real, (rank + 0.5) * (durations / counts)[:, None], np.inf)
        spikes[real, 1] = np.concatenate(sequences)
        gain, nothing = (counts / durations / self.mean_rate)[:, None], np.empty((len(counts), 0), np.int64)
        return Batch(
            durations, durations[:, None, None] * [0, 1], spikes, np.empty(nothing.shape), nothing, (np.zeros(1), gain)
        )

    @torch.no_grad()
    def _run(self, found: list[Batch], arguments: dict[str, Any]) -> Floats:
        evidence = log_likelihoods(found, arguments, self.device).cpu().numpy()
        if not np.isfinite(evidence).all():
            raise ValueError("the filter failed on an event; check the speeds, or leave them to be learned")
        return evidence
