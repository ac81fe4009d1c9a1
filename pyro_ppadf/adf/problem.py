"""A model and its spikes, lowered to the plain tensors that both engines run over."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.dynamics import LinearDynamics, NonlinearDynamics
from ..model.linalg import eye_like, inner, matmul, matvec, sandwich, symmetric
from ..model.process import Process
from ..model.table import Curves, Field, Table
from ..model.timeline import Stops

DEFAULT_TOLERANCE = 0.06
"""By default, silence moves the belief by at most this many sd in a step, for each of its first five spikes."""

STABLE_TOLERANCE = 0.4
"""The limit under an explicit ``max_step``, which is only there to get through stiff silence."""

CROSSING = 0.05
"""By default, a step carries the state across at most this fraction of a tuning width."""

NEGLIGIBLE = 0.03
"""However fast the dynamics, no step need be shorter than it takes to fire this many spikes at peak rate."""

SPANNING_SHIFT = 1 / 16
"""The weight of the mean's shift, beside the covariance's change, in a step that spans spikes.

In a large population silence pushes the mean one way and the spikes push it back, which does no harm.
"""

SPANNING_CAUTION = 100.0
"""Such steps shorten again as the belief grows as wide as the tuning, where each spike changes much."""

STEPS_PER_EVENT = 256
"""A trial is given up once it has taken this many steps per event, beyond ``Settings.allowance``."""


class Problem(NamedTuple):
    """Everything that the filter reads. Leading dimensions broadcast.

    The step length is ``1 / sqrt(max(pace, motion + silence))``, where ``motion`` is the mean square of the
    state's velocity under ``metric``, which counts for less once the belief is wider than the tuning.
    After each stop with a nonzero ``anchor``, the state is multiplied
    by ``reset``. The remaining entries are those of a ``Table`` and of ``Stops``.
    """

    mean: Tensor
    cov: Tensor
    drift: Tensor
    noise_cov: Tensor
    sensing: Tensor
    metric: Tensor
    pace: Tensor
    fields: Tensor
    intervals: Tensor
    spike_fields: Tensor
    gain: Tensor
    forcing: Tensor
    stop_time: Tensor
    anchor: Tensor
    reset: Tensor
    spikes: Tensor
    members: Tensor
    marked: Tensor

    def batch_shape(self) -> torch.Size:
        """The shape of the batch of trials."""
        return torch.broadcast_shapes(*(x.shape[: x.dim() - d] for x, d in zip(self, EVENT_DIMS, strict=True)))


EVENT_DIMS = (1, 2, 2, 2, 2, 2, 0, 2, 2, 2, 1, 2, 1, 1, 2, 2, 2, 1)
NUM_PARAMETERS = Problem._fields.index("stop_time")
"""The first entries of a problem are differentiable; the others are data."""


class Options(NamedTuple):
    """A user's choices about the integration. See :class:`~pyro_ppadf.PointProcessHMM`."""

    max_step: float | None = None
    ignore_silence: bool = False
    spikes_per_step: int | None = None
    compile_step: bool = False


class Settings(NamedTuple):
    """What the filter reads besides tensors. ``nonlinear`` and ``curves`` need the torch engine.

    ``dim`` is the size of the model's own state, which a smoother doubles.
    """

    dim: int
    tolerance: float
    silence_weight: float
    spikes_per_step: int
    allowance: float
    nonlinear: NonlinearDynamics | None = None
    curves: tuple[Curves, ...] = ()
    compile_step: bool = False


class Solution(NamedTuple):
    """The belief at each stop, and the terms of the log likelihood that depend on the belief."""

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor


def lower(process: Process, table: Table, stops: Stops, spikes: Tensor, options: Options) -> tuple[Problem, Settings]:
    """State the filtering problem in the type of ``table``."""
    like = table.constant
    mean, sensing, dynamics = process.mean.to(like), process.sensing.to(like), process.dynamics
    zero = like.new_zeros(process.dim, process.dim)
    drift, noise_cov = dynamics.matrices(like) if isinstance(dynamics, LinearDynamics) else (zero, zero)
    nonlinear = dynamics if isinstance(dynamics, NonlinearDynamics) else None
    if options.max_step is None:
        metric, pace = _default_pace(table, mean, drift, noise_cov, sensing)
    else:
        metric, pace = zero, like.new_tensor(options.max_step**-2)
    forcing = dynamics.forcing(stops.control, like)
    problem = Problem(
        mean=mean.expand(*process.batch_shape, -1),
        cov=process.initial_cov(like),
        drift=drift,
        noise_cov=noise_cov,
        sensing=sensing,
        metric=metric,
        pace=pace,
        fields=table.fields,
        intervals=table.intervals,
        spike_fields=table.spike_fields,
        gain=stops.gain.to(like),
        forcing=forcing.expand(*forcing.shape[:-2], stops.time.size(-1), process.dim),
        stop_time=stops.time,
        anchor=torch.zeros(stops.time.size(-1), dtype=like.dtype, device=like.device),
        reset=eye_like(zero),
        spikes=spikes,
        members=table.members,
        marked=table.marked,
    )
    span = options.spikes_per_step or max(1, int(table.fields.size(-2)) // 256 * 8)
    settings = Settings(
        dim=process.dim,
        tolerance=DEFAULT_TOLERANCE * min(span, 5) if options.max_step is None else STABLE_TOLERANCE,
        silence_weight=0.0 if options.ignore_silence else 1.0,
        spikes_per_step=span,
        allowance=2.0**20 if options.max_step is None else 2.0**34,
        nonlinear=nonlinear,
        curves=table.curves,
        compile_step=options.compile_step,
    )
    return problem, settings


def _default_pace(
    table: Table, mean: Tensor, drift: Tensor, noise_cov: Tensor, sensing: Tensor
) -> tuple[Tensor, Tensor]:
    """How fast the dynamics change what silence says, as a ``metric`` on velocities and a constant ``pace``.

    Both are smooth in the parameters and free of units. They measure motion in tuning widths: that of
    the noise, of the noise once integrated by the drift, and of the drift's own turning and shrinking.
    """
    field = Field.unpack(table.fields, sensing.size(-2))
    sharpness = field.precision + field.slope[..., :, None] * field.slope[..., None, :]
    total = field.height.sum(-1)
    weighted = (field.height[..., None, None] * sharpness).sum(-3)
    if table.intervals.size(-2):
        plateau, variance, low, high = table.intervals.unbind(-1)
        height = plateau * (1 + 6 * variance / (high - low) ** 2).rsqrt()
        total, weighted = total + height.sum(-1), weighted + (height / variance).sum(-1)[..., None, None]
    tiny = torch.finfo(total.dtype).tiny ** 0.25
    metric = sandwich(sensing.mT, weighted / (total + tiny)[..., None, None])
    turning = drift.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + inner(drift, drift.mT).abs()
    smoothed = inner(matmul(metric, drift), matmul(drift, noise_cov)).abs()
    speed = (inner(metric, noise_cov) ** 2 + (smoothed + tiny) ** (2 / 3) + turning / 2).sqrt()
    scale = (total / (CROSSING * total + NEGLIGIBLE * speed)) ** 2
    pace = scale * speed**2
    for curves in table.curves:  # their widths are unknown, so take a few steps per spike
        pace = pace + (4 * curves.rate(matvec(sensing, mean)).sum(-1)) ** 2 + turning / (2 * CROSSING**2)
    return symmetric(metric) * scale[..., None, None], pace
