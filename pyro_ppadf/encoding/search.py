"""A stochastic-gradient search for the population with the lowest true squared error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import transform_to
from torch.distributions.constraints import Constraint, real
from tqdm.auto import trange

from ..distributions.hmm import PointProcessHMM
from ..model import simulation
from ..model.process import Process
from ..model.switching import SwitchingDynamics
from ..model.timeline import Timeline
from ..ops.arguments import TensorLike, as_tensor, require
from ..ops.linalg import matvec
from .evaluation import read_goal, require_count
from .gradient import error_with_gradient

_RATE_PATHS, _RATE_TIMES = 4096, 4  # the sample of states that the budget is measured on


@dataclass(frozen=True)
class Design:
    """The population that :func:`.optimize` found. Measure it with :func:`.evaluate`, on trials of its own.

    :ivar parameters: the values found, by name, in the shapes and units of the initial ones. They are the average over
        the last two fifths of the search.
    :ivar process: ``build(**parameters)``.
    :ivar errors: ``[num_steps]``, the mean squared error of each step's trials, in the state's units squared.
    :ivar history: ``[num_steps, ...]`` by name, the values at which those trials were drawn.
    :ivar num_simulations: the trials simulated in all.

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> def build(centers):
    ...     return ppadf.PointProcessHMM(start, still, ppadf.Neurons(5.0, 1.0, centers[:, None]), 1.0)
    >>> design = ppadf.encoding.optimize(build, {"centers": [-0.5, 1.0]}, [1.0], num_steps=3, trials_per_step=20)
    >>> design.parameters["centers"].shape, design.history["centers"].shape, design.num_simulations
    (torch.Size([2]), torch.Size([3, 2]), 60)
    """

    parameters: dict[str, Tensor]
    process: PointProcessHMM
    errors: Tensor
    history: dict[str, Tensor]
    num_simulations: int


def optimize(
    build: Callable[..., PointProcessHMM],
    initial: Mapping[str, TensorLike],
    times: TensorLike,
    *,
    constraints: Mapping[str, Constraint] | None = None,
    max_rate: float | None = None,
    weights: TensorLike = 1.0,
    num_steps: int = 80,
    trials_per_step: int = 250,
    num_probes: int = 4,
    learning_rate: float = 0.2,
    progress: bool = False,
) -> Design:
    """Search a population's parameters for the tuning from which the state is read best.

    It finds a local minimum of the true squared error, and obeys ``pyro.set_rng_seed``. The error is that of the
    filter's mean against the simulated state, so the search gains nothing where the filter is overconfident. The
    gradient takes in how the spikes themselves depend on the parameters.

    :param build: from the parameters, as keywords, to a process without batch dimensions. Only its population
        may depend on them.
    :param initial: the starting value of each parameter. Avoid a point of symmetry, where the gradient is zero.
    :param times: ``[T]``, sorted, in seconds: when the error counts.
    :param constraints: by name, such as ``constraints.positive``, as for ``pyro.param``. Keep rates above
        zero: a source that never fires shows no gradient through its spikes.
    :param max_rate: a budget on the whole population's mean spikes a second.
    :param weights: ``[n]``, how much each coordinate counts.
    :param num_probes: the spikes of each trial whose effect is measured, each by one more run of the filter.
    :param learning_rate: the size of the first steps, in the unconstrained values. The steps shrink in the
        second half of the search.
    :param progress: show a progress bar.
    :return: a :class:`Design`.

    For this population more spikes always help, so the search spends its whole budget:

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> def build(peak):
    ...     return ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(peak, 1.0), 1.0)
    >>> limits = {"constraints": {"peak": dist.constraints.positive}, "max_rate": 5.0}
    >>> design = ppadf.encoding.optimize(build, {"peak": 1.0}, [1.0], num_steps=15, **limits)
    >>> round(design.process.population.rate(torch.zeros(1)).item())
    5
    """
    for name, count in (("num_steps", num_steps), ("trials_per_step", trials_per_step), ("num_probes", num_probes)):
        require_count(name, count, 1)
    if not 0 < learning_rate < math.inf or not (max_rate is None or 0 < max_rate < math.inf):
        raise ValueError(f"learning_rate and max_rate must be positive, not {learning_rate} and {max_rate}")
    with torch.enable_grad():
        space = _Space(build, initial, constraints or {})
        grid, scale = space.check(times, weights)
        budget = None if max_rate is None else _Budget(space, max_rate)
        point, metric = space.start, torch.ones_like(space.start)
        typical, points, errors = torch.zeros_like(point), [], []
        point = point if budget is None else budget.project(point, metric)
        for step in trange(num_steps, desc="search", disable=not progress, leave=False):
            free = point.clone().requires_grad_()
            error = error_with_gradient(space.process(free), grid, scale, trials_per_step, num_probes).mean()
            (gradient,) = torch.autograd.grad(error, free)
            require(
                gradient.isfinite(), f"the gradient is not finite at {space.values(point)}; constrain the parameters"
            )
            points.append(point)
            errors.append(error.detach())
            # Steps are scaled by the size of earlier gradients, since scaling by their own would bias them.
            # A step may be several times the usual only once that size is well known.
            size = typical.maximum(gradient.abs() / min(1 + step / 4, 8))
            typical = typical.lerp(gradient.abs().minimum(4 * size), max(1 / (step + 1), 0.15))
            metric = 1 / (size + 1e-6 * size.max() + 1e-30)
            point = point - learning_rate * min(1.0, 2.2 - 2 * step / num_steps) * metric * gradient
            point = point if budget is None else budget.project(point, metric)
        point = torch.stack([*points, point][(num_steps + 1) * 3 // 5 :]).mean(0)
        point = point if budget is None else budget.project(point, metric)
    visited = [space.values(visit) for visit in points]
    history = {name: torch.stack([values[name] for values in visited]) for name in initial}
    return Design(space.values(point), space.process(point), torch.stack(errors), history, num_steps * trials_per_step)


class _Space:
    """The named, constrained parameters as one free vector."""

    def __init__(
        self,
        build: Callable[..., PointProcessHMM],
        initial: Mapping[str, TensorLike],
        constraints: Mapping[str, Constraint],
    ) -> None:
        if not initial:
            raise ValueError("initial is empty; give the starting value of each parameter by name")
        if unknown := constraints.keys() - initial.keys():
            raise ValueError(f"constraints names {sorted(unknown)}, which initial does not have")
        self.build = build
        self.transforms = {name: transform_to(constraints.get(name, real)) for name in initial}
        self.free = {}
        for name, given in initial.items():
            value = as_tensor(name, given).detach()
            require(constraints.get(name, real).check(value), f"the initial {name} breaks its constraint")
            self.free[name] = self.transforms[name].inv(value)
            require(
                self.free[name].isfinite(), f"the initial {name} must be finite, and strictly inside its constraint"
            )
        self.start = torch.cat([value.flatten() for value in self.free.values()])

    def values(self, point: Tensor) -> dict[str, Tensor]:
        parts = point.split([value.numel() for value in self.free.values()])
        return {
            name: self.transforms[name](part.reshape(like.shape))
            for (name, like), part in zip(self.free.items(), parts, strict=True)
        }

    def process(self, point: Tensor) -> PointProcessHMM:
        return self.build(**self.values(point))

    def check(self, times: TensorLike, weights: TensorLike) -> tuple[Tensor, Tensor]:
        """The goal, once it is certain that the gradient covers every way in which the parameters act."""
        leaves = {name: value.clone().requires_grad_() for name, value in self.values(self.start).items()}
        process = self.build(**leaves)
        grid, scale = read_goal(process, times, weights)
        if process.model.shape_with(grid):
            raise ValueError("build must return a process without batch dimensions, and times must be flat")
        model = process.model
        if model.excitation or model.timeline.neuron_gain or isinstance(process.dynamics, SwitchingDynamics):
            raise ValueError(
                "the search has no gradient under spike history, neuron_gain or SwitchingDynamics; "
                "build the process without them, or compare candidates with evaluate"
            )
        if process.options.num_components > 1 or not process.model.prior.is_gaussian:
            raise ValueError("a mixture's splits have no gradient; search with one Gaussian, or use evaluate")

        def reached(parts: list[Tensor]) -> set[str]:
            outputs = [part.sum() for part in parts if part.requires_grad]
            if not outputs:
                return set()
            found = torch.autograd.grad(outputs, list(leaves.values()), allow_unused=True, retain_graph=True)
            return {name for name, gradient in zip(leaves, found, strict=True) if gradient is not None}

        others = [*model.prior.start, model.sensing, *_dynamics_and_inputs(model)]
        if names := reached(others):
            raise ValueError(f"only the population may depend on the parameters, but more depends on {sorted(names)}")
        sensed = matvec(model.sensing, model.prior.like).detach()
        if names := leaves.keys() - reached([model.population.rate(sensed)]):
            raise ValueError(f"no gradient reaches {sorted(names)}; build must pass them to the population as tensors")
        return grid, scale


def _dynamics_and_inputs(model: Process) -> list[Tensor]:
    dynamics, signals = model.prior.dynamics, (model.timeline.control, model.timeline.gain)
    parts = [value for value in vars(dynamics).values() if isinstance(value, Tensor)]
    if hasattr(dynamics, "coefficients"):
        parts += dynamics.coefficients(model.prior.like.detach())
    return parts + [signal[1] for signal in signals if signal is not None]


class _Budget:
    """The limit on the mean rate, measured on one fixed sample of the prior's states."""

    def __init__(self, space: _Space, max_rate: float) -> None:
        self.space, self.max_rate = space, max_rate
        model = space.process(space.start).model
        slots = torch.arange(_RATE_TIMES, dtype=torch.float64) + torch.rand(_RATE_PATHS, _RATE_TIMES)
        times = model.timeline.duration * slots.to(model.prior.like.device) / _RATE_TIMES
        silent = Timeline(0.0, control=model.timeline.control, device=times.device)
        states, _ = simulation.simulate(replace(model, timeline=silent), times, torch.Size([_RATE_PATHS]))
        self.sensed = matvec(model.sensing, states).detach()
        self.gain = (model.timeline.gain_at(times) * model.timeline.recorded(times)).detach()

    def project(self, point: Tensor, metric: Tensor) -> Tensor:
        """The nearest point within the budget, by Newton's steps in the metric that the search steps in."""
        for _ in range(100):
            free = point.clone().requires_grad_()
            rate = (self.space.process(free).population.rate(self.sensed).sum(-1) * self.gain).mean()
            excess = (rate / self.max_rate).log()
            if excess <= 1e-4:
                return point
            (normal,) = torch.autograd.grad(excess, free)
            shift = excess.detach() * metric * normal / (metric * normal**2).sum()
            if not shift.isfinite().all():
                break
            point = point - shift / shift.abs().max().clamp(min=1.0)
        raise ValueError(
            f"these parameters cannot bring the mean rate down to max_rate={self.max_rate:g}; raise it, or let "
            "the search change the peak rate"
        )
