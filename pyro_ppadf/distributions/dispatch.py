"""Choosing an engine, and presenting the compiled one to autograd, ``vmap``, the tracer and Pyro."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ..adf import engine as torch_engine
from ..adf.mixture import engine as torch_mixture
from ..adf.mixture.problem import SOURCE_DIMS, Plan, Sources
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
    return Solution(*_apply(_Call(settings, None, engine, problem), *problem))


def solve_mixture(
    sources: Sources, problem: Problem, settings: Settings, plan: Plan, engine: str
) -> tuple[Tensor, ...]:
    """The same for the mixture filter, whose results ``plan`` describes."""
    return _apply(_Call(settings, plan, engine, problem), *sources, *problem)


class _Call:
    """The arguments that are not tensors. It also carries the run from ``forward`` to ``setup_context``.

    The tensors are those of a ``Problem``, after those of ``Sources`` if there is a ``plan``.
    """

    def __init__(self, settings: Settings, plan: Plan | None, engine: str, problem: Problem) -> None:
        self.settings, self.plan, self.engine = settings, plan, engine
        self.keep_tape = torch.is_grad_enabled() and any(part.requires_grad for part in problem)
        self.traced = torch.jit.is_tracing()
        self.first = 0 if plan is None else len(SOURCE_DIMS)
        self.event_dims = SOURCE_DIMS[: self.first] + EVENT_DIMS
        self.num_parameters = self.first + NUM_PARAMETERS
        self.run: Any = None

    def in_torch(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The results by the torch engine."""
        problem = Problem(*tensors[self.first :])
        if self.plan is None:
            return tuple(torch_engine.solve(problem, self.settings))
        return torch_mixture.solve(Sources(*tensors[: self.first]), problem, self.settings, self.plan)

    def in_kernel(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The results by the kernel. It leaves a ``run`` if it has an adjoint."""
        problem = Problem(*tensors[self.first :])
        if self.plan is None:
            from ..kernels.engine import Run  # numba is slow to import

            self.run = Run(problem, self.settings, keep_tape=self.keep_tape)
            return self.run.take_solution()
        from ..kernels.mixture import engine

        return engine.solve(Sources(*tensors[: self.first]), problem, self.settings, self.plan)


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
    differentiable, as for a Laplace approximation, it goes through the torch engine, as the mixture
    filter's always does.
    """

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        problem = Problem(*tensors[call.first :])
        tracer, set_tracer = torch._C._get_tracing_state(), torch._C._set_tracing_state  # type: ignore[attr-defined]
        set_tracer(None)  # else sizes are tensors in here, and every step is recorded
        try:
            if call.traced:  # a replayed trace skips the checks made in Python
                check_events(problem.spikes, len(problem.marked), problem.stop_time[..., -1])
            outputs = call.in_torch(*tensors) if call.engine == "torch" else call.in_kernel(*tensors)
        finally:
            set_tracer(tracer)
        return tuple(output.clone() for output in outputs) if tracer else outputs  # it must see them being made

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call, *tensors = inputs
        ctx.call, ctx.run, call.run = call, call.run, None
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *outputs_bar: Tensor) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1 : 1 + ctx.call.num_parameters]
        mapped = any(torch.func.debug_unwrap(bar) is not bar for bar in outputs_bar)
        if ctx.run is None or torch.is_grad_enabled() or mapped:
            found = iter(_pullback(tensors, ctx.call, needed)[1](outputs_bar))
            gradients = [next(found) if need else None for need in needed]
        else:
            gradients = ctx.run.gradients(outputs_bar, needed)
        return None, *gradients, *[None] * (len(tensors) - len(needed))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        given = tangents[: ctx.call.num_parameters]
        outputs, pullback = _pullback(ctx.saved_tensors, ctx.call, [tangent is not None for tangent in given])
        transpose = torch.func.vjp(pullback, tuple(map(torch.zeros_like, outputs)))[1]
        return transpose(tuple(tangent for tangent in given if tangent is not None))[0]

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], call: _Call, *tensors: Tensor) -> tuple[Any, Any]:
        parts = list(zip(tensors, in_dims[1:], call.event_dims, strict=True))
        rank = max(tensor.dim() - event - (dim is not None) for tensor, dim, event in parts)
        batched = [
            tensor
            if dim is None
            else tensor.movedim(dim, 0)[(slice(None), *[None] * (rank + event + 1 - tensor.dim()))]
            for tensor, dim, event in parts
        ]
        outputs = _Filter.apply(call, *batched)
        call.run = None
        return outputs, (0,) * len(outputs)


def _pullback(tensors: tuple[Tensor, ...], call: _Call, needed: Any) -> tuple[Any, Callable[..., Any]]:
    """The torch engine's solution, and its vector-Jacobian product in the needed parameters."""
    places = [k for k, need in enumerate(needed) if need]

    def run(*chosen: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, chosen, strict=True))
        return call.in_torch(*(replaced.get(k, x) for k, x in enumerate(tensors)))

    return torch.func.vjp(run, *(tensors[k] for k in places))[:2]
