"""The three kinds of dynamics in an event, and the posterior of their speeds and gain.

The state is the place and a direction of travel, which turns slowly. In each regime the place moves along that
direction at the regime's speed. In the fragmented regime it also jumps.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from ...model.dynamics import LinearDynamics
from ...model.switching import SwitchingDynamics
from ...recording.arrays import Floats
from ...recording.intervals import length
from ..batches import Batch, Beliefs, batches, estimate
from ..events import Events
from ..place_code import PlaceCode
from ..population import tensor
from ..posterior import Posterior
from ..window import Window

KINDS = ("stationary", "continuous", "fragmented")
PARAMETERS = ("stationary_speed", "continuous_speed", "gain")

SPEEDS, LEEWAY = (0.4, 10.0), 5.0
"""The two speeds lie within this factor of these, in spreads of the behaviour a second.

A faster sweep could not be told from jumps, nor a slower one from rest.
"""

PRIOR_SD = (0.8, 0.8, 1.0, 2.0, 2.0)
"""Of the logs of the parameters, and of the odds that an event starts continuous or fragmented, not stationary."""

UNINFORMED = 0.7
"""A parameter is in doubt if its posterior keeps this share of the prior's standard deviation."""

AT_THE_END = 0.95
"""So is a speed that has used this share of its leeway, in the log."""

PERSISTENCE = 0.3
"""The direction of travel is forgotten in this many seconds."""

PULL = 0.3
"""A place far from the middle turns the direction towards it, so that a sweep does not run off the arena."""

ROUGHNESS = 0.003
"""The place also wanders, by the variance a second of the squared speed times this many seconds. So it can turn."""

JUMP_RATE, SWITCH_RATE = 50.0, 3.0
"""A second: the jumps of a fragmented place, and the times that an event's kind is drawn anew."""

ENVELOPE = 0.01
"""The rate of all units follows the event's own spikes, counted in bins of about this many seconds and smoothed."""

STEP, COMPONENTS = 0.005, 2


def travel(code: PlaceCode, speed: Tensor) -> LinearDynamics:
    """The dynamics at a root mean square ``speed [...]``, in the behaviour's units a second."""
    pace = speed[..., None] / (code.length * code.dim**0.5) * speed.new_tensor(code.stride)
    turning = torch.ones_like(pace) / PERSISTENCE
    pull = (pace * speed.new_tensor(code.period == 0)).diag_embed(-code.dim)
    drift = pace.diag_embed(code.dim) - PULL * pull - torch.cat([0 * pace, turning], -1).diag_embed()
    return LinearDynamics(drift, torch.cat([pace * ROUGHNESS**0.5, (2 * turning).sqrt()], -1).diag_embed())


class Kinds(Posterior):
    """The logs are those of the ``PARAMETERS`` that are not ``given``, and then two odds.

    The odds let a kind that no event has fall out of use. Without them, its speed would come to mimic another's.
    """

    components, pilot_seconds = (1,), 15.0

    def __init__(
        self, code: PlaceCode, events: Events, window: Window, device: Any, given: Mapping[str, float]
    ) -> None:
        self.code, self.given, self.mean_rate = code, given, len(events.times) / length(window.observed)
        self.learned = [name for name in PARAMETERS if name not in given]
        middles = *np.multiply(SPEEDS, code.length), self.mean_rate / code.rates.sum()
        self.middles, free = dict(zip(PARAMETERS, middles, strict=True)), [name not in given for name in PARAMETERS]
        sd = np.array(PRIOR_SD)[[*free, True, True]]
        super().__init__(events, window, device, 0 * sd, sd)
        self.cells = code.arguments(2 * code.dim, device) | {"max_step": STEP, "num_components": COMPONENTS}

    def batches(self, events: Events, window: Window, times: Floats) -> list[Batch]:
        """Each event's gain follows its own rate, so that how many spikes there are says nothing of the place."""
        found = []
        for batch in batches(events, window, times):
            bins = np.ceil(batch.duration / ENVELOPE - 1e-6).astype(np.int64).clip(1)
            width, rates = batch.duration / bins, np.zeros((len(bins), bins.max()))
            for row, fired, count, size in zip(rates, batch.spikes[..., 0], bins, width, strict=True):
                counts = np.bincount(np.minimum(fired[fired < np.inf] // size, count - 1).astype(int), minlength=count)
                row[:] = np.pad(gaussian_filter1d(counts / size, 1.0), (0, len(row) - count), "edge")
            found.append(batch._replace(gain=(width[:, None] * np.arange(bins.max()), rates / self.mean_rate)))
        return found

    def values(self, logs: Tensor) -> dict[str, Tensor]:
        """Every parameter, at ``logs [..., D]``."""
        found, reach = {name: logs.new_tensor(value) for name, value in self.given.items()}, math.log(LEEWAY)
        for name, log in zip(self.learned, logs.clamp(-12, 12).unbind(-1), strict=False):
            found[name] = self.middles[name] * (reach * (log / reach).tanh() if name.endswith("speed") else log).exp()
        return found

    def arguments(self, logs: Tensor) -> dict[str, Any]:
        return self._process(self.values(logs), torch.nn.functional.pad(logs[..., -2:], (1, 0)).softmax(-1))

    def learn(self, progress: bool) -> tuple[dict[str, dict[str, float | None]], list[str]]:
        """Each parameter's ``value`` and the ends of its 95% interval, which a given one lacks; and any problems."""
        found: dict[str, dict[str, float | None]] = {
            name: {"value": value, "low": None, "high": None} for name, value in self.given.items()
        }
        problems: list[str] = []
        if self.learned:
            surface, problems = self.map(progress, normal=True)
            reach = 1.96 * surface.scale.norm(dim=1)
            ends = self.values(torch.stack([surface.center, surface.center - reach, surface.center + reach]))
            found |= {
                name: dict(zip(("value", "low", "high"), ends[name].tolist(), strict=True)) for name in self.learned
            }
            for name, is_vague in zip(self.learned, reach / 1.96 > UNINFORMED * self.prior.stddev, strict=False):
                if is_vague:
                    problems.append(f"the events say little of {name}, which is mostly its prior")
            for name in self.learned:
                strayed = abs(math.log(ends[name][0] / self.middles[name])) / math.log(LEEWAY)
                if name.endswith("speed") and strayed > AT_THE_END:
                    problems.append(f"{name} has run to the end of its prior, so its interval means little")
        return {name: found[name] for name in PARAMETERS}, problems

    def classify(self, values: Mapping[str, Tensor], times: Floats) -> Beliefs:
        """The smoothed state and kinds. The kinds are equally likely beforehand, whatever the other events are."""
        arguments = self._process(values, tensor(np.full(len(KINDS), 1 / len(KINDS)), self.device))
        return estimate(self.batches(self.events, self.window, times), arguments, self.device, smooth=True)

    def _process(self, values: Mapping[str, Tensor], shares: Tensor) -> dict[str, Any]:
        still, moving = travel(self.code, values["stationary_speed"]), travel(self.code, values["continuous_speed"])
        dynamics = SwitchingDynamics(
            [still, moving, still],
            SWITCH_RATE * shares[..., None, :].expand(*shares.shape, len(KINDS)),
            initial_probs=shares,
            restart_rate=[0.0, 0.0, JUMP_RATE],
            gain=values["gain"][..., None] * torch.ones_like(shares),
        )
        return self.cells | {"dynamics": dynamics}
