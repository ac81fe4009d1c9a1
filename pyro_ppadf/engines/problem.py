"""The plain tensors that both engines read and write, and the numbers that they decide by.

No number here has units, unless it says so: each is a probability, or counts spikes, standard deviations or
tuning widths. Those that are divided by the number of components ``K`` make a larger mixture a finer one.
"""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple, get_type_hints

from torch import Size, Tensor

from ..model.dynamics import NonlinearDynamics
from ..model.table import Curves
from ..ops.linalg import broadcast_shapes

TOLERANCE = 0.035
"""In one step, silence changes the belief by at most this many sd."""

SHIFT = 1 / 3
"""In that change, the square of the mean's shift has this weight. Errors in the covariance compound, so count more."""

CROSSING = 0.05
"""In one step, the state crosses at most this fraction of a tuning width."""

NEGLIGIBLE = 0.03
"""However fast the dynamics, no step need be shorter than it takes to fire this many spikes at peak rate."""

LOOSEST = 5.0
"""A step that spans spikes loosens the limits by their number, but by no more than this, lest it jump a field.

The limit on diffusion, which jumps nothing, loosens without bound.
"""

SPANNING_SHIFT = 1 / 16
"""The further weight of the mean's shift in a step that spans spikes.

In a large population silence pushes the mean one way and the spikes push it back, which does no harm.
"""

STRAIN = 5e-3
"""A span that follows the error shrinks when a step changes the fit of the rate by more than this share of it."""

SHAKING = 16.0
"""So it does, with this weight, by the variance that noise adds to the log of the rate between two spikes."""

STALE = 1.0
"""Within a step, a component fits the rate anew once spikes have changed it by this much, in squared sd."""

STEPS_PER_EVENT = 256
"""A trial is given up once it has taken this many steps per event, beyond ``Controls.allowance``."""

NEGLIGIBLE_WEIGHT = 1e-10
"""A lighter component is dropped."""

REDUNDANT = 0.01
"""So is one with less than this fraction of the weight that last restarted."""

AMBIGUOUS = 1.0
"""A spike splits a component if its fields' effects differ by over this, over ``K``, in squared sd."""

DISTINCT = 0.5
"""A child with this share of its family, over ``K``, stands alone. The others are merged at once."""

DUPLICATE = 1.0
"""Two components are merged, however much room there is, if their divergence is below this over ``K``."""

WIDENING = 0.2
"""Silence splits a component if, at its present speed, it has added this fraction to a variance."""

SPLITS_PER_DECADE = 12
"""It does so after silences of ``10 ** ((k + 1/2) / this)`` for whole ``k``, so that the steps' lengths have no say.

Where steps span spikes, it does so wherever one ends in silence. The length of such a step is rounded to this ladder,
and so has no gradient: the likelihood jumps when a spike passes from one step to the next, and the slope between two
such jumps would mislead. The limits for jumps are rounded likewise.
"""

FORESEEN = 0.5
"""A step ends at such a time if, as it opens, this fraction of that widening is to be expected by then."""

SEPARATION = 0.8
"""The halves lie this many standard deviations to either side, as the means of a Gaussian's sides do."""

SQUARINGS = 6
"""The direction of a split is found by squaring a matrix this often."""

RESTART_CHANCE = 0.01
"""The chance of a restart within one step is at most this."""

SWITCH_CHANCE = 0.05
"""Among regimes, that of a switch or a restart is at most this, loosened where steps span spikes."""

JUMP_DOSE = 0.3
"""A jump enters at the end of its step, having paid for the silence of the place or the regime that it left.

So among regimes, the spikes that any two components expect in one step differ by at most this many. A restart may
land in silence, so there none expects more than this, unless the step's chance of a restart is already ``RARE``.
"""

RARE = 1e-4

JUMP_DELAY = 0.15
"""Nor does it move by its new dynamics until then. Where that shows, a step is at most this share of the silence."""

RESTART_SPAN = 32.0
"""Where steps span spikes, restarts and switches are taken in at least at every this many spikes or silent steps."""

BLUR = 0.05
"""The smoother shares a Gaussian among its ancestors by points, each of which keeps this much of its covariance."""

