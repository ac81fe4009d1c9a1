"""The numba engine: hands a problem to the kernels as arrays, and spreads its trials over threads."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..adf.problem import EVENT_DIMS, NUM_PARAMETERS, Problem, Settings
from ..model.transition import TERMS
from .compile import backward_kernel, forward_kernel
from .forward import BELIEF, PLACE
from .matrix import LANES
from .trial import Arrays, tape_width

TAPE_BYTES = 2**28
"""A run keeps this much of its tape. The rest is made again, a segment at a time, for the gradient."""

SEGMENT_BYTES = 2**25

_WORTH_A_THREAD = 2000  # events
FIELDS, _SPIKE_FIELDS, _MEMBERS = (Problem._fields.index(name) for name in ("fields", "spike_fields", "members"))
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Segment(NamedTuple):
    """A stretch of moves: where it began, how long it was allowed to be, and its tape if that was kept."""

    cursor: np.ndarray
    budget: int
    tape: np.ndarray | None


class Run:
    """One run of the compiled filter, which can then give its gradient."""

    def __init__(self, problem: Problem, settings: Settings, *, keep_tape: bool) -> None:
        self.batch = problem.batch_shape()
        self.shapes = [part.shape for part in problem[:NUM_PARAMETERS]]
        self.m, self.n = problem.sensing.shape[-2:]
        self.num_stops, self.count = problem.stop_time.size(-1), self.batch.numel()
        self.spare = min(settings.spikes_per_step, problem.spikes.size(-2) + 1)
        self.inputs = kernel_inputs(problem, settings)
        events = self.count * (problem.spikes.size(-2) + self.num_stops)
        threads = max(1, min(torch.get_num_threads(), self.count, events // _WORTH_A_THREAD))
        self.shares = [np.arange(k, self.count, threads) for k in range(threads)]
        outputs = self._outputs()
        self.segments = spread(lambda share: self._filter(share, outputs, keep_tape), self.shares)
        self.failed = np.isnan(outputs[2][:, 0])
        for output in outputs:
            output[self.failed] = np.nan
        self._solution = outputs

    def take_solution(self) -> tuple[Tensor, ...]:
        """The mean and covariance at each stop, and the log likelihood. The run does not keep them."""
        outputs, self._solution = self._solution, ()
        shapes = [(self.num_stops, self.n), (self.num_stops, self.n, self.n), ()]
        return tuple(torch.from_numpy(x.reshape((*self.batch, *s))) for x, s in zip(outputs, shapes, strict=True))

    def _outputs(self) -> Arrays:
        sizes = (self.num_stops * self.n, self.num_stops * self.n**2, 1)
        return tuple(np.empty((self.count, size)) for size in sizes)

    def _advance(self, trials: np.ndarray, cursor: np.ndarray, budget: int, outputs: Arrays, taped: bool) -> np.ndarray:
        tape = np.empty((budget + self.spare + 1 if taped else 0, tape_width(self.n, self.m)))
        series = np.empty(2 * TERMS * self.n**2)
        return tape[: forward_kernel(self.n, self.m)(*self.inputs, trials, cursor, tape, budget, series, outputs)]

    def _filter(self, trials: np.ndarray, outputs: Arrays, keep_tape: bool) -> list[_Segment]:
        """Run in segments of growing length, so that short runs take little memory and long ones can be stopped."""
        row_bytes, room = 8 * tape_width(self.n, self.m), TAPE_BYTES // len(self.shares) * keep_tape
        longest = max(SEGMENT_BYTES // row_bytes, 1)
        cursor, segments = np.zeros(BELIEF + self.n + self.n**2), []
        budget = min(4096, longest) if keep_tape else longest
        while cursor[PLACE] < len(trials):
            room -= budget * row_bytes
            start, tape = cursor.copy(), self._advance(trials, cursor, budget, outputs, room >= 0)
            segments.append(_Segment(start, budget, tape if room >= 0 else None))
            budget = min(4 * budget, longest)
        return segments

    def gradients(self, outputs_bar: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor | None]:
        """The gradient in each needed parameter of the problem, given those in the solution."""
        bars = tuple(
            np.array(bar.numpy(), np.float64, order="C").reshape(self.count, math.prod(bar.shape[len(self.batch) :]))
            for bar in outputs_bar
        )
        wanted = [need or k not in (FIELDS, _SPIKE_FIELDS) for k, need in enumerate(needed)]
        gradients = tuple(np.zeros((self.count, x.shape[1] * w)) for x, w in zip(self.inputs[0], wanted, strict=False))
        spread(lambda k: self._differentiate(k, bars, gradients), range(len(self.shares)))
        unused = ~np.any([bar.any(-1) for bar in bars], axis=0)
        results: list[Tensor | None] = [None] * NUM_PARAMETERS
        for k in np.flatnonzero(needed):
            gradient, event = gradients[k], self.shapes[k][len(self.shapes[k]) - EVENT_DIMS[k] :]
            gradient[self.failed], gradient[unused] = np.nan, 0.0
            if k == FIELDS:
                gradient = _from_blocks(gradient, *event)
            results[k] = torch.from_numpy(gradient).reshape(self.batch + event).sum_to_size(self.shapes[k])
        return results

    def _differentiate(self, share: int, bars: Arrays, gradients: Arrays) -> None:
        carry, series = np.zeros(1 + self.n + self.n**2), np.empty(2 * TERMS * self.n**2)
        for cursor, budget, tape in reversed(self.segments[share]):
            if tape is None:
                tape = self._advance(self.shares[share], cursor.copy(), budget, self._outputs(), True)
            backward_kernel(self.n, self.m)(*self.inputs, tape, carry, series, bars, gradients)


def kernel_inputs(
    problem: Problem, settings: Settings
) -> tuple[Arrays, np.ndarray, np.ndarray, int, tuple[float, ...]]:
    """The first arguments of either kernel. The kernels check no bounds, so every size is checked here."""
    _check_sizes(problem)
    batch, values = problem.batch_shape(), [part.detach().numpy() for part in problem]
    values[FIELDS] = _to_blocks(values[FIELDS])
    pairs = enumerate(zip(values, EVENT_DIMS, strict=True))
    flat = [flatten(value, dim + (k == FIELDS), batch) for k, (value, dim) in pairs if k != _MEMBERS]
    return (
        tuple(array for array, _ in flat),
        np.stack([rows for _, rows in flat], -1),
        np.array(values[_MEMBERS], dtype=np.int64, order="C"),
        problem.spikes.size(-1),
        (settings.tolerance, settings.silence_weight, float(settings.spikes_per_step), settings.allowance),
    )


def spread(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Do each item on a thread of its own. No pool outlives the call, so a fork inherits none."""
    if len(items) == 1:
        return [work(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = pool.map(work, items[1:])
        return [work(items[0]), *others]


def _check_sizes(problem: Problem) -> None:
    m, n = problem.sensing.shape[-2:]
    width, stops, square = 1 + 2 * m + m * m, problem.stop_time.size(-1), (n, n)
    expected = {
        "mean": (n,),
        "fields": (width,),
        "intervals": (4,),
        "spike_fields": (width,),
        "forcing": (stops, n),
    }
    expected |= dict.fromkeys(["cov", "drift", "noise_cov", "metric", "reset"], square)
    expected |= {"gain": (stops,), "anchor": (stops,)}
    wrong = [name for name, shape in expected.items() if getattr(problem, name).shape[-len(shape) :] != shape]
    members = problem.members
    if (
        members.dim() != 2
        or problem.marked.shape != members.shape[:1]
        or not members.numel()
        or not -1 <= members.min() <= members.max() < problem.spike_fields.size(-2)
    ):
        wrong.append("members")
    if problem.spikes.size(-1) not in (2, 2 + m):
        wrong.append("spikes")
    if wrong:
        raise ValueError(f"the sizes of {', '.join(wrong)} do not fit a state of size {n} sensed in {m}")


def flatten(value: np.ndarray, event_dim: int, batch: torch.Size) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a broadcast array, and the row that each trial reads."""
    split = value.ndim - event_dim
    value = value[(*(slice(None if stride else 1) for stride in value.strides[:split]), ...)]
    leading = value.shape[:split]
    array = np.require(value, np.float64, ["C", "W", "A"]).reshape(math.prod(leading), math.prod(value.shape[split:]))
    if len(array) == 1:
        return array, np.zeros(batch.numel(), np.int64)
    return array, np.broadcast_to(np.arange(len(array)).reshape(leading), batch).ravel()


def _to_blocks(fields: np.ndarray) -> np.ndarray:
    """``[..., F, E]`` as ``[..., blocks, E, LANES]``, padded with fields of height zero."""
    *leading, count, width = fields.shape
    blocks = -(-count // LANES)
    padded = np.zeros((*leading, blocks * LANES, width))
    padded[..., :count, :] = fields
    return padded.reshape(*leading, blocks, LANES, width).swapaxes(-1, -2)


def _from_blocks(blocks: np.ndarray, count: int, width: int) -> np.ndarray:
    padded = blocks.shape[1] // width
    rows = blocks.reshape(len(blocks), padded // LANES, width, LANES).swapaxes(-1, -2)
    return rows.reshape(len(blocks), padded, width)[:, :count]
