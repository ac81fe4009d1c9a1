"""The walls of an arena, as evidence that the state is inside it."""

import math

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensor, peek
from .sensors import Neurons
from .table import FieldTable
from .timeline import Timeline

MOST_CHECKS = 1e8


class Confinement:
    """The walls of an arena, as the observation that the state is inside it, made ``rate`` times a second.

    Checks fall at the recorded ones of the times ``(k + 1/2) / rate``. Each says "inside" with the probability
    ``level(z) = sum_f height_f exp(-(z - center_f)' inv(cov_f) (z - center_f) / 2)``, where ``z`` is the sensed
    state. Choose Gaussians that make this near 1 in the arena and near 0 outside it and in its walls, and a rate
    at which the state cannot cross a wall between two checks.

    ``log_prob`` is then the log of the joint probability of the spikes *and* of every check saying "inside". It is
    not divided by the probability of the checks, so dynamics that would leave the arena pay for that. Estimates are
    given both. Simulation draws no checks, so a simulated path is not confined.

    :param height: ``[..., F]``, the peak of each of ``F`` Gaussians, as a probability.
    :param cov: ``[..., F, m, m]``, in the state's units squared; a number is that variance in every direction.
    :param center: ``[..., F, m]``, in the state's units.
    :param precision: the inverse of ``cov``, in its place. It may be singular, to leave a coordinate free.
    :param rate: checks a second, as a number.

    >>> track = ppadf.Confinement(0.4, 10.0**2, torch.arange(0.0, 101.0, 10.0)[:, None])  # from 0 to 100 cm
    >>> track.level(torch.tensor([[25.0], [50.0], [150.0]])).round(decimals=1)
    tensor([1., 1., 0.])
    """

    def __init__(
        self,
        height: TensorLike,
        cov: TensorLike | None = None,
        center: TensorLike | None = None,
        *,
        precision: TensorLike | None = None,
        rate: float = 2.0,
    ) -> None:
        if (cov is None) == (precision is None) or center is None:
            raise ValueError("Confinement needs a center, and exactly one of cov and precision")
        if not 0 < rate < math.inf or getattr(rate, "requires_grad", False):
            raise ValueError(f"the rate of checks must be a positive number without a gradient, not {rate}")
        self.rate, self.parts = float(rate), Neurons(height, cov, center, tuning_precision=precision)
        self.dim, self.dtype, self.batch_shape = self.parts.dim, self.parts.dtype, self.parts.batch_shape

    def level(self, sensed: TensorLike) -> Tensor:
        """The probability ``[...]`` that a check at the points ``[..., m]`` says "inside"."""
        return self.parts.rate(sensed if isinstance(sensed, Tensor) else as_tensor("sensed", sensed)).sum(-1)

    def table(self) -> FieldTable:
        """One source whose spikes are the checks, and whose silence says nothing."""
        table = self.parts.table()
        return table._replace(
            background=table.background[..., :1],
            fields=table.fields[..., :0, :],
            field_owner=table.field_owner[:0],
            members=table.members.mT,
            marked=table.marked[:1],
        )

    def times(self, timeline: Timeline) -> Tensor:
        """The times ``[..., C]`` of each trial's checks, with ``inf`` in place of those that are not made."""
        duration = timeline.duration
        longest = float(peek(duration).max()) if duration.numel() and not duration.is_meta else 0.0
        if longest * self.rate > MOST_CHECKS:
            raise ValueError(f"the confinement would make over {MOST_CHECKS:.0e} checks in a trial; lower its rate")
        origin = timeline.origin[..., None]
        steps = torch.arange(math.ceil(longest * self.rate) + 2, device=duration.device)
        times = ((origin * self.rate).floor() + steps + 0.5) / self.rate - origin
        return torch.where((times > 0) & timeline.recorded(times), times, torch.inf)
