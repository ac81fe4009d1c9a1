"""Simulating a loop in which the filter's belief steers the state and the sensors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor
from tqdm.auto import tqdm

from ..distributions.hmm import PointProcessHMM
from ..model.geometry import wrap
from ..model.history import Fired
from ..model.mixture import Origin
from ..model.process import Process
from ..model.regimes import draw_start
from ..model.simulation import simulate_with_regimes
from ..model.switching import SwitchingDynamics
from ..model.timeline import Timeline
from ..ops.arguments import TensorLike, as_tensor
from .filter import OnlineFilter

MAX_DECISIONS = 10**7

Policy = Callable[[float, MultivariateNormal], tuple[TensorLike | None, float | None]]


@dataclass(frozen=True)
class ClosedLoopRun:
    """What happened in a closed loop of ``K`` decisions.

    :ivar times: ``[K + 1]``, the times of the decisions and the end.
    :ivar states: ``[K + 1, n]``, the true state at those times.
    :ivar mean: ``[K + 1, n]``, with ``covariance`` the belief at those times.
    :ivar control: ``[K, p]``, with ``gain [K]`` the inputs from each decision to the next.
    :ivar spikes: ``[events, columns]``.
    :ivar regimes: ``[K + 1]``, the true regime at the ``times`` under :class:`SwitchingDynamics`, and else None.
    """

    times: Tensor
    states: Tensor
    mean: Tensor
    covariance: Tensor
    control: Tensor
    gain: Tensor
    spikes: Tensor
    regimes: Tensor | None = None


@torch.no_grad()
def simulate_closed_loop(process: PointProcessHMM, policy: Policy, step: float) -> ClosedLoopRun:
    """Simulate one trial in which a policy acts on the current belief, as in a brain-machine interface.

    :param process: the model of both the world and the filter, without a ``control`` or ``gain`` of its own.
        A confinement informs the filter, but does not hold the simulated state.
    :param policy: a function of the time in seconds and the belief, a ``MultivariateNormal`` over ``[n]``. It returns
        ``(control [p], gain)``, to be held until the next decision. None means no control, or a gain of 1.
    :param step: the seconds between decisions.
    :return: a record of the ``K`` decisions. Its ``times [K + 1]`` include the end. At those it has the true
        ``states [K + 1, n]``, the belief's ``mean [K + 1, n]`` and ``covariance [K + 1, n, n]``, and under
        :class:`SwitchingDynamics` the true ``regimes [K + 1]``. It also has the ``control [K, p]``, the ``gain [K]``
        and the ``spikes [events, columns]``.

    >>> start, steered = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0, 0.1, control_matrix=1)
    >>> process = ppadf.PointProcessHMM(start, steered, ppadf.UniformPopulation(100.0, 0.25), 2.0)
    >>> run = ppadf.simulate_closed_loop(process, lambda time, belief: (5 * (3 - belief.mean), None), step=0.1)
    >>> run.control.shape, run.states[-1].round()  # the policy has brought the true state to 3
    (torch.Size([20, 1]), tensor([3.]))
    """
    online, model, duration = OnlineFilter(process), process.model, float(process.duration)
    if model.timeline.control is not None or model.timeline.gain is not None:
        raise ValueError("process has a control or gain of its own; in a closed loop the policy sets them")
    if not (step > 0 and 0 < duration / step <= MAX_DECISIONS):
        raise ValueError(f"step must be positive, and divide the duration into 1 to {MAX_DECISIONS:,} decisions")
    times = [k * step for k in range(max(1, math.ceil(duration / step - 1e-9)))] + [duration]
    dynamics, clock, excitation = model.prior.dynamics, process.duration, model.excitation
    parts = dynamics.regimes if isinstance(dynamics, SwitchingDynamics) else (dynamics,)
    idle = clock.new_zeros(max(0 if part.control_matrix is None else part.control_matrix.size(-1) for part in parts))
    state, regime = draw_start(model.prior.start, dynamics.num_regimes, torch.Size())
    states, regimes, beliefs = [wrap(state, model.prior.period)], [regime], [online.belief]
    controls, gains, spikes = [], [], []
    for end in tqdm(times[1:], desc="closed loop", delay=2, leave=False):
        start = online.time
        chosen, factor = policy(start, beliefs[-1])
        control = idle if chosen is None else torch.atleast_1d(as_tensor("control", chosen, device=clock.device))
        gain = 1.0 if factor is None else float(factor)
        online.set_inputs(control=control if len(control) else None, gain=gain)

        rest = model.timeline.after(clock.new_tensor(start))
        held = ([0.0], control[None]) if len(control) else None
        timeline = Timeline(
            end - start, rest.observed, held, ([0.0], [gain]), clock.device, neuron_gain=rest.neuron_gain
        )
        world = replace(model.during(timeline, _exactly(model, states[-1], regimes[-1])), excitation=excitation)
        path, visited, fired = simulate_with_regimes(world, timeline.duration[None], torch.Size())
        if excitation is not None:
            excitation = excitation._replace(pending=excitation.pending_at(Fired.of(fired), timeline.duration))
        fired[:, 0] = (fired[:, 0] + start).clamp(max=end)
        online.observe(fired, until=end)

        states.append(path[0])
        regimes.append(visited[0])
        beliefs.append(online.belief)
        controls.append(control)
        gains.append(gain)
        spikes.append(fired)
    return ClosedLoopRun(
        times=clock.new_tensor(times),
        states=torch.stack(states),
        mean=torch.stack([belief.mean for belief in beliefs]),
        covariance=torch.stack([belief.covariance_matrix for belief in beliefs]),
        control=torch.stack(controls),
        gain=clock.new_tensor(gains),
        spikes=torch.cat(spikes),
        regimes=torch.stack(regimes) if isinstance(dynamics, SwitchingDynamics) else None,
    )


def _exactly(model: Process, state: Tensor, regime: Tensor) -> Origin:
    """A start that is certain of its state and its regime."""
    count = model.prior.dynamics.num_regimes
    weights = torch.nn.functional.one_hot(regime, count).to(state)
    return Origin(weights, state.expand(count, -1), state.new_zeros(count, model.dim, model.dim))
