"""The choices that make a decoder. Fitting settles each one that the user leaves open."""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

TUNINGS = ("fields", "log-linear")

SCORED: dict[str, Any] = {"history": False, "regimes": 1, "preference": 0.0}
"""What a decoder that tempers must have, as those of file version 1 all do."""

LATENT: dict[str, Any] = SCORED | {"tuning": "log-linear", "velocity": False, "components": 1}
LATENT |= dict.fromkeys(("temper", "confinement", "restart_rate"), 0.0)
"""What a decoder with latents must have. Its filter is the one that counts spikes in steps."""

_NEEDS = {"temper": ("makes a score", SCORED), "latents": ("makes the filter count spikes", LATENT)}


def _choice(default: Any, meaning: str, low: float = 0.0, high: float = math.inf) -> Any:
    return field(default=default, metadata={"meaning": meaning, "limits": (low, high)})


@dataclass(frozen=True)
class Settings:
    """One value for every choice. The defaults are where the search starts."""

    tuning: str = _choice("fields", "fields, for bumps such as place fields, or log-linear, for ramps")
    velocity: bool = _choice(True, "whether the decoder follows the velocity as well as the position")
    lag: float = _choice(0.0, "seconds by which the spikes lead the behaviour", 0.0, 10.0)
    lead: float = _choice(0.0, "seconds by which the estimate is moved ahead, along its velocity", -10.0, 10.0)
    dead_time: float = _choice(0.0, "seconds after a spike in which its unit's next ones are dropped", 0.0, 10.0)
    smoothing: float = _choice(0.05, "blur of the tuning curves, in standard deviations of the behaviour", 0.0, 2.0)
    recency: float = _choice(1.5, "log of how much more the end of the training counts than its start", 0.0, 10.0)
    temper: float = _choice(0.0, "weight of each spike, over the overdispersion; 0 is a true likelihood", 0.0, 4.0)
    diffusion: float = _choice(1.0, "factor on how much the animal is expected to move, as a variance", 1e-3, 1e4)
    wander: float = _choice(
        0.5, "variance a second that position gains apart from velocity, in squared speeds", 0.0, 1e3
    )
    confinement: float = _choice(2.0, "times a second that the belief is held to where the animal went", 0.0, 100.0)
    snap: float = _choice(0.08, "reach of a last pull onto the arena, in standard deviations", 0.0, 2.0)
    components: int = _choice(4, "Gaussians in the belief, for each regime; fewer are faster", 1, 32)
    restart_rate: float = _choice(1e-4, "times a second that the state may jump anywhere", 0.0, 10.0)
    directional: bool = _choice(True, "whether units are tuned to the velocity too, as to a running direction")
    history: bool = _choice(True, "whether each unit's bursts are modelled")
    regimes: int = _choice(1, "regimes of speed, as still and running, each with its own dynamics and rates", 1, 3)
    preference: float = _choice(0.0, "power of the time spent at a place, by which confinement favours it", 0.0, 1.0)
    latents: int = _choice(0, "states for what the units share beyond the behaviour, and know of its future", 0, 28)

    @property
    def senses_velocity(self) -> bool:
        """Whether the tuning and the confinement are functions of the velocities too."""
        return self.velocity and self.directional

    def __post_init__(self) -> None:
        if self.tuning not in TUNINGS:
            raise ValueError(f"tuning must be one of {TUNINGS}, not {self.tuning!r}")
        for entry in fields(self)[1:]:
            kind: Any = type(entry.default)
            value, (low, high) = getattr(self, entry.name), entry.metadata["limits"]
            if kind is bool and value not in (True, False):
                raise ValueError(f"{entry.name} must be True or False, not {value!r}")
            if kind is not bool and not (
                isinstance(value, numbers.Real) and low <= value <= high and kind(value) == value
            ):
                number = "whole number" if kind is int else "number"
                raise ValueError(f"{entry.name} must be a {number} from {low:g} to {high:g}, not {value!r}")
            object.__setattr__(self, entry.name, kind(value))
        if self.temper and any(getattr(self, name) != value for name, value in SCORED.items()):
            raise ValueError("temper makes a score, which has no history, regimes or preference; set temper to 0")
        if self.latents and (barred := [name for name, value in LATENT.items() if getattr(self, name) != value]):
            raise ValueError(f"latents do not go with this {barred[0]}; set latents to 0, or leave that open")


def read_overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    """The choices that the user has made, checked."""
    names = [entry.name for entry in fields(Settings)]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"there is no setting {unknown[0]!r}; the settings are {', '.join(names)}")
    made = {name: value for name, value in given.items() if value is not None}
    if made.get("temper") and made.get("latents"):
        raise ValueError("latents do not go with temper; set one of them to 0")
    for cause, (effect, needs) in _NEEDS.items():
        if made.get(cause):
            if undone := [name for name, value in needs.items() if made.get(name, value) != value]:
                logging.getLogger("pyro_ppadf.decoder").warning(
                    "%s %s, so it turns off %s", cause, effect, ", ".join(undone)
                )
            made |= needs
    checked = Settings(**made)
    return {name: getattr(checked, name) for name in made}
