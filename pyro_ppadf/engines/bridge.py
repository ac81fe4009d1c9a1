"""Presenting the compiled engine to autograd, ``vmap``, the tracer and Pyro."""

import inspect
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ..model.spikes import check_counts, check_events
from ..ops.memo import remembered
from .batched import rounds
from .counted import solve as counted
from .counted.sweep import sweep
from .problem import EVENT_DIMS, PROBLEM, SOLUTION, Plan, Problem, Solution

_PARAMETERS = sum(entry.differentiable for entry in PROBLEM.values())  # they come first, in both
_RESULTS = sum(entry.differentiable for entry in SOLUTION.values())
_check_events = remembered(check_events)


def solve(problem: Problem, plan: Plan, engine: str) -> Solution:
    """Run the filter on ``"torch"`` or ``"numba"``."""
    return Solution(*_apply(_Call(plan, engine, problem), *problem))


class _Call:
    """The arguments that are not tensors. It also carries the launch from ``forward`` to ``setup_context``."""

    def __init__(self, plan: Plan, engine: str, problem: Problem) -> None:
        self.plan, self.engine = plan, engine
        self.keep_tape = torch.is_grad_enabled() and any(part.requires_grad for part in problem)
        self.traced = torch.jit.is_tracing()
        self.launch: Any = None

    def in_torch(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The results by the torch engine."""
        problem = Problem(*tensors)
        return tuple(
            counted.solve(problem, self.plan, sweep) if self.plan.counted else rounds.solve(problem, self.plan)
        )

    def in_kernel(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The results by the kernel, which leaves a ``launch`` for the gradient."""
        self.launch = _launcher(self.plan.counted)(Problem(*tensors), self.plan, keep_tape=self.keep_tape)
        return tuple(self.launch.take_solution())


@cache
def _launcher(counting: bool) -> Any:
    """Numba is slow to import."""
    return import_module(".counted.launch" if counting else ".compiled.launch", __package__).Launch


def _apply(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Tensor subclasses see one operation, which keeps the edges that ``render_model`` draws."""
    if has_torch_function(tensors):
        return handle_torch_function(_apply, tensors, call, *tensors)
    if call.engine == "torch" and not call.traced:
        return call.in_torch(*tensors)
    return _Filter.apply(call, *tensors)


class _Filter(torch.autograd.Function):
    """The filter as one operation, so that a trace replays it on new data with as many steps as that needs.

    The first derivative comes from the kernel's adjoint. Whenever the derivative must itself be
    differentiable, as for a Laplace approximation, it goes through the torch engine.
    """

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        problem = Problem(*(tensors := _as_tensors(tensors) if call.traced else tensors))
        tracer, set_tracer = torch._C._get_tracing_state(), torch._C._set_tracing_state  # type: ignore[attr-defined]
        set_tracer(None)  # else sizes are tensors in here, and every step is recorded
        try:
            if call.traced and call.plan.bin_width:  # a replayed trace skips the checks made in Python
                check_counts(problem.spikes, len(problem.marked), problem.edges, problem.gain, call.plan.bin_width)
            elif call.traced:
                _check_events(problem.spikes, len(problem.marked), problem.edges[..., -1])
            outputs = call.in_torch(*tensors) if call.engine == "torch" else call.in_kernel(*tensors)
        finally:
            set_tracer(tracer)
        return tuple(output.clone() for output in outputs) if tracer else outputs  # it must see them being made

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call, tensors = inputs[0], _as_tensors(inputs[1:]) if inputs[0].traced else inputs[1:]
        ctx.call, ctx.launch, call.launch = call, call.launch, None
        ctx.mark_non_differentiable(*output[_RESULTS:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *outputs_bar: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1 : 1 + _PARAMETERS]
        outputs_bar = outputs_bar[:_RESULTS]
        mapped = any(torch.func.debug_unwrap(bar) is not bar for bar in outputs_bar if bar is not None)
        if ctx.launch is None or torch.is_grad_enabled() or mapped:
            outputs, pullback = _pullback(tensors, ctx.call, needed)
            pairs = zip(outputs, outputs_bar, strict=True)
            found = iter(pullback(tuple(torch.zeros_like(output) if bar is None else bar for output, bar in pairs)))
            gradients = [next(found) if need else None for need in needed]
        else:
            gradients = ctx.launch.gradients(outputs_bar, needed)
        return None, *gradients, *[None] * (len(tensors) - len(needed))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = tangents[:_PARAMETERS]
        outputs, pullback = _pullback(ctx.saved_tensors, ctx.call, [tangent is not None for tangent in given])
        transpose = torch.func.vjp(pullback, tuple(map(torch.zeros_like, outputs)))[1]
        found = transpose(tuple(tangent for tangent in given if tangent is not None))[0]
        return *found, *[None] * (len(SOLUTION) - _RESULTS)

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
        call.launch = None
        return outputs, (0,) * len(outputs)


_Filter.forward.__signature__ = inspect.signature(_Filter.forward)  # type: ignore[attr-defined] # torch asks at each call


def _as_tensors(inputs: tuple[Any, ...]) -> tuple[Tensor, ...]:
    """A replayed trace may hand over a constant as a plain number."""
    return tuple(x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64) for x in inputs)


def _pullback(tensors: tuple[Tensor, ...], call: _Call, needed: Any) -> tuple[Any, Callable[..., Any]]:
    """The torch engine's solution, and its vector-Jacobian product in the needed parameters."""
    places = [k for k, need in enumerate(needed) if need]

    def run(*chosen: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, chosen, strict=True))
        return call.in_torch(*(replaced.get(k, x) for k, x in enumerate(tensors)))[:_RESULTS]

    return torch.func.vjp(run, *(tensors[k] for k in places))[:2]
