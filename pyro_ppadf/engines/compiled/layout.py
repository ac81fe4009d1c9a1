"""What compiled code sees in memory. The shapes are declared on the entries, and the layout follows from them.

A name that ends in ``_bar`` is the gradient of the loss with respect to that quantity.
"""

from functools import cache
from typing import Annotated, Any, NamedTuple, TypeAlias, get_type_hints

from numba.core import types

from ..problem import INDICES, PROBLEM, SOLUTION, Clock, Controls, Declared
from .matrix import MatrixType
from .memory import PointerType

_named_tuple: Any = NamedTuple  # for those whose entries follow from the problem's declarations

Pointer: TypeAlias = Any
Vector: TypeAlias = Annotated[Any, "n"]
Square: TypeAlias = Annotated[Any, "n n"]
Sensed: TypeAlias = Annotated[Any, "m"]
SensedSquare: TypeAlias = Annotated[Any, "m m"]


class To(NamedTuple):
    """Declares a pointer to ``length`` values, as a size or a product of sizes. A ``wide`` value holds eight."""

    kind: Any
    length: str = ""
    wide: bool = False


class Belief(NamedTuple):
    """A Gaussian over the state."""

    mean: Vector
    cov: Square


class Rate(NamedTuple):
    """The expected total rate and its derivatives at ``center``."""

    value: float
    gradient: Sensed
    hessian: SensedSquare
    center: Sensed


class Component(NamedTuple):
    """One slot of the torch engine's ``Bank``, with its ``Fit``, in the same order, and then its regime."""

    log_weight: float
    belief: Belief
    model: Rate
    precision: SensedSquare
    dose: float
    valid: float
    regime: float


class Link(NamedTuple):
    """As in the torch engine. The descent is kept apart, since its length varies."""

    matrix: Square
    shift: Vector
    cov: Square


class Field(NamedTuple):
    """A row of a ``FieldTable``."""

    height: float
    center: Sensed
    slope: Sensed
    precision: SensedSquare


class Interval(NamedTuple):
    """An interval of a ``FieldTable``."""

    plateau: float
    variance: float
    low: float
    high: float


class Tilt(NamedTuple):
    """A belief times a field: ``L / height = scale * exp(exponent)``, ``gamma``, ``S`` and ``M``."""

    scale: float
    exponent: float
    pull: Sensed
    sharpness: SensedSquare
    shrink: SensedSquare


def _addresses(name: str, declared: dict[str, Declared]) -> Any:
    """A named tuple of pointers to one trial's part of each tensor."""
    hints = {}
    for entry, (sizes, _) in declared.items():
        shape = " ".join(size for size in sizes if size in ("n", "m"))
        kind: Any = Annotated[Any, shape] if shape else int if entry in INDICES else float
        kind = Field if "field" in sizes else Interval if "interval" in sizes else kind
        hints[entry] = Annotated[Pointer, To(kind, wide=entry == "fields")]
    return _named_tuple(name, list(hints.items()))


ProblemAddresses, SolutionAddresses = _addresses("ProblemAddresses", PROBLEM), _addresses("SolutionAddresses", SOLUTION)
_COUNTS = sorted({size for entry in PROBLEM.values() for size in entry.sizes} - {"n", "m", "field", "interval"})
Sizes = _named_tuple("Sizes", [(name, int) for name in _COUNTS])


class Run(NamedTuple):
    """All that one thread works with. The arrays that have a length lie in one block of memory, behind this record.

    ``problem``, ``solution`` and their gradients point at the present ``trial``, and move on with it.
    """

    problem: Annotated[Pointer, To(ProblemAddresses)]
    problem_bar: Annotated[Pointer, To(ProblemAddresses)]
    solution: Annotated[Pointer, To(SolutionAddresses)]
    solution_bar: Annotated[Pointer, To(SolutionAddresses)]
    trial: int
    trials: int
    sizes: Annotated[Pointer, To(Sizes, "1")]  # of the problem; its fields are counted in blocks
    controls: Annotated[Pointer, To(Controls, "1")]
    reports: int  # whether to write the solution
    wants_fields: int  # whether to add up the gradients of the two large tables
    wants_spike_fields: int
    wants_gains: int
    room: int  # the slots of all the regimes

    # The state, and the places of the next spike, edge and reading.
    clock: Annotated[Pointer, To(Clock, "1")]
    bank: Annotated[Pointer, To(Component, "rows")]
    links: Annotated[Pointer, To(Link, "links")]
    descent: Annotated[Pointer, To(float, "links K")]
    count: int  # type: ignore[assignment]  # compiled code never sees the method of tuples
    spare: int  # a slot that the bank never grows into
    spike: int
    edge: int
    reading: int
    moves: int
    status: int

    clock_bar: Annotated[Pointer, To(Clock, "1")]
    bank_bar: Annotated[Pointer, To(Component, "rows")]
    links_bar: Annotated[Pointer, To(Link, "links")]
    descent_bar: Annotated[Pointer, To(float, "links K")]
    waiting_bar: float  # of the time whose jumps are being undone

    # The tape is written as far as its capacity, but ``top`` counts on, and a call returns once it passes ``budget``.
    tape: Annotated[Pointer, To(float)]
    top: int
    capacity: int
    budget: int

    # Constants of the trial: the series of each regime's dynamics, the largest norm of a drift, and 1 / period.
    series: Annotated[Pointer, To(Square, "regimes series")]
    series_bar: Annotated[Pointer, To(Square, "regimes series")]
    norm: float
    frequency: Annotated[Pointer, To(Vector, "1")]
    sensed_frequency: Annotated[Pointer, To(Sensed, "1")]

    # The factor on each field and interval in each regime, as of the edge ``factored``.
    factors: Annotated[Pointer, To(float, "regimes factors")]
    factors_bar: Annotated[Pointer, To(float, "factors")]
    factored: int

    # Room for one spike's fields, block by block and one by one.
    lanes: int
    blocks: Annotated[Pointer, To(Field, "blocks", wide=True)]
    blocks_bar: Annotated[Pointer, To(Field, "blocks", wide=True)]
    tilts: Annotated[Pointer, To(Tilt, "blocks", wide=True)]
    heights: Annotated[Pointer, To(float, "lanes")]
    heights_bar: Annotated[Pointer, To(float, "lanes")]
    units: Annotated[Pointer, To(float, "lanes")]
    chosen: Annotated[Pointer, To(float, "lanes")]
    groups: Annotated[Pointer, To(int, "lanes")]

    # Room for choosing merges.
    weights: Annotated[Pointer, To(float, "rows")]
    volumes: Annotated[Pointer, To(float, "rows")]
    heads: Annotated[Pointer, To(int, "rows")]
    among: Annotated[Pointer, To(int, "rows")]
    costs: Annotated[Pointer, To(float, "4 slots slots")]


@cache
def kind_of(hint: Any, n: int, m: int, wide: bool = False) -> Any:
    """The numba type of a declaration, for a state of size ``n`` sensed in ``m``."""
    if isinstance(note := getattr(hint, "__metadata__", [None])[0], To):
        return PointerType(kind_of(note.kind, n, m, note.wide))
    if note is not None:
        rows, columns = [*({"n": n, "m": m}[size] for size in note.split()), 1][:2]
        return MatrixType(rows, columns, wide)
    if hasattr(hint, "_fields"):
        parts = [kind_of(part, n, m, wide) for part in get_type_hints(hint, include_extras=True).values()]
        return types.BaseTuple.from_types(parts, hint)
    return types.int64 if hint in (int, bool) else MatrixType(1, 1, True) if wide else types.float64
