"""The table of fields that every population is lowered to. The engines know nothing else of tuning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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

    The total rate, which silence speaks of, is the sum of ``constant [...]``, the ``fields [..., F, E]``,
    the ``intervals [..., I, 4]`` and the ``curves``. An interval is ``[plateau, variance, low, high]``:
    a rate of ``plateau`` on ``[low, high]``, blurred by a Gaussian of that variance.

    A spike of source ``s`` has the summed rate of rows ``members[s]`` of ``spike_fields [..., G, E]``,
    where -1 pads. If ``marked[s]``, those fields are centred on the spike's mark.
    """

    constant: Tensor
    fields: Tensor
    intervals: Tensor
    spike_fields: Tensor
    members: Tensor
    marked: Tensor
    curves: tuple[Curves, ...] = ()

    def to(self, like: Tensor) -> "FieldTable":
        """The table in the type and on the device of ``like``."""
        constant, fields, intervals, spike_fields = (part.to(like) for part in self[:4])
        members, marked = self.members.to(like.device), self.marked.to(like.device)
        return FieldTable(constant, fields, intervals, spike_fields, members, marked, self.curves)

    def scale(self, weight: Tensor) -> "FieldTable":
        """Multiply every rate by ``weight [...]``."""

        def rows(part: Tensor) -> Tensor:
            return concatenate([part[..., :1] * weight[..., None, None], part[..., 1:]], -1)

        def scaled(rate: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda sensed: rate(sensed) * weight.to(sensed)[..., None]

        return self._replace(
            constant=self.constant * weight,
            fields=rows(self.fields),
            intervals=rows(self.intervals),
            spike_fields=rows(self.spike_fields),
            curves=tuple(part._replace(rate=scaled(part.rate)) for part in self.curves),
        )


def empty_table(dim: int, num_sources: int, like: Tensor, *, marked: bool = False) -> FieldTable:
    """A table without rates, to be filled in. Its one spike field has height zero."""
    width = 1 + 2 * dim + dim * dim
    return FieldTable(
        constant=like.new_zeros(()),
        fields=like.new_zeros(0, width),
        intervals=like.new_zeros(0, 4),
        spike_fields=like.new_zeros(1, width),
        members=torch.zeros(num_sources, 1, dtype=torch.long, device=like.device),
        marked=torch.full((num_sources,), int(marked), device=like.device).bool(),
    )


def join_tables(tables: Sequence[FieldTable]) -> FieldTable:
    """One table of all the sources, numbered through the tables in order."""
    most = max(table.members.size(-1) for table in tables)
    members: list[Tensor] = []
    curves: list[Curves] = []
    rows = sources = 0
    for table in tables:
        shifted = torch.where(table.members < 0, -1, table.members + rows)
        members.append(torch.nn.functional.pad(shifted, (0, most - shifted.size(-1)), value=-1))
        curves += [part._replace(first=part.first + sources) for part in table.curves]
        rows, sources = rows + table.spike_fields.size(-2), sources + len(shifted)
    return FieldTable(
        constant=sum((table.constant for table in tables[1:]), tables[0].constant),
        fields=concatenate([table.fields for table in tables], -2),
        intervals=concatenate([table.intervals for table in tables], -2),
        spike_fields=concatenate([table.spike_fields for table in tables], -2),
        members=torch.cat(members),
        marked=torch.cat([table.marked for table in tables]),
        curves=tuple(curves),
    )


def fields_of_spike(table: FieldTable, source: Tensor, mark: Tensor) -> Field:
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