NEVER, FARTHEST = -1e30, 1e20
"""There, the log of a probability of zero, and a cap on squared distances which keeps every other one above it."""


class Declared(NamedTuple):
    """The sizes of a tensor after its batch dimensions, and whether a gradient flows through it.

    ``n`` is the size of the state and ``m`` that of what is sensed. ``field`` is a row of a ``FieldTable``.
    """

    sizes: tuple[str, ...]
    differentiable: bool


def parameter(sizes: str = "") -> Declared:
    """Declare a differentiable tensor."""
    return Declared(tuple(sizes.split()), True)


def data(sizes: str = "") -> Declared:
    """Declare a tensor without a gradient."""
    return Declared(tuple(sizes.split()), False)


class Problem(NamedTuple):
    """Everything that the filter reads. Leading dimensions broadcast.

    A *pace* is one over the square of a step's length. ``pace`` is the least that the dynamics demand, and
    ``idle_pace`` holds even while nothing is recorded. ``metric`` measures what is sensed in tuning widths.
    Where rates are so low that little is at stake, it and ``pace`` count by ``(gain / (gain + laxity)) ** 2``.
    ``foresight[k]`` turns a velocity into the term of order ``k + 1`` in the sensed path's Taylor series.
    ``gain``, ``source_gain`` and ``forcing`` hold up to each of the ``edges``, the last of which ends the run.
    Gaussian ``k`` of the start is in regime ``k % regimes``. The diagonal of ``switch_rate`` is zero.

    The tables are those of a ``FieldTable``, and ``owners`` has the source of each field, then of each interval.
    Their rates are multiplied by ``gain``, and by that source's ``source_gain`` and ``regime_gain``. A spike's rate
    is its fields', times its ``spike_gain`` and ``regime_gain``, plus its ``spike_floor``. What a model does not
    use has a size of zero: ``gains`` counts the sources, ``pieces`` the edges, and ``scaled`` and ``floored``
    the spikes.
    """

    start_weights: Annotated[Tensor, parameter("starts")]
    start_means: Annotated[Tensor, parameter("starts n")]
    start_covs: Annotated[Tensor, parameter("starts n n")]
    restart_weights: Annotated[Tensor, parameter("restarts")]
    restart_means: Annotated[Tensor, parameter("restarts n")]
    restart_covs: Annotated[Tensor, parameter("restarts n n")]
    restart_rate: Annotated[Tensor, parameter("regimes")]
    switch_rate: Annotated[Tensor, parameter("regimes regimes")]
    drift: Annotated[Tensor, parameter("regimes n n")]
    noise_cov: Annotated[Tensor, parameter("regimes n n")]
    sensing: Annotated[Tensor, parameter("m n")]
    sensed_period: Annotated[Tensor, parameter("m")]
    metric: Annotated[Tensor, parameter("m m")]
    foresight: Annotated[Tensor, parameter("regimes orders m n")]
    pace: Annotated[Tensor, parameter()]
    laxity: Annotated[Tensor, parameter()]
    idle_pace: Annotated[Tensor, parameter()]
    fields: Annotated[Tensor, parameter("fields field")]
    intervals: Annotated[Tensor, parameter("intervals interval")]
    spike_fields: Annotated[Tensor, parameter("spike_fields field")]
    gain: Annotated[Tensor, parameter("edges")]
    forcing: Annotated[Tensor, parameter("edges regimes n")]
    source_gain: Annotated[Tensor, parameter("pieces gains")]
    regime_gain: Annotated[Tensor, parameter("regimes gains")]
    spike_gain: Annotated[Tensor, parameter("scaled")]
    spike_floor: Annotated[Tensor, parameter("floored")]
    period: Annotated[Tensor, data("n")]
    edges: Annotated[Tensor, data("edges")]
    times: Annotated[Tensor, data("times")]
    spikes: Annotated[Tensor, data("spikes columns")]
    members: Annotated[Tensor, data("sources members")]
    marked: Annotated[Tensor, data("sources")]
    owners: Annotated[Tensor, data("owned")]

    def batch_shape(self) -> Size:
        """The shape of the batch of trials."""
        return broadcast_shapes(*{x.shape[: x.dim() - d] for x, d in zip(self, EVENT_DIMS, strict=True)})


