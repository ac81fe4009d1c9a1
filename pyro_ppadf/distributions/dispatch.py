"""Choosing an engine, and presenting the compiled one to autograd, ``vmap``, the tracer and Pyro."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ..adf import engine as torch_engine
from ..adf.problem import EVENT_DIMS, NUM_PARAMETERS, Problem, Settings, Solution
from ..model.dynamics import LinearDynamics
from ..model.process import Process
from ..model.spikes import check_events
from ..model.table import Table

ENGINES = ("auto", "torch", "numba")


def choose_engine(engine: str, process: Process, table: Table) -> str:
    """Resolve ``"auto"``, and refuse the kernel for a model that it cannot run."""
    obstacle = None
    if not isinstance(process.dynamics, LinearDynamics) or table.curves:
        obstacle = "nonlinear dynamics or a custom population"
        if torch.jit.is_tracing():
            raise ValueError(f"a model with {obstacle} cannot be traced; turn jit_compile off")
    elif not process.mean.is_cpu:
        obstacle = f"tensors on {process.mean.device}"
    if obstacle and engine == "numba":
        raise ValueError(f'engine="numba" cannot run {obstacle}; use engine="auto"')
    return "torch" if obstacle or engine == "torch" else "numba"


def solve(problem: Problem, settings: Settings, engine: str) -> Solution:
    """Run the filter on ``"torch"`` or ``"numba"``."""
    if engine == "torch" and not torch.jit.is_tracing() and not has_torch_function(problem):
        return torch_engine.solve(problem, settings)
    keep_tape = torch.is_grad_enabled() and any(part.requires_grad for part in problem)
    return Solution(*_apply(_Call(settings, engine, keep_tape), *problem))


class _Call:
    """The arguments that are not tensors. It also carries the run from ``forward`` to ``setup_context``."""

    def __init__(self, settings: Settings, engine: str, keep_tape: bool) -> None:
        self.settings, self.engine, self.keep_tape = settings, engine, keep_tape
        self.traced = torch.jit.is_tracing()
        self.run: Any = None


def _apply(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Tensor subclasses see one operation, which keeps the edges that ``render_model`` draws."""
    if has_torch_function(tensors):
        return handle_torch_function(_apply, tensors, call, *tensors)
    if call.engine == "torch" and not call.traced:
        return tuple(torch_engine.solve(Problem(*tensors), call.settings))
    return _Filter.apply(call, *tensors)


class _Filter(torch.autograd.Function):
    """The filter as one operation, so that a trace replays it on new data with as many steps as that needs.

    The first derivative comes from the kernel's adjoint. Whenever the derivative must itself be
    differentiable, as for a Laplace approximation, it goes through the torch engine.
    """

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        problem = Problem(*tensors)
        tracer = torch._C._get_tracing_state()
        torch._C._set_tracing_state(None)  # else sizes are tensors in here, and every step is recorded
        try:
            if call.traced:  # a replayed trace skips the checks made in Python
                check_events(problem.spikes, len(problem.marked), problem.stop_time[..., -1])
            if call.engine == "torch":
                return tuple(torch_engine.solve(problem, call.settings))
            from ..kernels.engine import Run  # numba is slow to import

            call.run = Run(problem, call.settings, keep_tape=call.keep_tape)
            return call.run.take_solution()
        finally:
            torch._C._set_tracing_state(tracer)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call, *tensors = inputs
        ctx.settings, ctx.run, call.run = call.settings, call.run, None
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *outputs_bar: Tensor) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1 : 1 + NUM_PARAMETERS]
        mapped = any(torch.func.debug_unwrap(bar) is not bar for bar in outputs_bar)
        if ctx.run is None or torch.is_grad_enabled() or mapped:
            found = iter(_pullback(tensors, ctx.settings, needed)[1](outputs_bar))
            gradients = [next(found) if need else None for need in needed]
        else:
            gradients = ctx.run.gradients(outputs_bar, needed)
        return None, *gradients, *[None] * (len(tensors) - NUM_PARAMETERS)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        given = tangents[:NUM_PARAMETERS]
        outputs, pullback = _pullback(ctx.saved_tensors, ctx.settings, [tangent is not None for tangent in given])
        transpose = torch.func.vjp(pullback, tuple(map(torch.zeros_like, outputs)))[1]
        return transpose(tuple(tangent for tangent in given if tangent is not None))[0]

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], call: _Call, *tensors: Tensor) -> tuple[Any, Any]:
        parts = list(zip(tensors, in_dims[1:], EVENT_DIMS, strict=True))
        rank = max(tensor.dim() - event - (dim is not None) for tensor, dim, event in parts)
        batched = [
            tensor
            if dim is None
            else tensor.movedim(dim, 0)[(slice(None), *[None] * (rank + event + 1 - tensor.dim()))]
            for tensor, dim, event in parts
        ]
        outputs = _Filter.apply(call, *batched)
        call.run = None
        return outputs, (0, 0, 0)


def _pullback(tensors: tuple[Tensor, ...], settings: Settings, needed: Any) -> tuple[Any, Callable[..., Any]]:
    """The torch engine's solution, and its vector-Jacobian product in the needed parameters."""
    places = [k for k, need in enumerate(needed) if need]

    def run(*chosen: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, chosen, strict=True))
        return tuple(torch_engine.solve(Problem(*(replaced.get(k, x) for k, x in enumerate(tensors))), settings))

    return torch.func.vjp(run, *(tensors[k] for k in places))[:2]
