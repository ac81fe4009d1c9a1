"""Runs the kernels over a batch, with its trials spread over threads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...parallel import in_threads
from ..problem import PROBLEM, SOLUTION, Plan, Problem, Solution
from .compile import filter_kernel
from .workspace import Layout, Workspace, address_of, from_blocks, pin

TAPE_BYTES = 2**28
"""A run keeps this much of its tape. The rest is made again, a segment at a time, for the gradient."""

SEGMENT_BYTES = 2**25

_FIRST_SEGMENT_BYTES = 2**19
_WORTH_A_THREAD = 2000  # events
_STATUS = Solution._fields.index("status")


class _Segment(NamedTuple):
    """A stretch of moves: its tape if that was kept, or else the memory that it began from."""

    tape: np.ndarray | None
    checkpoint: np.ndarray | None


class _Share:
    """The trials that one thread runs."""

    def __init__(self, layout: Layout, addresses: np.ndarray, trials: slice) -> None:
        self.work, self.trials, self.segments = Workspace(layout), trials, list[_Segment]()
        self.kind, self.problems = layout.kind, np.ascontiguousarray(addresses[trials])
        self.work.run["problem"], self.work.run["trials"] = address_of(self.problems), len(self.problems)

    def _record(self, taped: bool) -> np.ndarray:
        run = self.work.run
        tape = np.empty(run["budget"] + self.work.layout.longest_move if taped else 0)
        run["tape"], run["top"], run["capacity"] = address_of(tape), 0, len(tape)
        filter_kernel(*self.kind)(self.work.address)
        assert not taped or run["top"] <= len(tape), "a move outgrew the room that was kept for it on the tape"
        return tape[: run["top"]]

    def filter(self, solution: np.ndarray, room: int | None) -> None:
        """Run in segments of growing length, so that short runs take little memory and long ones can be stopped.

        :param room: the bytes of tape to keep; None if there will be no gradient.
        """
        run, solutions, size = self.work.run, np.ascontiguousarray(solution[self.trials]), _FIRST_SEGMENT_BYTES
        run["solution"] = address_of(solutions)
        while run["trial"] < run["trials"]:
            size = min(size, SEGMENT_BYTES)
            run["budget"] = size // 8
            if room is None:
                self._record(False)
            elif (room := room - size) >= 0:
                self.segments.append(_Segment(self._record(True), None))
            else:
                self.segments.append(_Segment(None, self.work.memory.copy()))
                self._record(False)
            size *= 4

    def differentiate(self, solution_bar: np.ndarray, problem_bar: np.ndarray, wanted: dict[str, bool]) -> None:
        """Undo all the segments, and leave the workspace as it was."""
        run, memory, finished = self.work.run, self.work.memory, self.work.memory.copy()
        tables = {"solution_bar": solution_bar[self.trials].copy(), "problem_bar": problem_bar[self.trials].copy()}
        for name, table in tables.items():
            run[name] = address_of(table) + table.nbytes
        run["wants_fields"], run["wants_spike_fields"] = wanted["fields"], wanted["spike_fields"]
        run["wants_gains"] = any(wanted[name] for name in ("source_gain", "regime_gain", "spike_gain", "spike_floor"))
        try:
            for tape, checkpoint in reversed(self.segments):
                if tape is None:
                    present, memory[:] = memory.copy(), checkpoint
                    run["reports"] = 0
                    tape, memory[:] = self._record(True), present
                run["tape"], run["top"] = address_of(tape), len(tape)
                filter_kernel(*self.kind, adjoint=True)(self.work.address)
        finally:
            memory[:] = finished


class Launch:
    """One run of the compiled filter, which can then give its gradient."""

    def __init__(self, problem: Problem, plan: Plan, *, keep_tape: bool) -> None:
        layout = self.layout = Layout.of(problem, plan)
        if keep_tape:  # the adjoint trusts these to be what the filter checked
            problem = problem._replace(spikes=problem.spikes.clone(), times=problem.times.clone())
        self._pinned, addresses = pin(problem, layout)
        events = layout.count * (layout.sizes["spikes"] + layout.sizes["edges"] + layout.sizes["times"])
        threads = max(1, min(torch.get_num_threads(), layout.count, events // _WORTH_A_THREAD))
        self.shares = [_Share(layout, addresses, slice(k, None, threads)) for k in range(threads)]
        block, addresses = layout.solution.allocate()
        filter_kernel(*layout.kind)  # compiled here, where an interrupt can reach it
        room = TAPE_BYTES // threads if keep_tape else None
        in_threads(lambda share: share.filter(addresses, room), self.shares, threads)
        self._solution = [layout.solution.part(block, k, layout.batch) for k in range(len(SOLUTION))]
        self.failed = self._solution[_STATUS] != 0 if self._solution[_STATUS].any() else None
        for part in () if self.failed is None else self._solution[:_STATUS]:
            part[self.failed] = np.nan

    def take_solution(self) -> Solution:
        """The results, which the launch does not keep."""
        parts, self._solution = self._solution, []
        return Solution(*map(torch.from_numpy, parts))

    def gradients(self, outputs_bar: Sequence[Tensor | None], needed: Sequence[bool]) -> list[Tensor | None]:
        """The gradient in each needed parameter of the problem, given those in the solution."""
        layout, wanted = self.layout, dict(zip(PROBLEM, needed, strict=False))
        packing, used = layout.gradients(wanted["fields"], wanted["spike_fields"]), np.zeros(layout.batch, bool)
        (bars, bars_at), (block, block_at) = layout.solution.allocate(), packing.allocate()
        for k, given in enumerate(outputs_bar):
            if given is not None:
                (bar := layout.solution.part(bars, k, layout.batch))[...] = given.numpy(force=True)
                used = used if self.failed is None else used | bar.reshape(*layout.batch, -1).any(-1)
        filter_kernel(*layout.kind, adjoint=True)
        in_threads(lambda share: share.differentiate(bars_at, block_at, wanted), self.shares, len(self.shares))

        def gradient(k: int, name: str) -> Tensor:
            found = packing.part(block, k, layout.batch)
            if self.failed is not None:  # a failed trial that the loss leaves out must not spoil the others
                found[self.failed], found[~used] = np.nan, 0.0
            found = from_blocks(found, layout.sizes["fields"]) if name == "fields" else found
            return torch.from_numpy(found).sum_to_size(layout.shapes[k])

        return [gradient(k, name) if need else None for k, (name, need) in enumerate(wanted.items())]