class Solution(NamedTuple):
    """The belief's components at each reading, and the terms of the log likelihood that depend on the belief.

    The filter reads at the requested times. A run for the smoother reads at the very end too, and *links* each
    component to the reading before: the state then was ``link_matrix x + link_shift + N(0, link_cov)``, in a
    component drawn from ``descent``. Other runs have no links. An empty slot has weight zero.
    Slot ``k`` belongs to regime ``k % regimes``.
    """

    weights: Annotated[Tensor, parameter("readings K")]
    means: Annotated[Tensor, parameter("readings K n")]
    covs: Annotated[Tensor, parameter("readings K n n")]
    link_matrix: Annotated[Tensor, parameter("links K n n")]
    link_shift: Annotated[Tensor, parameter("links K n")]
    link_cov: Annotated[Tensor, parameter("links K n n")]
    descent: Annotated[Tensor, parameter("links K K")]
    log_likelihood: Annotated[Tensor, parameter()]
    status: Annotated[Tensor, data()]
    reached: Annotated[Tensor, data()]


def declarations(kind: type) -> dict[str, Declared]:
    """What a ``Problem`` or a ``Solution`` declares of each entry."""
    return {name: hint.__metadata__[0] for name, hint in get_type_hints(kind, include_extras=True).items()}


PROBLEM, SOLUTION = declarations(Problem), declarations(Solution)
INDICES = ("members", "owners")
EVENT_DIMS = tuple(len(entry.sizes) for entry in PROBLEM.values())


class Status(IntEnum):
    """How a trial ended. :mod:`.failures` puts each into words."""

    DONE = 0
    TOO_MANY_STEPS = 1
    BAD_RATE = 2
    BAD_BELIEF = 3
    BAD_SPIKE = 4
    UNKNOWN_SOURCE = 5


class Controls(NamedTuple):
    """The numbers that steer a run.

    Each regime has so many ``slots``. A step spans up to ``span`` spikes: exactly so many, unless it is
    ``adaptive``. ``least_pace`` comes from ``max_step``. ``heed`` is 0 to ignore silence, and else 1.
    A ``streaming`` run pauses at its last reading.
    """

    slots: int
    span: float
    adaptive: bool
    least_pace: float
    heed: float
    allowance: float
    circular: bool
    smoothing: bool = False
    streaming: bool = False


class Plan(NamedTuple):
    """What the engines read besides tensors. ``nonlinear`` and ``curves`` need the torch engine.

    A run is ``mixed`` if its belief can ever hold a second Gaussian. It is ``counted`` if :mod:`.counted` solves it.
    With a ``bin_width``, it is, and the problem's spikes are counts ``[..., bins, sources]``.
    """

    controls: Controls
    mixed: bool
    nonlinear: NonlinearDynamics | None = None
    curves: tuple[Curves, ...] = ()
    compile_step: bool = False
    counted: bool = False
    bin_width: float = 0.0


CURRENT, CHECK, REFIT = 0.0, 1.0, 2.0
"""What is due to the fits of the rate before time moves on: nothing, a test for staleness, or new ones."""


class Clock(NamedTuple):
    """All that a run carries besides its components: tensors in one engine, and numbers in the other.

    :ivar time: of the components. It passes ``began``, the end of the last whole move, only to link a reading.
    :ivar end: of the open step; none is open unless it lies ahead. It is ``paced`` unless it was brought forward
        to a time at which silence may split a component.
    :ivar span: the spikes that the step may span, of which ``spanned`` have come.
    :ivar strain: how much the step has changed the fits of the rate.
    :ivar quiet: when the present silence began.
    :ivar restarted: when restarts and switches were last taken in, ``waited`` events ago.
    :ivar floor: the weight below which components are dropped, if that is more than negligible.
    :ivar reported: the log likelihood at the last reading.
    """

    time: Any
    began: Any
    log_likelihood: Any
    end: Any
    paced: Any
    span: Any
    spanned: Any
    strain: Any
    due: Any
    quiet: Any
    restarted: Any
    waited: Any
    floor: Any
    reported: Any
