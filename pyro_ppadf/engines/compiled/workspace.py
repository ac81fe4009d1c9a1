"""A problem and a run laid out in memory. The kernels check no bounds, so every size is checked or set here."""

import math
from functools import cache
from typing import Any, get_type_hints

import numpy as np
from numba.core import types

from ...model.transition import TERMS
from ..problem import DISTINCT, INDICES, PROBLEM, SOLUTION, Controls, Plan, Problem
from .layout import Component, Link, Run, Sizes, To, kind_of
from .matrix import LANES
from .memory import words_in


class Layout:
    """A problem as flat arrays, with the address of each trial's part of each in ``addresses [trials, entries]``."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.batch, self.plan, self.sizes = problem.batch_shape(), plan, _read_sizes(problem, plan)
        self.n, self.m, self.count = self.sizes["n"], self.sizes["m"], self.batch.numel()
        self.arrays: dict[str, np.ndarray] = {}
        self.addresses = np.empty((self.count, len(problem)), np.int64)
        for k, (name, part) in enumerate(zip(Problem._fields, problem, strict=True)):
            value = part.numpy(force=True)
            split = value.ndim - len(PROBLEM[name].sizes)
            if split:  # keep only the distinct rows of a broadcast array
                value = value[tuple(slice(None if stride else 1) for stride in value.strides[:split])]
            value = _to_blocks(value) if name == "fields" else value
            array = self.arrays[name] = np.require(value, np.int64 if name in INDICES else np.float64, ["C", "A"])
            rows, start = math.prod(value.shape[:split]), address_of(array)
            offsets = np.arange(rows).reshape(value.shape[:split]) * (array.nbytes // rows) if rows > 1 else 0
            self.addresses[:, k] = start + (np.broadcast_to(offsets, self.batch).ravel() if rows > 1 else 0)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of one trial's part of an entry of the problem or the solution."""
        return tuple(self.sizes[size] for size in (PROBLEM.get(name) or SOLUTION[name]).sizes)

    def new_solution(self) -> list[np.ndarray]:
        """Zeros, with the trials along the first axis."""
        return [np.zeros((self.count, *self.shape(name))) for name in SOLUTION]


def address_of(array: np.ndarray) -> int:
    """Where an array begins. It must be kept alive for as long as that is used."""
    return array.__array_interface__["data"][0]


