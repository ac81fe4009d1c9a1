"""The paper's populations of sensors with Gaussian tuning."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..ops.arguments import (
    TensorLike,
    as_matrix,
    as_tensor,
    as_tensors,
    as_vector,
    broadcast_batch,
    common_dtype,
    require,
    require_covariance,
    require_finite,
    require_nonnegative,
    validating,
)
from ..ops.linalg import concatenate, eye_like, invert, matmul, matvec, root, symmetric
from .geometry import nearest
from .history import Excitation, SpikeHistory
from .population import Population
from .table import Field, FieldTable, empty_table, flat_fields


class _GaussianTuning(Population):
    """Sensors that fire at ``peak_rate * exp(-(z - c)' R (z - c) / 2)`` around their centre ``c``."""

    _singular = True

    def _read(
        self,
        peak_rate: TensorLike,
        cov: TensorLike | None,
        precision: TensorLike | None,
        **rest: TensorLike | None,
    ) -> list[Tensor]:
        """Keep the height and the width, and return the other arguments as tensors."""
        if (cov is None) == (precision is None):
            raise ValueError("give exactly one of tuning_cov and tuning_precision")
        self._width_name, width = ("tuning_precision", precision) if cov is None else ("tuning_cov", cov)
        given = {"peak_rate": peak_rate, self._width_name: width, **rest}
        present = {name: value for name, value in given.items() if value is not None}
        if len(present) < len(given):
            raise ValueError(f"{type(self).__name__} needs {' and '.join(sorted(given.keys() - present))}")
        self.dtype = common_dtype(*present.values())
        self.peak_rate, self._width, *others = as_tensors(**present)
        return others

    def _finish(self, dim: int | None, **shapes: torch.Size) -> None:
        self._width = as_matrix(self._width_name, self._width, dim)
        self.dim = int(self._width.size(-1))
        self.batch_shape = broadcast_batch(
            peak_rate=self.peak_rate.shape, **{self._width_name: self._width.shape[:-2]}, **shapes
        )
        width = symmetric(self._width)
        self.tuning_precision = invert(width)[0] if self._width_name == "tuning_cov" else width
        if validating():
            self.validate()

    def validate(self) -> None:
        require_nonnegative(peak_rate=self.peak_rate)
        singular = self._singular and self._width_name == "tuning_precision"
        require_covariance(self._width_name, self._width, singular=singular)


class Neurons(_GaussianTuning):
    """``N`` neurons, such as place cells, each with a background rate and any number of Gaussian fields.

    A field fires at ``peak_rate * exp(slope'e - e' R e / 2)``, where ``e = z - center`` and ``R`` is the
    inverse of ``tuning_cov``. The arguments broadcast over the ``F`` fields.

    :param peak_rate: ``[..., F]``, spikes a second at the centre.
    :param tuning_cov: ``[..., F, m, m]``, a field's squared width; a number is that variance in every direction.
    :param center: ``[..., F, m]``, in the units of the sensed state ``z``, as the widths are.
    :param tuning_precision: ``R``, in place of ``tuning_cov``. It may be singular, or zero.
    :param background: ``[..., N]``, spikes a second that do not depend on the state.
    :param owner: ``[F]``, the neuron of each field. By default each neuron has one field.
    :param num_neurons: ``N``, needed only where the last neurons own no field and share one background.
    :param slope: ``[..., F, m]``, per unit of ``z``; by default zero. With zero precision it gives log-linear tuning.
    :param history: a :class:`SpikeHistory`, which adds bursts to each neuron's rate.

    >>> cells = ppadf.Neurons(20.0, 10.0**2, [[50.0], [60.0], [150.0]], background=1.0)  # fields with an sd of 10 cm
    >>> cells.rate(torch.tensor([50.0]))  # the second is 1 + 20 exp(-1/2)
    tensor([21.0000, 13.1306,  1.0000])
    """

    def __init__(
        self,
        peak_rate: TensorLike,
        tuning_cov: TensorLike | None = None,
        center: TensorLike | None = None,
        *,
        tuning_precision: TensorLike | None = None,
        background: TensorLike = 0.0,
        owner: TensorLike | None = None,
        num_neurons: int | None = None,
        slope: TensorLike = 0.0,
        history: SpikeHistory | None = None,
    ) -> None:
        if not isinstance(history, SpikeHistory | None):
            raise ValueError(f"history must be a SpikeHistory, not {type(history).__name__}")
        self.history = history
        centers, self.background, slopes = self._read(
            peak_rate, tuning_cov, tuning_precision, center=center, background=background, slope=slope
        )
        if centers.dim() == 1:
            raise ValueError(
                f"center must have shape [..., N, m], not {list(centers.shape)}: use center[:, None] for "
                "neurons on a line, or center[None] for one neuron"
            )
        self.center = centers if centers.dim() else centers.reshape(1, 1)
        self.slope = as_vector("slope", slopes, int(self.center.size(-1)))
        self._has_background = not (isinstance(background, int | float) and background == 0)
        self._finish(int(self.center.size(-1)), center=self.center.shape[:-1], slope=self.slope.shape[:-1])
        self._num_fields = self.batch_shape[-1]
        self.owner, self.num_sources = self._read_owner(owner, num_neurons)
        self.batch_shape = broadcast_batch(fields=self.batch_shape[:-1], background=self.background.shape[:-1])
        if history is not None:
            self.batch_shape = broadcast_batch(neurons=self.batch_shape, history=history.batch_shape)
            self.dtype = common_dtype(self, history)
            self.excitation(history.weights.device)  # checks its shape

    def _read_owner(self, owner: TensorLike | None, num_neurons: int | None) -> tuple[Tensor, int]:
        index = torch.arange(self._num_fields)
        if owner is not None:
            given = as_tensor("owner", owner).cpu()
            if given.shape != index.shape:
                raise ValueError(f"owner must have shape [{len(index)}], one entry a field, not {list(given.shape)}")
            index = given.long()
            require((index == given) & (index >= 0), "owner must hold the neurons' numbers, from 0 up")
        least = int(index.max()) + 1 if len(index) else 1
        backgrounds = int(self.background.size(-1)) if self.background.dim() else 1
        count = num_neurons or (least if owner is None else max(least, backgrounds))
        if count < least:
            raise ValueError(f"num_neurons is {count}, but the fields belong to {least} neurons")
        if backgrounds not in (1, count):
            raise ValueError(f"background must have shape [..., {count}], not {list(self.background.shape)}")
        return index, count

    def validate(self) -> None:
        super().validate()
        require_finite(center=self.center, slope=self.slope)
        require_nonnegative(background=self.background)
        if self.history is not None:
            self.history.validate()

    def excitation(self, device: torch.device) -> Excitation | None:
        return None if self.history is None else self.history.excitation(self.num_sources, device)

    def _fields(self) -> Field:
        return Field(self.peak_rate, self.center, self.slope, self.tuning_precision)

    def _by_neuron(self, rates: Tensor) -> Tensor:
        total = rates.new_zeros(*rates.shape[:-1], self.num_sources)
        return total.index_add(-1, self.owner.to(rates.device), rates) + self.background.to(rates)

    def rate(self, sensed: Tensor) -> Tensor:
        if sensed.dim() and sensed.size(-1) not in (1, self.dim):
            raise ValueError(f"sensed must have shape [..., {self.dim}], not {list(sensed.shape)}")
        field = Field.unpack(self._fields().pack().to(sensed), self.dim)
        return self._by_neuron(field.height * field.exponent(sensed[..., None, :], self._field_period()).exp())

    def rate_bound(self) -> Tensor:
        field = Field.unpack(self._fields().pack(), self.dim)
        return self._by_neuron(torch.where((field.slope != 0).any(-1), torch.inf, field.height))

    def table(self) -> FieldTable:
        fields = spike_fields = self._fields().pack()
        background = self.background.expand(*self.background.shape[:-1], self.num_sources)
        owner = self.owner
        if self._has_background or not self._num_fields:
            spike_fields = concatenate([fields, flat_fields(background, fields.size(-1))], -2)
            owner = torch.cat([owner, torch.arange(self.num_sources)])
        ordered, rows = owner.sort(stable=True)
        rank = torch.arange(len(rows)) - torch.searchsorted(ordered, ordered)
        members = torch.full((self.num_sources, int(rank.max()) + 1), -1).index_put((ordered, rank), rows)
        return empty_table(self.dim, self.num_sources, fields)._replace(
            background=background,
            field_owner=self.owner.to(fields.device),
            fields=fields,
            spike_fields=spike_fields,
            members=members.to(fields.device),
        )


class _Continuum(_GaussianTuning):
    """Infinitely many sensors of one shape. A spike is marked with the centre of the one that fired."""

    num_sources = 1
    continuous = True

    @abstractmethod
    def _draw_mark(self, sensed: Tensor) -> Tensor:
        """The centre of a sensor that fires at this point."""

    def _marked_table(self) -> FieldTable:
        zero = self.peak_rate.new_zeros(1, self.dim)
        field = Field(self.peak_rate[..., None], zero, zero, self.tuning_precision[..., None, :, :])
        return empty_table(self.dim, 1, zero, marked=True)._replace(spike_fields=field.pack())

    def _plateau(self) -> Tensor:
        """The total rate of sensors spread evenly at unit density."""
        return self.peak_rate * (2 * math.pi) ** (self.dim / 2) * invert(self.tuning_precision)[1].rsqrt()

    def rate_bound(self) -> Tensor:
        return self._plateau()[..., None]

    def propose(self, sensed: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.rate(sensed)[..., 0], self._draw_mark(sensed)


class UniformPopulation(_Continuum):
    """A continuum of neurons whose Gaussian fields cover the whole space evenly.

    Their centres have unit density. A spike carries the centre of the sensor that fired. Under linear dynamics from a
    Gaussian start, the filter is exact for them.

    :param peak_rate: ``[...]``, spikes a second at a sensor's centre, times the sensors in a unit of volume.
    :param tuning_cov: ``[..., m, m]``, a field's squared width in the state's units, or a number where ``m`` is 1.
    :param tuning_precision: in place of ``tuning_cov``. If it were singular, the total rate would be infinite.

    >>> ppadf.UniformPopulation(10.0, 1.0).rate(torch.tensor([[0.0], [7.0]])).flatten()  # 10 sqrt(2 pi) everywhere
    tensor([25.0663, 25.0663])
    """

    _singular = False

    def __init__(
        self,
        peak_rate: TensorLike,
        tuning_cov: TensorLike | None = None,
        *,
        tuning_precision: TensorLike | None = None,
    ) -> None:
        self._read(peak_rate, tuning_cov, tuning_precision)
        self._finish(None)

    def rate(self, sensed: Tensor) -> Tensor:
        return self._plateau().to(sensed)[..., None] + torch.zeros_like(sensed[..., :1])

    def table(self) -> FieldTable:
        return self._marked_table()._replace(background=self._plateau()[..., None])

    def _draw_mark(self, sensed: Tensor) -> Tensor:
        return sensed + matvec(root(invert(self.tuning_precision.to(sensed))[0]), torch.randn_like(sensed))


class GaussianPopulation(_Continuum):
    """A continuum of neurons whose Gaussian fields crowd around one place.

    Their centres have the density ``N(center, center_cov)``. A spike carries the centre of the sensor that fired.

    :param peak_rate: ``[...]``, spikes a second at a sensor's centre, times the number of sensors.
    :param tuning_cov: ``[..., m, m]``, a field's squared width; a number is that variance in every direction.
    :param center: ``[..., m]``, in the state's units, as the widths are.
    :param center_cov: ``[..., m, m]``, positive definite. For a single centre, use :class:`Neurons`.
    :param tuning_precision: in place of ``tuning_cov``. It may be singular.

    >>> ppadf.GaussianPopulation(10.0, 1.0, center=0.0, center_cov=3.0).rate(torch.zeros(1)).round()  # 10 / sqrt(1 + 3)
    tensor([5.])
    """

    def __init__(
        self,
        peak_rate: TensorLike,
        tuning_cov: TensorLike | None = None,
        center: TensorLike | None = None,
        center_cov: TensorLike | None = None,
        *,
        tuning_precision: TensorLike | None = None,
    ) -> None:
        middle, spread = self._read(peak_rate, tuning_cov, tuning_precision, center=center, center_cov=center_cov)
        dim = next((int(part.size(-1)) for part in (middle, spread, self._width) if part.dim()), 1)
        self.center, self.center_cov = as_vector("center", middle, dim), as_matrix("center_cov", spread, dim)
        self._finish(dim, center=middle.shape[:-1], center_cov=spread.shape[:-2])

    def validate(self) -> None:
        super().validate()
        require_finite(center=self.center)
        require_covariance("center_cov", self.center_cov)

    def _envelope(self) -> Field:
        """All the sensors together fire as one wider field."""
        precision = self.tuning_precision
        shrink, determinant = invert(eye_like(precision) + matmul(precision, symmetric(self.center_cov)))
        height = self.peak_rate * determinant.rsqrt()
        return Field(height, self.center, torch.zeros_like(self.center), symmetric(matmul(shrink, precision)))

    def rate(self, sensed: Tensor) -> Tensor:
        field = Field(*(part.to(sensed) for part in self._envelope()))
        return (field.height * field.exponent(sensed, self._period).exp())[..., None]

    def rate_bound(self) -> Tensor:
        return self._envelope().height[..., None]

    def table(self) -> FieldTable:
        table = self._marked_table()
        return table._replace(fields=self._envelope().pack()[..., None, :], field_owner=table.members[0])

    def log_mark_density(self, source: Tensor, mark: Tensor) -> Tensor:
        precision, determinant = invert(symmetric(self.center_cov.to(mark)))
        offset = mark - self.center.to(mark)
        return -((offset * matvec(precision, offset)).sum(-1) + determinant.log() + self.dim * _LOG_2PI) / 2

    def _draw_mark(self, sensed: Tensor) -> Tensor:
        precision, center = self.tuning_precision.to(sensed), self.center.to(sensed)
        sensed = nearest(sensed, center, self._period)
        cov = invert(invert(self.center_cov.to(sensed))[0] + precision)[0]
        return center + matvec(matmul(cov, precision), sensed - center) + matvec(root(cov), torch.randn_like(sensed))


class IntervalPopulation(_Continuum):
    """A continuum of neurons whose Gaussian fields cover a stretch of one dimension evenly, as on a track.

    Their centres have unit density in ``[low, high]``. A spike carries the centre of the sensor that fired.

    :param peak_rate: ``[...]``, spikes a second at a sensor's centre, times the sensors in a unit of length.
    :param tuning_cov: ``[..., 1, 1]`` or a number, a field's squared width.
    :param low: ``[...]``, in the state's units, as the width is.
    :param high: ``[...]``, likewise.
    :param tuning_precision: in place of ``tuning_cov``. It may be zero.

    >>> track = ppadf.IntervalPopulation(10.0, 1.0, low=0.0, high=100.0)
    >>> track.rate(torch.tensor([[50.0], [100.0]])).flatten()  # at an end, half as much as in the middle
    tensor([25.0663, 12.5331])
    """

    def __init__(
        self,
        peak_rate: TensorLike,
        tuning_cov: TensorLike | None = None,
        low: TensorLike | None = None,
        high: TensorLike | None = None,
        *,
        tuning_precision: TensorLike | None = None,
    ) -> None:
        self.low, self.high = self._read(peak_rate, tuning_cov, tuning_precision, low=low, high=high)
        self._finish(1, low=self.low.shape, high=self.high.shape)

    def validate(self) -> None:
        super().validate()
        require_finite(low=self.low, high=self.high)
        require(self.low < self.high, "low must lie below high")

    def on_circles(self, period: Tensor | None) -> Population:
        if period is not None:
            require(period == 0, "an IntervalPopulation has ends, so it cannot sense a period; tile it with Neurons")
        return self

    def _row(self, like: Tensor) -> tuple[Tensor, ...]:
        """The table's row. Flat tuning is the limit of wide tuning, here a million intervals wide."""
        precision, low, high = (part.double().to(like.device) for part in (self.tuning_precision, self.low, self.high))
        variance = 1 / (precision[..., 0, 0] + torch.where(precision[..., 0, 0] == 0, (1e6 * (high - low)) ** -2, 0.0))
        plateau = self.peak_rate.to(low) * (2 * math.pi * variance).sqrt()
        return tuple(torch.broadcast_tensors(plateau, variance, low, high))

    def _edges(self, sensed: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The plateau, a signed width, and the tuning's mass below each edge, taken from the nearer tail."""
        plateau, variance, low, high = self._row(sensed)
        point = sensed[..., 0].double()
        width = torch.where(2 * point > low + high, variance.sqrt(), -variance.sqrt())
        below = [torch.special.erfc((point - edge) / (width * math.sqrt(2))) / 2 for edge in (low, high)]
        return plateau, width, below[0], below[1]

    def rate(self, sensed: Tensor) -> Tensor:
        plateau, _, first, last = self._edges(sensed)
        return (plateau * (last - first).abs()).to(sensed)[..., None]

    def rate_bound(self) -> Tensor:
        return self.rate(((self.low + self.high) / 2)[..., None].double())

    def table(self) -> FieldTable:
        table, row = self._marked_table(), torch.stack(self._row(self.low), -1)
        return table._replace(intervals=row[..., None, :], interval_owner=table.members[0])

    def log_mark_density(self, source: Tensor, mark: Tensor) -> Tensor:
        inside = (self.low.to(mark) <= mark[..., 0]) & (mark[..., 0] <= self.high.to(mark))
        return inside.to(mark).log()

    def _draw_mark(self, sensed: Tensor) -> Tensor:
        _, width, first, last = self._edges(sensed)
        mark = sensed[..., 0] + width * torch.special.ndtri(first + (last - first) * torch.rand_like(first))
        return mark.to(sensed).clamp(self.low.to(sensed), self.high.to(sensed))[..., None]


_LOG_2PI = math.log(2 * math.pi)
