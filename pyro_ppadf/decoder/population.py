"""The fitted firing as a population that the filter can run."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pyro.distributions import Categorical, MixtureSameFamily, MultivariateNormal
from torch import Tensor

from ..model.history import Excitation, SpikeHistory
from ..model.sensors import Neurons
from ..model.table import Field, FieldTable
from .firing import History
from .marks import Cells
from .occupancy import Blobs
from .tuning import Tuning


def tensor(array: Any, device: Any = None) -> Tensor:
    """An array as a tensor of the same type."""
    return torch.as_tensor(np.ascontiguousarray(array), device=device)


def mixture(blobs: Blobs, device: Any) -> MixtureSameFamily:
    """The blobs as a distribution."""
    weight, mean, cov = (tensor(part, device) for part in blobs)
    return MixtureSameFamily(Categorical(weight), MultivariateNormal(mean, cov))


class FittedNeurons(Neurons):
    """One source for each cell of the marks, or for each sorted unit.

    The filter reads silence from the units' own fields, which are far fewer than the cells' and have the same sum.
    A tempered score has other fields for its spikes, ``tempered``, and a ``power`` on the rates.
    """

    def __init__(
        self,
        cells: Cells,
        tuning: Tuning,
        history: History,
        device: Any,
        tempered: Tuning | None = None,
        power: float = 1.0,
    ) -> None:
        spiking = cells.expand(tuning if tempered is None else tempered, power)
        background, owner, height, center, slope, precision = (tensor(part, device) for part in spiking)
        self._excitation = history.excitation(cells, device) if history.time_constants.size else None
        super().__init__(
            height,
            center=center,
            tuning_precision=precision,
            slope=slope,
            background=background if spiking.background.any() else 0.0,
            owner=owner,
            num_neurons=len(background),
            history=self._excitation and SpikeHistory(self._excitation[0][self._excitation.group], self._excitation[1]),
        )
        self._silence = None
        if tempered is not None or cells.scale.size:
            fields = Field(*(tensor(part, device) for part in (tuning.height * power, *tuning[3:])))
            self._silence = fields.pack(), tensor(np.searchsorted(cells.group, cells.unit_groups[tuning.owner]), device)

    def excitation(self, device: torch.device) -> Excitation | None:
        return self._excitation and Excitation(*(part.to(device) for part in self._excitation))

    def table(self) -> FieldTable:
        table = super().table()
        return table if self._silence is None else table._replace(fields=self._silence[0], field_owner=self._silence[1])
