"""A problem and a run laid out in memory. The kernels check no bounds, so every size is checked or set here."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, get_type_hints

import numpy as np
import torch
from numba.core import types
from torch import Tensor

from ...model.transition import TERMS
from ...ops.linalg import broadcast_shapes
from ..problem import DISTINCT, EVENT_DIMS, INDICES, PROBLEM, SOLUTION, Controls, Plan, Problem
from .layout import Component, Link, Run, Sizes, To, kind_of
from .matrix import LANES
from .memory import words_in

_TYPES = tuple(torch.int64 if name in INDICES else torch.float64 for name in PROBLEM)
_FIELDS = Problem._fields.index("fields")


class Packing:
    """Arrays of these ``shapes`` for each of ``count`` trials, one kind after another in a block of words."""

    def __init__(self, shapes: Sequence[tuple[int, ...]], count: int) -> None:
        self.shapes, self.count, self._sizes = shapes, count, np.array([math.prod(shape) for shape in shapes])
        self._ends: list[int] = [0, *np.cumsum(self._sizes * count).tolist()]
        self._starts = np.array(self._ends[:-1])

    def allocate(self) -> tuple[np.ndarray, np.ndarray]:
        """A block of zeros, and the addresses ``[trials, kinds]`` in it."""
        block = np.zeros(self._ends[-1] + 1)
        return block, address_of(block) + 8 * (self._starts + np.arange(self.count)[:, None] * self._sizes)

    def part(self, block: np.ndarray, kind: int, batch: tuple[int, ...]) -> np.ndarray:
        """The arrays of one kind."""
        return block[self._ends[kind] : self._ends[kind + 1]].reshape(batch + self.shapes[kind])


class Layout:
    """All that follows from the shapes of a problem's entries and from its plan. Get one with :meth:`of`.

    :ivar places: where each of a run's arrays lies in its memory.
    :ivar longest_move: the most words that one move can add to the tape.
    """

    def __init__(self, shapes: tuple[torch.Size, ...], controls: Controls, mixed: bool) -> None:
        self.shapes, self.controls = shapes, controls
        sizes = self.sizes = _read_sizes(shapes, controls, mixed)
        self.batches = [shape[: len(shape) - dim] for shape, dim in zip(shapes, EVENT_DIMS, strict=True)]
        self.batch, (n, m) = broadcast_shapes(*self.batches), (sizes["n"], sizes["m"])
        self.kind, self.count = (n, m, mixed), self.batch.numel()
        self.solution = Packing([self._shape(entry) for entry in SOLUTION.values()], self.count)
        regimes, room, causes = sizes["regimes"], sizes["K"], sizes["members"] + bool(sizes["floored"])
        parents = (room + 1) * regimes + max(sizes["starts"], sizes["restarts"] * regimes)
        children = min(causes, int(controls.slots / DISTINCT) + 1) if controls.slots > 1 else 1
        rows, blocks = parents * children + room + 2, -(-causes // LANES)
        counts = {"rows": rows, "links": rows * controls.smoothing or 1, "K": room, "series": 2 * TERMS}
        counts |= {"blocks": blocks, "lanes": blocks * LANES, "1": 1, "4": 4, "regimes": regimes}
        counts |= {"slots": controls.slots, "factors": -(-sizes["fields"] // LANES) * LANES + sizes["intervals"]}
        self.places, self.words = dict[str, slice](), len(Run._fields)
        for name, (width, factors) in _arrays(n, m).items():
            self.places[name] = slice(self.words, self.words + width * math.prod(counts[x] for x in factors))
            self.words = -(-self.places[name].stop // LANES) * LANES
        self.pointers = np.array([(Run._fields.index(name), 8 * at.start) for name, at in self.places.items()]).T
        self.rows, self.row_words = rows, words_in(kind_of(Component, n, m))
        self.longest_move = 16 * rows * (self.row_words + words_in(kind_of(Link, n, m)) + room + 8)
        self.longest_move += parents * blocks * LANES
        self.counted = np.array([(sizes | {"fields": -(-sizes["fields"] // LANES)})[name] for name in Sizes._fields])
        self.gradients = cache(self._gradients)

    @staticmethod
    def of(problem: Problem, plan: Plan) -> "Layout":
        """The layout, which is worked out once for many problems."""
        return _layout(tuple([part.shape for part in problem]), plan.controls, plan.mixed)

    def _shape(self, entry: Any) -> tuple[int, ...]:
        return tuple(self.sizes[size] for size in entry.sizes)

    def _gradients(self, fields: bool, spike_fields: bool) -> Packing:
        """That of the gradients in the problem. The two tables are large, and so have room only if wanted."""
        shapes = {name: self._shape(entry) if entry.differentiable else (0,) for name, entry in PROBLEM.items()}
        shapes["fields"] = (-(-self.sizes["fields"] // LANES) * fields, self.sizes["field"], LANES)
        return Packing([*(shapes | ({} if spike_fields else {"spike_fields": (0,)})).values()], self.count)


_layout = lru_cache(64)(Layout)


def pin(problem: Problem, layout: Layout) -> tuple[list[Tensor], np.ndarray]:
    """The entries as contiguous tensors, to be kept alive, and each trial's addresses ``[trials, entries]``."""
    members, owners, sizes = problem.members.numpy(), problem.owners.numpy(), layout.sizes
    if members.min() < -1 or members.max() >= sizes["spike_fields"]:
        raise ValueError("members names a spike field that is not there")
    if owners.size and not 0 <= owners.min() <= owners.max() < sizes["sources"]:
        raise ValueError("owners names a source that is not there")
    parts, batches = [part.detach() for part in problem], layout.batches.copy()
    for k, part in enumerate(parts):
        if k == _FIELDS or not (part.dtype is _TYPES[k] and part.is_cpu and part.is_contiguous() and not part.is_neg()):
            value, rank = part.numpy(force=True), len(batches[k])
            value = value[(*(slice(None if stride else 1) for stride in value.strides[:rank]), ...)]  # distinct rows
            value = _to_blocks(value) if k == _FIELDS else value
            parts[k] = torch.from_numpy(
                np.array(value, np.int64 if _TYPES[k] is torch.int64 else np.float64, order="C")
            )
            batches[k] = parts[k].shape[:rank]
    addresses = np.array([[part.data_ptr() for part in parts]]).repeat(layout.count, 0)
    for k, own in enumerate(batches if layout.count > 1 else ()):
        if (rows := own.numel()) > 1:
            addresses[:, k] += np.broadcast_to(np.arange(rows).reshape(own), layout.batch).ravel() * (
                parts[k].nbytes // rows
            )
    return parts, addresses


