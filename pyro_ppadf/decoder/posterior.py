"""The posterior of a few log parameters of a process, and the making of its map."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from tqdm import tqdm

from ..recording.arrays import Floats
from ..recording.intervals import length
from .batches import Batch, batches, log_likelihoods
from .events import Events
from .population import tensor
from .surface import Surface, extend, locate, refine
from .window import Window

MISFIT = 0.5
"""The map is trusted if the typical slope lies within this many nats to a standard deviation of its own."""

LONGEST_PIECE = 20.0
"""A pilot is made of pieces of at most this many seconds."""


class Posterior(ABC):
    """The likelihood of the spikes in a window, and independent normal priors.

    :cvar components: Gaussians for each regime, tried in turn until the slopes are steady. One may be lost, and many
        add small jumps.
    :cvar pilot_seconds: a window of over twice this is mapped on a sample of this length, and the map is then extended.
    """

    components: tuple[int, ...] = (2, 1, 4)
    pilot_seconds = 400.0

    def __init__(self, events: Events, window: Window, device: Any, mean: Floats, sd: Floats) -> None:
        self.events, self.window, self.device = events, window, device
        self.prior = dist.Normal(tensor(mean, device), tensor(sd, device)).to_event(1)
        self.start = self.prior.mean

    @abstractmethod
    def arguments(self, logs: Tensor) -> dict[str, Any]:
        """Those of the process whose likelihood it is, at ``logs [..., D]``."""

    def batches(self, events: Events, window: Window, times: Floats) -> list[Batch]:
        """What the process runs on."""
        return batches(events, window, times)

    def log_density(self, found: list[Batch], components: int, logs: Tensor) -> Tensor:
        """The log posterior at ``logs [..., D]`` given these batches, but for a constant."""
        arguments = self.arguments(logs[..., None, :]) | {"num_components": components}
        return self.prior.log_prob(logs) + log_likelihoods(found, arguments, self.device).sum(-1)

    def map(self, progress: bool, *, normal: bool = False) -> tuple[Surface, list[str]]:
        """The surface, which is ``normal`` if that is asked for or the window is long, and what is wrong with it."""
        window, events, nothing = self.window, self.events, np.empty(0)
        if length(window.observed) > 2 * self.pilot_seconds:
            window = window.sampled(self.pilot_seconds, LONGEST_PIECE)
            events, normal = events.select(window.covers(events.times)), True
        with tqdm(desc="mapping the posterior", unit=" gradients", disable=not progress, leave=False) as bar:
            tried: dict[int, Surface] = {}
            found, start = self.batches(events, window, nothing), self.start
            for components in self.components:
                gradient = partial(self._gradient, bar, found, components)
                surface = locate(gradient, start)
                surface = tried[components] = surface if normal else refine(gradient, surface)
                if surface.settled and surface.misfit < MISFIT:
                    break
                start = surface.center
            components, surface = min(tried.items(), key=lambda pair: (not pair[1].settled, pair[1].misfit))
            if window is not self.window:
                gradient = partial(self._gradient, bar, self.batches(self.events, self.window, nothing), components)
                share = length(window.observed) / length(self.window.observed)
                surface = extend(gradient, surface, share, self.prior.stddev)
        problems = [] if surface.settled else ["the search found no peak of the posterior"]
        if not surface.misfit < MISFIT:
            problems.append(f"the likelihood is jagged: its slopes scatter by {surface.misfit:.2g} nats to an sd")
        return surface, problems

    @torch.enable_grad()
    def _gradient(self, bar: Any, found: list[Batch], components: int, points: Tensor) -> Tensor:
        values = self.log_density(found, components, leaves := points.clone().requires_grad_())
        (slopes,) = torch.autograd.grad(values[values.isfinite()].sum(), leaves)
        bar.update(len(points))
        return slopes.masked_fill(~values.isfinite()[:, None], torch.nan)
