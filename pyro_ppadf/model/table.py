"""The table of fields that every population is lowered to. The engines know nothing else of tuning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..ops.linalg import concatenate, matvec, pick, take
from .geometry import shortest


class Field(NamedTuple):
    """The rate ``height * exp(slope'e - e' precision e / 2)`` at ``e = z - center``.

    A table stores one field a row, as ``[height, center, slope, precision]`` flattened.
    """

    height: Tensor
    center: Tensor
    slope: Tensor
    precision: Tensor

    def pack(self) -> Tensor:
        """The rows ``[..., 1 + 2 m + m * m]``."""
        return concatenate([self.height[..., None], self.center, self.slope, self.precision.flatten(-2)], -1)

    @classmethod
    def unpack(cls, rows: Tensor, dim: int) -> "Field":
        """The inverse of :meth:`pack`."""
        height, center, slope, precision = rows.split([1, dim, dim, dim * dim], -1)
        return cls(height[..., 0], center, slope, precision.unflatten(-1, (dim, dim)))

    def exponent(self, sensed: Tensor, period: Tensor | None = None) -> Tensor:
        """The log of the rate over the height. On a circle, a field acts through its nearest image."""
        offset = shortest(sensed - self.center, period)
        return (offset * (self.slope - matvec(self.precision, offset) / 2)).sum(-1)


class Curves(NamedTuple):
    """Neurons known by their rate function alone, numbered from ``first``."""

    rate: Callable[[Tensor], Tensor]
    first: int
    size: int
    degree: int


class FieldTable(NamedTuple):
    """A population, as the filter sees it.

    The total rate, which silence speaks of, is the sum of the ``background [..., sources]``, the
    ``fields [..., F, E]``,
    the ``intervals [..., I, 4]`` and the ``curves``. An interval is ``[plateau, variance, low, high]``:
    a rate of ``plateau`` on ``[low, high]``, blurred by a Gaussian of that variance. ``field_owner [F]`` and
    ``interval_owner [I]`` name the source of each.

    A spike of source ``s`` has the summed rate of rows ``members[s]`` of ``spike_fields [..., G, E]``,
    where -1 pads. If ``marked[s]``, those fields are centred on the spike's mark.
    """

    background: Tensor
    fields: Tensor
    intervals: Tensor
    spike_fields: Tensor
    members: Tensor
    marked: Tensor
    field_owner: Tensor
    interval_owner: Tensor
    curves: tuple[Curves, ...] = ()

    def to(self, like: Tensor) -> "FieldTable":
        """The table in the type and on the device of ``like``."""
        numbers, indices = (part.to(like) for part in self[:4]), (part.to(like.device) for part in self[4:8])
        return FieldTable._make([*numbers, *indices, self.curves])

    def with_flat_fields(self) -> "FieldTable":
        """The same with each source's background as one more field, which a gain of its own can then multiply."""
        sources = torch.arange(len(self.marked), device=self.marked.device)
        return self._replace(
            background=self.background.new_zeros(len(sources)),
            fields=concatenate([self.fields, flat_fields(self.background, self.fields.size(-1))], -2),
            field_owner=torch.cat([self.field_owner, sources]),
        )

    def scale(self, weight: Tensor) -> "FieldTable":
        """Multiply every rate by ``weight [...]``."""

        def rows(part: Tensor) -> Tensor:
            return concatenate([part[..., :1] * weight[..., None, None], part[..., 1:]], -1)

        def scaled(rate: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda sensed: rate(sensed) * weight.to(sensed)[..., None]

        return self._replace(
            background=self.background * weight[..., None],
            fields=rows(self.fields),
            intervals=rows(self.intervals),
            spike_fields=rows(self.spike_fields),
            curves=tuple(part._replace(rate=scaled(part.rate)) for part in self.curves),
        )


def flat_fields(rate: Tensor, width: int) -> Tensor:
    """Rows ``[..., width]`` of fields that have this ``rate [...]`` everywhere."""
    return torch.nn.functional.pad(rate[..., None], (0, width - 1))


def empty_table(dim: int, num_sources: int, like: Tensor, *, marked: bool = False) -> FieldTable:
    """A table without rates, to be filled in. Its one spike field has height zero."""
    width, nobody = 1 + 2 * dim + dim * dim, like.new_zeros(0, dtype=torch.long)
    return FieldTable(
        background=like.new_zeros(num_sources),
        fields=like.new_zeros(0, width),
        intervals=like.new_zeros(0, 4),
        spike_fields=like.new_zeros(1, width),
        members=torch.zeros(num_sources, 1, dtype=torch.long, device=like.device),
        marked=torch.full((num_sources,), int(marked), device=like.device).bool(),
        field_owner=nobody,
        interval_owner=nobody,
    )


def join_tables(tables: Sequence[FieldTable]) -> FieldTable:
    """One table of all the sources, numbered through the tables in order."""
    most = max(table.members.size(-1) for table in tables)
    members: list[Tensor] = []
    curves: list[Curves] = []
    rows, sources, owners = 0, 0, []
    for table in tables:
        shifted = torch.where(table.members < 0, -1, table.members + rows)
        members.append(torch.nn.functional.pad(shifted, (0, most - shifted.size(-1)), value=-1))
        curves += [part._replace(first=part.first + sources) for part in table.curves]
        owners.append((table.field_owner + sources, table.interval_owner + sources))
        rows, sources = rows + table.spike_fields.size(-2), sources + len(shifted)
    return FieldTable(
        background=concatenate([table.background for table in tables], -1),
        fields=concatenate([table.fields for table in tables], -2),
        intervals=concatenate([table.intervals for table in tables], -2),
        spike_fields=concatenate([table.spike_fields for table in tables], -2),
        members=torch.cat(members),
        marked=torch.cat([table.marked for table in tables]),
        field_owner=torch.cat([owner for owner, _ in owners]),
        interval_owner=torch.cat([owner for _, owner in owners]),
        curves=tuple(curves),
    )


class SpikeTable(Protocol):
    """The entries of a table that say what a spike means."""

    @property
    def spike_fields(self) -> Tensor: ...
    @property
    def members(self) -> Tensor: ...
    @property
    def marked(self) -> Tensor: ...


def fields_of_spike(table: SpikeTable, source: Tensor, mark: Tensor) -> Field:
    """The fields ``[..., K]`` whose rates sum to that of a spike with this ``source [...]`` and mark."""
    members = pick(table.members, source, 1)
    field = Field.unpack(take(table.spike_fields, members.clamp(min=0), 1), mark.size(-1))
    shift = torch.where(pick(table.marked, source)[..., None], mark, 0.0).to(field.center.dtype)
    return field._replace(height=field.height * (members >= 0), center=field.center + shift[..., None, :])


def weigh(height: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """The log of ``sum(height * exp(exponent))`` over the last dimension, and each term's share.

    Heights of zero keep their true gradient. If all are zero, the log is ``-inf`` and the shares are zero.
    """
    top = torch.where(height > 0, exponent, -torch.inf).amax(-1, keepdim=True).detach().nan_to_num(0.0, 0.0, 0.0)
    terms = height * (exponent - top).clamp(max=50.0).exp()
    total = terms.sum(-1, keepdim=True)
    safe = torch.where(total == 0, 1.0, total)
    return torch.where(total == 0, -torch.inf, safe.log() + top)[..., 0], terms / safe