def address_of(array: np.ndarray) -> int:
    """Where an array begins. It must be kept alive for as long as that is used."""
    return array.__array_interface__["data"][0]


class Workspace:
    """One thread's ``Run``, the record ``run``, followed in ``memory`` by its arrays. A copy is a checkpoint."""

    def __init__(self, layout: Layout) -> None:
        memory, self.layout = np.zeros(layout.words + LANES), layout
        skipped = -(start := address_of(memory)) // 8 % LANES  # so that blocks start on cache lines
        self.memory, self.address = memory[skipped : skipped + layout.words], start + 8 * skipped
        self.run, whole = record(self.memory, Run), self.memory.view(np.int64)
        whole[layout.pointers[0]], whole[layout.places["sizes"]] = layout.pointers[1] + self.address, layout.counted
        self.array("controls").view(_dtype(Controls))[0] = tuple(layout.controls)
        self.run["spare"], self.run["reports"], self.run["room"] = layout.rows - 1, 1, layout.sizes["K"]

    def array(self, name: str) -> np.ndarray:
        """The words of one of the run's arrays."""
        return self.memory[self.layout.places[name]]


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


def record(words: np.ndarray, kind: Any) -> np.void:
    """The first of the ``words``, by the names of this ``kind`` of tuple."""
    return words[: len(kind._fields)].view(_dtype(kind))[0]


def _read_sizes(shapes: tuple[torch.Size, ...], controls: Controls, mixed: bool) -> dict[str, int]:
    """Each declared size, which must be the same wherever it appears."""
    m, n = shapes[Problem._fields.index("sensing")][-2:]
    sizes, wrong = {"n": n, "m": m, "field": 1 + 2 * m + m * m, "interval": 4}, []
    for (name, (declared, _)), shape in zip(PROBLEM.items(), shapes, strict=True):
        found = shape[len(shape) - len(declared) :]
        if len(found) != len(declared) or any(
            sizes.setdefault(*pair) != pair[1] for pair in zip(declared, found, strict=True)
        ):
            wrong.append(name)
    if not wrong:
        checks = {
            "members": sizes["sources"] and sizes["members"],
            "spikes": sizes["columns"] in (2, 2 + m),
            "edges": sizes["edges"],
            "slots": controls.slots > 0,
            "drift": sizes["regimes"] == 1 or (sizes["regimes"] > 1 and mixed),
            "owners": sizes["owned"] == sizes["fields"] + sizes["intervals"],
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
    """The inverse of :func:`_to_blocks`."""
    *leading, number, width, _ = blocks.shape
    return blocks.swapaxes(-1, -2).reshape(*leading, number * LANES, width)[..., :count, :]
