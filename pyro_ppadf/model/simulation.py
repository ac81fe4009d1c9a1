"""Drawing paths and spikes in continuous time, by thinning. All randomness comes from torch.

Tensors here have time as their first dimension, so that parameters broadcast from the right.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .arguments import require
from .dynamics import Dynamics, LinearDynamics, NonlinearDynamics
from .linalg import affine_scan, matvec, root, take
from .process import Process
from .spikes import lead, num_columns
from .timeline import count_before
from .transition import Propagator

MAX_CANDIDATES = 2e9
"""The most candidate spikes that one call draws."""

MAX_SPIKES = 2e8
"""The most rows, padding included, that one call returns."""

_WINDOW = 2**19  # points held at once
_GRID = 2048  # the fewest grid steps in a trial


def move(dynamics: Dynamics, state: Tensor, elapsed: Tensor, forcing: Tensor) -> Tensor:
    """The states ``[K, ..., n]`` after each of the times ``elapsed [K, ...]``, under ``forcing [K, ..., n]``.

    Linear dynamics are drawn exactly. Others take Heun steps, no longer than their ``step``.
    """
    if isinstance(dynamics, LinearDynamics):
        step = Propagator(*dynamics.matrices(state), elapsed)(elapsed)
        noise = torch.randn(len(elapsed), *state.shape, dtype=state.dtype, device=state.device)
        shift = matvec(step.response, forcing) + matvec(root(step.cov), noise)
        shift = torch.cat([shift[:1] + matvec(step.matrix[:1], state), shift[1:]])
        return affine_scan(step.matrix, shift)[0]
    assert isinstance(dynamics, NonlinearDynamics)
    counts = (elapsed.reshape(len(elapsed), -1).amax(1) / dynamics.step - 1e-9).ceil().long().tolist()
    states = []
    for span, push, count in zip(elapsed.to(state), forcing, counts, strict=True):
        for _ in range(count):
            dt = span[..., None] / count
            drift, diffusion = dynamics.coefficients(state)
            noise = torch.randn(*state.shape[:-1], diffusion.size(-1), dtype=state.dtype, device=state.device)
            guess = state + (drift + push) * dt + matvec(diffusion, noise) * dt.sqrt()
            state = guess + (dynamics.coefficients(guess)[0] - drift) * dt / 2
        states.append(state)
    return torch.stack(states)


def candidate_count(process: Process) -> Tensor:
    """A bound on the mean number of spikes in each trial; infinite where the rates have no known bound."""
    bound = process.population.rate_bound().sum(-1).to(process.timeline.duration)
    return (bound * _top_gain(process) * process.timeline.duration).nan_to_num(0.0, torch.inf)


@torch.no_grad()
def simulate(process: Process, times: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """States ``[*shape, T, n]`` at the given times, and spikes ``[*shape, events, columns]``."""
    stops = process.timeline.stops(times)
    stop_time = lead(stops.time.expand(*shape, -1), 0, len(shape))
    state = process.draw_initial(shape)
    at_stops = state.expand(len(stop_time), *state.shape)
    count = candidate_count(process).expand(shape)
    exact = isinstance(process.dynamics, LinearDynamics) and bool(count.isfinite().all())
    points = _check_size(count) if exact else _grid_steps(process, state, stop_time[-1])
    windows = max(1, math.ceil(points * shape.numel() / _WINDOW))
    found, rows = [], 0
    for window in range(windows):
        start, stop = stop_time[-1] * (window / windows), stop_time[-1] * ((window + 1) / windows)
        knots = stop_time.clamp(start, stop)
        if exact:
            spikes, states = _exact_window(process, state, start, knots)
        else:
            spikes, states = _gridded_window(process, state, start, knots, math.ceil(points / windows))
        require(states.isfinite(), "the simulated state overflowed; the dynamics are unstable over this duration")
        at_stops, state = torch.where((stop_time > start)[..., None], states, at_stops), states[-1]
        found.append(_compact(spikes.movedim(0, -2)))
        rows += found[-1].shape[:-1].numel()
        if rows > MAX_SPIKES * (window + 1) / windows:
            raise ValueError(f"this simulation would give over {MAX_SPIKES:.0e} spikes; {_SMALLER}")
    return take(at_stops.movedim(0, -2), stops.requested, 1), _compact(torch.cat(found, -2))


_SMALLER = "shorten the duration, lower the rates, or simulate fewer trials at a time"


def _check_size(count: Tensor) -> float:
    if not float(count.sum()) <= MAX_CANDIDATES:
        raise ValueError(f"this simulation needs over {MAX_CANDIDATES:.0e} candidate spikes; {_SMALLER}")
    return float(count.max()) if count.numel() else 0.0


def _top_gain(process: Process) -> Tensor | float:
    return 1.0 if process.timeline.gain is None else process.timeline.gain[1].amax(-1)


def _grid_steps(process: Process, state: Tensor, horizon: Tensor) -> float:
    """The dynamics' own step if they have one, and else ten steps a spike at the starting rate."""
    if isinstance(process.dynamics, NonlinearDynamics):
        return max(_check_size(horizon / process.dynamics.step), 1.0)
    rate = process.population.rate(matvec(process.sensing, state)).sum(-1)
    return max(_check_size(10 * rate * _top_gain(process) * horizon), _GRID)


