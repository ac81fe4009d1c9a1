"""What every population of sensors offers, and the two that are built from other things."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..ops.arguments import (
    TensorLike,
    as_tensors,
    as_vector,
    broadcast_batch,
    common_dtype,
    require,
    require_nonnegative,
    validating,
)
from ..ops.linalg import concatenate, pick
from ..ops.quadrature import check_degree
from .geometry import wrap
from .history import Excitation
from .table import Curves, FieldTable, empty_table, fields_of_spike, join_tables, weigh


class Population(ABC):
    """The base class of populations: sensors that fire at rates set by the sensed state ``z = H x``.

    ``H`` is the process's ``observation_matrix``. Methods take points ``[..., *batch_shape, dim]`` in the units of
    ``z``, with sources ``[...]`` and marks ``[..., dim]`` to match. Rates are in spikes a second. For tuning curves of
    your own, use :class:`CustomPopulation`.

    :ivar dim: the size ``m`` of what is sensed.
    :ivar num_sources: one for each neuron, and one for each continuous population.
    :ivar continuous: whether spikes carry the tuning centre of the sensor that fired.

    >>> cells = ppadf.Neurons(20.0, 10.0**2, [[30.0, 30.0], [50.0, 30.0], [70.0, 30.0]])
    >>> isinstance(cells, ppadf.Population), cells.dim, cells.num_sources, cells.continuous
    (True, 2, 3, False)
    >>> cells.rate(torch.zeros(100, 2)).shape
    torch.Size([100, 3])
    """

    dim: int
    num_sources: int
    continuous: bool = False
    batch_shape: torch.Size
    dtype: torch.dtype | None = None
    _period: Tensor | None = None

    @abstractmethod
    def rate(self, sensed: Tensor) -> Tensor:
        """The rate of each source, ``[..., num_sources]`` in spikes a second, at the points ``[..., dim]``."""

    @abstractmethod
    def table(self) -> FieldTable:
        """The population as the engines read it."""

    @abstractmethod
    def rate_bound(self) -> Tensor:
        """A rate that each source never exceeds, ``[..., num_sources]``; infinite where none is known."""

    @abstractmethod
    def validate(self) -> None:
        """Check the values of the parameters."""

    def excitation(self, device: torch.device) -> Excitation | None:
        """What earlier spikes add to the rates, if anything. :meth:`rate` and the other methods leave it out."""
        return None

    def on_circles(self, period: Tensor | None) -> "Population":
        """The same sensors, where what they sense has this ``period [..., dim]``."""
        if period is None and self._period is None:
            return self
        new: Population = copy.copy(self)
        new._period = period
        return new

    def _field_period(self) -> Tensor | None:
        """The period, with an axis for fields."""
        return None if self._period is None else self._period[..., None, :]

    def log_mark_density(self, source: Tensor, mark: Tensor) -> Tensor:
        """The log density ``[...]`` of sensors with this tuning centre; zero for a neuron."""
        return mark.new_zeros(source.shape)

    def log_intensity(self, sensed: Tensor, source: Tensor, mark: Tensor) -> Tensor:
        """The log rate ``[...]`` of spikes with this source and mark."""
        field = fields_of_spike(self.table().to(sensed), source, mark)
        log_rate, _ = weigh(field.height, field.exponent(sensed[..., None, :], self._field_period()))
        return log_rate + self.log_mark_density(source, mark)

    def propose(self, sensed: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """The rate ``[...]`` of the given source, and a random mark ``[..., dim]`` for a spike of it."""
        mark = torch.zeros_like(sensed)
        return self.log_intensity(sensed, source, mark).exp(), mark


class CustomPopulation(Population):
    """Neurons with any tuning, given by their rate function alone. They run on the torch engine.

    The filter averages the rates over its belief by quadrature, so they must be smooth on the scale of
    that belief's width. Raise ``degree`` until the answer stops changing. A coordinate that has a period
    reaches the function in ``[0, period)``.

    :param rate: a function or module from points ``[..., dim]`` to rates ``[..., num_neurons]``, in spikes a second.
    :param dim: the size of what is sensed.
    :param degree: the quadrature is exact for polynomials up to this degree in each coordinate, and takes
        ``(degree // 2 + 1) ** dim`` evaluations. The default is 63, 31 or 15 in one to three dimensions, then 7.

    >>> preferred = torch.tensor([0.0, torch.pi / 2, torch.pi])  # cosine tuning to a direction, in radians
    >>> cells = ppadf.CustomPopulation(lambda angle: 10 + 8 * torch.cos(angle - preferred))
    >>> cells.rate(torch.zeros(1)).round()
    tensor([18., 10.,  2.])
    """

    def __init__(self, rate: Callable[[Tensor], Tensor], dim: int = 1, *, degree: int | None = None) -> None:
        self._rate = rate
        self.dim = dim
        self.degree = check_degree(max(2 ** (7 - dim) - 1, 7) if degree is None else degree, dim)
        probe = _probe(rate, dim)
        if not isinstance(probe, Tensor) or probe.dim() == 0:
            raise ValueError("rate must map points [..., dim] to a tensor of rates [..., num_neurons]")
        self.num_sources, self.batch_shape = int(probe.size(-1)), probe.shape[:-1]
        self.dtype = common_dtype(probe)
        self._like = probe.detach()
        if validating():
            self.validate()

    def validate(self) -> None:
        require_nonnegative(rate=self._like)

    def rate(self, sensed: Tensor) -> Tensor:
        return self._rate(wrap(sensed, self._period))

    def table(self) -> FieldTable:
        curves = Curves(self.rate, 0, self.num_sources, self.degree)
        return empty_table(self.dim, self.num_sources, self._like)._replace(curves=(curves,))

    def rate_bound(self) -> Tensor:
        return torch.full_like(self._like, torch.inf)

    def log_intensity(self, sensed: Tensor, source: Tensor, mark: Tensor) -> Tensor:
        rate = pick(self.rate(sensed), source)
        require(rate >= 0, "rate returned a negative number or NaN; rates must not be negative")
        return weigh(rate[..., None], torch.zeros_like(rate[..., None]))[0]


def _probe(rate: Callable[[Tensor], Tensor], dim: int) -> Tensor:
    """The rates at the origin, in whichever floating type the function takes."""
    if isinstance(rate, torch.nn.Module) and (parameters := list(rate.parameters())):
        return rate(parameters[0].new_zeros(dim))
    try:
        return rate(torch.zeros(dim, dtype=torch.float32))
    except RuntimeError:  # a matrix product with float64 weights does not promote
        return rate(torch.zeros(dim, dtype=torch.float64))


class MixturePopulation(Population):
    """Several populations at once. Sources are numbered through the components in order.

    :param components: populations that sense the same number of dimensions.
    :param weights: ``[..., len(components)]``; they multiply the rates but for any spike history, and default to 1.

    >>> place_cells, crowd = ppadf.Neurons(20.0, 1.0, [[0.0], [9.0]]), ppadf.GaussianPopulation(8.0, 1.0, 0.0, 3.0)
    >>> both = ppadf.MixturePopulation([place_cells, crowd], weights=[0.5, 1.0])
    >>> both.rate(torch.zeros(1)).round()  # spikes a second, of two neurons and then of the crowd
    tensor([10.,  0.,  4.])
    """

    def __init__(self, components: Sequence[Population], weights: TensorLike | None = None) -> None:
        self.components = tuple(components)
        if not self.components or not all(isinstance(part, Population) for part in self.components):
            raise ValueError("components must be a list of one or more populations")
        dims = [part.dim for part in self.components]
        if len(set(dims)) > 1:
            raise ValueError(f"components must all sense the same number of dimensions, not {dims}")
        (given,) = as_tensors(weights=1.0 if weights is None else weights)
        self.weights = as_vector("weights", given, len(self.components))
        self.dim = dims[0]
        self.num_sources = sum(part.num_sources for part in self.components)
        self.continuous = any(part.continuous for part in self.components)
        self.dtype = common_dtype(weights, *self.components)
        shapes = {f"components[{k}]": part.batch_shape for k, part in enumerate(self.components)}
        self.batch_shape = broadcast_batch(weights=self.weights.shape[:-1], **shapes)
        if validating():
            require_nonnegative(weights=self.weights)

    def validate(self) -> None:
        require_nonnegative(weights=self.weights)
        for part in self.components:
            part.validate()

    def excitation(self, device: torch.device) -> Excitation | None:
        parts = [part.excitation(device) or part.num_sources for part in self.components]
        return None if all(isinstance(part, int) for part in parts) else Excitation.join(parts)

    def on_circles(self, period: Tensor | None) -> "MixturePopulation":
        new = copy.copy(self)
        new.components = tuple(part.on_circles(period) for part in self.components)
        return new

    def rate(self, sensed: Tensor) -> Tensor:
        return self._weighted([part.rate(sensed) for part in self.components])

    def rate_bound(self) -> Tensor:
        bounds = [part.rate_bound().to(self.weights.device) for part in self.components]
        return self._weighted(bounds).nan_to_num(0.0, torch.inf)

    def table(self) -> FieldTable:
        tables = [part.table() for part in self.components]
        parts = [self.weights, *(table.fields for table in tables)]
        like = max(parts, key=lambda part: not part.is_cpu).new_zeros((), dtype=common_dtype(*parts))
        weights = self.weights.to(like).unbind(-1)
        return join_tables([table.to(like).scale(w) for table, w in zip(tables, weights, strict=True)])

    def log_mark_density(self, source: Tensor, mark: Tensor) -> Tensor:
        total = mark.new_zeros(source.shape)
        for part, _, own, local in self._split(source, mark):
            total = torch.where(own, part.log_mark_density(local, mark), total)
        return total

    def log_intensity(self, sensed: Tensor, source: Tensor, mark: Tensor) -> Tensor:
        total = sensed.new_zeros(())
        for part, weight, own, local in self._split(source, sensed):
            total = torch.where(own, part.log_intensity(sensed, local, mark), total)
            total = total + torch.where(own, weight, 1.0).log()
        return total

    def propose(self, sensed: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        rate, mark = sensed.new_zeros(()), torch.zeros_like(sensed)
        for part, weight, own, local in self._split(source, sensed):
            part_rate, part_mark = part.propose(sensed, local)
            rate, mark = (
                torch.where(own, weight * part_rate, rate),
                torch.where(own[..., None], part_mark, mark),
            )
        return rate, mark

    def _weighted(self, rates: list[Tensor]) -> Tensor:
        return concatenate([rate * self.weights[..., k, None].to(rate) for k, rate in enumerate(rates)], -1)

    def _split(self, source: Tensor, like: Tensor) -> Iterator[tuple[Population, Tensor, Tensor, Tensor]]:
        """Each component with its weight, which spikes are its own, and their numbers within it."""
        for part, weight in zip(self.components, self.weights.to(like).unbind(-1), strict=True):
            local = source.clamp(0, part.num_sources - 1)
            yield part, weight, local == source, local
            source = source - part.num_sources