def addresses_of(arrays: list[np.ndarray]) -> np.ndarray:
    """``[trials, arrays]``, for contiguous arrays that have the trials along their first axis."""
    starts, sizes = np.array([(address_of(x), x.nbytes // max(len(x), 1)) for x in arrays]).T
    return starts + np.arange(len(arrays[0]))[:, None] * sizes


class Workspace:
    """One thread's ``Run``, followed in ``memory`` by its arrays. A copy of that memory is a checkpoint.

    :ivar run: the record. ``arrays`` holds the words of each array, and ``sizes`` is a record too.
    :ivar longest_move: the most words that one move can add to the tape.
    """

    def __init__(self, layout: Layout) -> None:
        controls, sizes, n, m = layout.plan.controls, layout.sizes, layout.n, layout.m
        regimes, room, causes = sizes["regimes"], sizes["K"], sizes["members"] + bool(sizes["floored"])
        parents = (room + 1) * regimes + max(sizes["starts"], sizes["restarts"] * regimes)
        children = min(causes, int(controls.slots / DISTINCT) + 1) if controls.slots > 1 else 1
        rows, blocks = parents * children + room + 2, -(-causes // LANES)
        counts = {"rows": rows, "links": rows * controls.smoothing or 1, "K": room, "series": 2 * TERMS}
        counts |= {"blocks": blocks, "lanes": blocks * LANES, "1": 1, "4": 4, "regimes": regimes}
        counts |= {"slots": controls.slots, "factors": -(-sizes["fields"] // LANES) * LANES + sizes["intervals"]}
        name: str
        places, end = dict[str, slice](), len(Run._fields)
        for name, (width, factors) in _arrays(n, m).items():
            places[name] = slice(end, end + width * math.prod(counts[factor] for factor in factors))
            end = -(-places[name].stop // LANES) * LANES
        memory = np.zeros(end + LANES)
        self.memory = memory[-address_of(memory) // 8 % LANES :][:end]  # so that blocks start on cache lines
        self.address, self.arrays = address_of(self.memory), {name: self.memory[at] for name, at in places.items()}
        self.run, self.sizes = _record(self.memory, Run), _record(self.arrays["sizes"], Sizes)
        for array, place in places.items():
            self.run[array] = self.address + 8 * place.start
        self.arrays["sizes"].view(np.int64)[:] = [sizes[name] for name in Sizes._fields]
        self.arrays["controls"].view(_dtype(Controls))[0] = tuple(controls)
        self.sizes["fields"], self.run["spare"], self.run["reports"] = -(-sizes["fields"] // LANES), rows - 1, 1
        self.run["room"] = room
        self.row_words = words_in(kind_of(Component, n, m))
        saved = self.row_words + words_in(kind_of(Link, n, m)) + room + 8
        self.longest_move = 16 * rows * saved + parents * blocks * LANES


@cache
def _arrays(n: int, m: int) -> dict[str, tuple[int, list[str]]]:
    """For each array of a ``Run``, the words in a value, and the sizes whose product counts the values."""
    notes = {
        name: getattr(x, "__metadata__", [None])[0] for name, x in get_type_hints(Run, include_extras=True).items()
    }
    return {
        name: (words_in(kind_of(note.kind, n, m, note.wide)), note.length.split())
        for name, note in notes.items()
        if isinstance(note, To) and note.length
    }


@cache
def _dtype(record: Any) -> np.dtype:
    kinds = zip(record._fields, kind_of(record, 1, 1), strict=True)
    return np.dtype([(name, np.float64 if kind == types.float64 else np.int64) for name, kind in kinds])


def _record(words: np.ndarray, record: Any) -> np.void:
    return words[: len(record._fields)].view(_dtype(record))[0]


def _read_sizes(problem: Problem, plan: Plan) -> dict[str, int]:
    """Each declared size, which must be the same wherever it appears."""
    (m, n), controls = problem.sensing.shape[-2:], plan.controls
    sizes, wrong = {"n": n, "m": m, "field": 1 + 2 * m + m * m, "interval": 4}, []
    for (name, (declared, _)), part in zip(PROBLEM.items(), problem, strict=True):
        found = part.shape[part.dim() - len(declared) :]
        if len(found) != len(declared) or any(
            sizes.setdefault(*pair) != pair[1] for pair in zip(declared, found, strict=True)
        ):
            wrong.append(name)
    members, owners = problem.members.numpy(), problem.owners.numpy()
    if not wrong:
        fits = members.size and -1 <= members.min() <= members.max() < sizes["spike_fields"]
        checks = {
            "members": fits,
            "spikes": sizes["columns"] in (2, 2 + m),
            "edges": sizes["edges"],
            "slots": controls.slots > 0,
            "drift": sizes["regimes"] == 1 or (sizes["regimes"] > 1 and plan.mixed),
            "owners": len(owners) == sizes["fields"] + sizes["intervals"]
            and ((owners >= 0) & (owners < sizes["sources"])).all(),
            "source_gain": sizes["gains"] in (0, sizes["sources"]) and sizes["pieces"] in (0, sizes["edges"]),
            "spike_gain": {sizes["scaled"], sizes["floored"]} <= {0, sizes["spikes"]},
        }
        wrong = [name for name, check in checks.items() if not check]
    if wrong:
        raise ValueError(f"the sizes of {', '.join(wrong)} do not fit a state of size {n} sensed in {m}")
    readings = sizes["times"] + controls.smoothing
    return sizes | {
        "K": controls.slots * sizes["regimes"],
        "readings": readings,
        "links": readings * controls.smoothing,
    }


def _to_blocks(fields: np.ndarray) -> np.ndarray:
    """``[..., F, E]`` as ``[..., blocks, E, LANES]``, padded with fields of height zero."""
    *leading, count, width = fields.shape
    blocks = -(-count // LANES)
    padded = np.zeros((*leading, blocks * LANES, width))
    padded[..., :count, :] = fields
    return padded.reshape(*leading, blocks, LANES, width).swapaxes(-1, -2)


def from_blocks(blocks: np.ndarray, count: int) -> np.ndarray:
    """The inverse of :func:`_to_blocks`, with one leading axis."""
    trials, number, width, _ = blocks.shape
    return blocks.swapaxes(-1, -2).reshape(trials, number * LANES, width)[:, :count]
