"""Drawing paths and their spikes, a window of time after another. All randomness comes from torch.

Tensors here have time as their first dimension, so that parameters broadcast from the right.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.arguments import require
from ..ops.linalg import affine_scan, matvec, root, take
from .bursts import with_bursts
from .dynamics import Dynamics, LinearDynamics, NonlinearDynamics
from .geometry import wrap
from .log_linear import LogLinearNeurons
from .process import Process
from .regimes import RegimePath, draw_start, draw_switches, in_regime, top_switch_rate
from .spikes import MAX_SPIKES, compact, largest, lead
from .thinning import SMALLER, check_size, spikes_along
from .transition import Propagator

_WINDOW = 2**19  # points held at once
_GRID = 2048  # the fewest grid steps in a trial
_ROUGHNESS, _TURN = 0.01, 0.05  # in one of them: the variance that the log of a rate gains, and the state's turn


class Jumps(NamedTuple):
    """Whether the state restarts ``[K, ..., 1]`` before each move, and where it lands ``[K, ..., n]``."""

    happens: Tensor
    landing: Tensor


def move(
    dynamics: Dynamics, state: Tensor, elapsed: Tensor, forcing: Tensor, regime: Tensor, jumps: Jumps | None = None
) -> Tensor:
    """The states ``[K, ..., n]`` after each of the times ``elapsed [K, ...]``, under ``forcing [K, ..., n]``.

    Linear dynamics are drawn exactly, each move in its ``regime [K, ...]``. Others take Heun steps of at most ``step``.
    """
    if not isinstance(dynamics, NonlinearDynamics):
        transitions = Propagator(*dynamics.regime_matrices(state), elapsed)(elapsed[..., None])
        matrix, response, cov = (in_regime(part, regime, 2) for part in transitions)
        noise = torch.randn(len(elapsed), *state.shape, dtype=state.dtype, device=state.device)
        shift = matvec(response, forcing) + matvec(root(cov), noise)
        if jumps is not None:
            shift = shift + matvec(matrix, jumps.landing) * jumps.happens
            matrix = matrix * ~jumps.happens[..., None]
        return affine_scan(matrix, torch.cat([shift[:1] + matvec(matrix[:1], state), shift[1:]]))[0]
    counts = (elapsed.reshape(len(elapsed), -1).amax(1) / dynamics.step - 1e-9).ceil().long().tolist()
    states = []
    for k, (span, push, count) in enumerate(zip(elapsed.to(state), forcing, counts, strict=True)):
        state = state if jumps is None else torch.where(jumps.happens[k], jumps.landing[k], state)
        for _ in range(count):
            dt = span[..., None] / count
            drift, diffusion = dynamics.coefficients(state)
            noise = torch.randn(*state.shape[:-1], diffusion.size(-1), dtype=state.dtype, device=state.device)
            guess = state + (drift + push) * dt + matvec(diffusion, noise) * dt.sqrt()
            state = guess + (dynamics.coefficients(guess)[0] - drift) * dt / 2
        states.append(state)
    return torch.stack(states)


def simulate(process: Process, times: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """States ``[*shape, T, n]`` at the given times, and spikes ``[*shape, events, columns]``."""
    states, _, spikes = simulate_with_regimes(process, times, shape)
    return states, spikes


@torch.no_grad()
def simulate_with_regimes(process: Process, times: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """The same, with the regimes ``[*shape, T]`` between the two. A confinement plays no part."""
    stops, dynamics = process.timeline.stops(times), process.prior.dynamics
    stop_time = lead(stops.time.expand(*shape, -1), 0, len(shape))
    state, regime = draw_start(process.prior.start, dynamics.num_regimes, shape)
    at_stops, regimes = state.expand(len(stop_time), *state.shape), regime.expand(stop_time.shape)
    count = process.sensors.mean_count().expand(shape)
    exact = not isinstance(dynamics, NonlinearDynamics) and bool(count.isfinite().all())
    points = largest(check_size(count)) if exact else _grid_steps(process, state, stop_time[-1])
    chances = top_switch_rate(dynamics, stop_time) * stop_time[-1]
    require(chances.sum() <= MAX_SPIKES, f"this simulation would switch over {MAX_SPIKES:.0e} times; {SMALLER}")
    windows = max(1, math.ceil((points + largest(chances)) * dynamics.num_regimes * shape.numel() / _WINDOW))
    found, rows = [], 0
    for window in range(windows):
        start, stop = stop_time[-1] * (window / windows), stop_time[-1] * ((window + 1) / windows)
        knots, switches = stop_time.clamp(start, stop), draw_switches(dynamics, regime, start, stop)
        if exact:
            spikes, states = _exact_window(process, state, switches, start, knots)
        else:
            spikes, states = _gridded_window(process, state, switches, start, knots, math.ceil(points / windows))
        at_stops, state = torch.where((stop_time > start)[..., None], states, at_stops), states[-1]
        regimes, regime = torch.where(stop_time > start, switches.at(knots), regimes), switches.regimes[..., -1]
        found.append(spikes)
        rows += found[-1].shape[:-1].numel()
        if rows > MAX_SPIKES * (window + 1) / windows:
            raise ValueError(f"this simulation would give over {MAX_SPIKES:.0e} spikes; {SMALLER}")
    states = wrap(take(at_stops.movedim(0, -2), stops.requested, 1), process.prior.period)
    spikes = with_bursts(compact(torch.cat(found, -2)), process.excitation, process.timeline)
    return states, take(regimes.movedim(0, -1), stops.requested), spikes


def _grid_steps(process: Process, state: Tensor, horizon: Tensor) -> int:
    """The dynamics' own step, or one that follows the logs of the rates, or else ten a spike at the starting rate."""
    prior, cells = process.prior, process.population
    if isinstance(prior.dynamics, NonlinearDynamics):
        return max(largest(check_size(horizon / prior.dynamics.step - 1e-9).ceil()), 1)
    if isinstance(cells, LogLinearNeurons) and isinstance(prior.dynamics, LinearDynamics) and prior.restarts is None:
        (drift, noise_cov), loading = prior.dynamics.matrices(state), cells.loading.to(state) @ process.sensing
        pace = (loading @ noise_cov * loading).sum(-1).amax(-1) / _ROUGHNESS + drift.abs().sum(-1).amax(-1) / _TURN
        return max(largest(check_size(pace * horizon).ceil()), _GRID // 16)
    rate = process.sensors.with_top_gains(process.population.rate(matvec(process.sensing, state))).sum(-1)
    return max(largest(check_size(10 * rate * process.sensors.top_gain() * horizon)), _GRID)


def _walk(process: Process, state: Tensor, switches: RegimePath, start: Tensor, times: Tensor) -> Tensor:
    """The path at ``times [K, ...]``, which need not be sorted."""
    ordered, order = torch.cat([times, switches.times.movedim(-1, 0)]).sort(dim=0, stable=True)
    before = torch.cat([start[None], ordered[:-1]])
    forcing = process.prior.dynamics.regime_forcing(process.timeline.control_at(before.movedim(0, -1)), state)
    regime = switches.at(before)
    forcing = in_regime(lead(forcing, 2, start.dim()), regime, 1).expand(len(ordered), *state.shape)
    elapsed, jumps = ordered - before, None
    if process.prior.restarts is not None:  # only the last restart before each time matters
        rate, origin = process.prior.restarts
        since = torch.empty_like(elapsed).exponential_() / in_regime(rate, regime)
        jumps = Jumps((since < elapsed)[..., None], origin.draw(elapsed.shape))
        elapsed = torch.where(since < elapsed, since, elapsed)
    path = move(process.prior.dynamics, state, elapsed, forcing, regime, jumps)
    require(path.isfinite(), "the simulated state overflowed; the dynamics are unstable over this duration")
    return torch.empty_like(path).scatter(0, order[..., None].expand_as(path), path)[: len(times)]


def _exact_window(
    process: Process, state: Tensor, switches: RegimePath, start: Tensor, knots: Tensor
) -> tuple[Tensor, Tensor]:
    """Draw the path at the very times of the candidate spikes."""
    candidates = process.sensors.candidates(process.population.rate_bound().to(start), start, knots[-1])
    path = _walk(process, state, switches, start, torch.cat([candidates.time, knots]))
    return process.sensors.thin(candidates, path[: -len(knots)], switches)[0], path[-len(knots) :]


def _gridded_window(
    process: Process, state: Tensor, switches: RegimePath, start: Tensor, knots: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Draw the path on a grid, and the spikes along the lines that join its points."""
    fraction = torch.linspace(0, 1, steps + 1, dtype=start.dtype, device=start.device)
    times = torch.cat([torch.lerp(start, knots[-1], lead(fraction, 0, start.dim())), knots])
    path = _walk(process, state, switches, start, times)
    grid, order = times.movedim(0, -1).sort(stable=True)
    return spikes_along(process.sensors, grid, take(path.movedim(0, -2), order, 1), switches), path[steps + 1 :]