def _walk(process: Process, state: Tensor, start: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The path at ``times [K, ...]``, in their own order, and the order that sorts them."""
    ordered, order = times.sort(dim=0, stable=True)
    before = torch.cat([start[None], ordered[:-1]])
    forcing = process.dynamics.forcing(process.timeline.control_at(before.movedim(0, -1)), state)
    forcing = lead(forcing, 1, start.dim()).expand(len(times), *state.shape)
    path = move(process.dynamics, state, ordered - before, forcing)
    return torch.empty_like(path).scatter(0, order[..., None].expand_as(path), path), order


def _exact_window(process: Process, state: Tensor, start: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """Draw the path at the very times of the candidate spikes."""
    bound = process.population.rate_bound().to(start)
    time, real, source = _candidates(process, bound, start, knots[-1])
    path, _ = _walk(process, state, start, torch.cat([time, knots]))
    return _thin(process, bound, path[: len(time)], time, real, source)[0], path[len(time) :]


def _gridded_window(process: Process, state: Tensor, start: Tensor, knots: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Draw the path on a grid and join its points by lines. The rates along it bound the candidates."""
    fraction = torch.linspace(0, 1, steps + 1).to(start).reshape(-1, *[1] * start.dim())
    grid = torch.cat([torch.lerp(start, knots[-1], fraction), knots])
    path, order = _walk(process, state, start, grid)
    locate = _interpolator(grid.gather(0, order), path.gather(0, order[..., None].expand_as(path)))
    rates = [process.population.rate(matvec(process.sensing, part)).amax(0) for part in path.split(64)]
    bound = 1.5 * torch.stack(rates).amax(0).to(start)
    require(bound >= 0, "the population's rate is negative or NaN along the simulated path")
    while True:
        time, real, source = _candidates(process, bound, start, knots[-1])
        spikes, bounded = _thin(process, bound, locate(time), time, real, source)
        if bounded:
            return spikes, path[steps + 1 :]
        bound = 2 * bound


def _interpolator(grid: Tensor, path: Tensor) -> Callable[[Tensor], Tensor]:
    def locate(time: Tensor) -> Tensor:
        after = count_before(grid.movedim(0, -1), time.movedim(0, -1), inclusive=True).movedim(-1, 0)
        after = after.clamp(1, len(grid) - 1)
        left, right = grid.gather(0, after - 1), grid.gather(0, after)
        index = after[..., None].expand(*after.shape, path.size(-1))
        share = ((time - left) / (right - left)).nan_to_num(0.0, 0.0, 0.0).to(path)
        return torch.lerp(path.gather(0, index - 1), path.gather(0, index), share[..., None])

    return locate


def _candidates(process: Process, bound: Tensor, start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Times and sources of Poisson processes at the rates ``bound``, and which rows are not padding."""
    cumulative = bound.cumsum(-1)
    length = (stop.minimum(process.timeline.duration) - start).clamp(min=0)
    expected = cumulative[..., -1] * _top_gain(process) * length
    _check_size(expected)
    count = torch.poisson(expected)
    rows = max(int(count.max()) if count.numel() else 0, 1)
    real = torch.arange(rows).to(start).reshape(-1, *[1] * start.dim()) < count
    when, who = torch.rand(2, *real.shape, dtype=start.dtype, device=start.device)
    source = count_before(cumulative, (who * cumulative[..., -1]).movedim(0, -1), inclusive=True)
    return start + when * length, real, source.movedim(-1, 0).clamp(max=bound.size(-1) - 1)


def _thin(
    process: Process, bound: Tensor, states: Tensor, time: Tensor, real: Tensor, source: Tensor
) -> tuple[Tensor, bool]:
    """Keep each candidate with the chance that its true rate gives, and say whether the bound held."""
    rate, mark = process.population.propose(matvec(process.sensing, states), source)
    ceiling = take(bound, source.movedim(0, -1)).movedim(-1, 0)
    clock = time.movedim(0, -1)
    gain = (process.timeline.gain_at(clock) * process.timeline.recorded(clock)).movedim(-1, 0)
    keep = real & (torch.rand_like(time) * ceiling * _top_gain(process) < rate * gain)
    rows = torch.cat([time[..., None], source[..., None].to(time), mark.to(time)], -1)
    rows = torch.where(keep[..., None], rows[..., : num_columns(process.population)], 0.0)
    rows[..., 0] = torch.where(keep, time, torch.inf)
    return rows, not bool((real & (rate > ceiling)).any())


def _compact(spikes: Tensor) -> Tensor:
    """Sort by time, and cut off the padding that no trial needs."""
    time, order = spikes[..., 0].sort(dim=-1, stable=True)
    longest = int(time.isfinite().sum(-1).max()) if time.numel() else 0
    return take(spikes, order[..., :longest], 1)
