"""What the mixture filter reads beyond a ``Problem``, and the thresholds that both engines decide by.

Every threshold is a probability, a number of spikes or a number of standard deviations, so none has units.
Those that are divided by the number of components ``K`` make a larger mixture a finer one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.mixture import Mixture
from ..problem import Problem, Settings

NEGLIGIBLE_WEIGHT = 1e-10
"""A lighter component is dropped."""

REDUNDANT = 0.01
"""So is one with less than this fraction of the weight that last restarted."""

FAINT = 1e-3
"""A field with a smaller share of a component's spike counts towards its weight, but not its shape."""

AMBIGUOUS = 1.0
"""A spike splits a component if its fields' effects differ by over this, over ``K``, in squared sd."""

DISTINCT = 0.5
"""A child with this share of its family, over ``K``, stands alone. The others are merged at once."""

DUPLICATE = 1.0
"""Two components are merged, however much room there is, if their divergence is below this over ``K``."""

WIDENING = 0.2
"""Silence splits a component if, at its present pace, it has added this fraction to a variance since the last spike."""

SEPARATION = 0.8
"""The halves lie this many standard deviations to either side, as the means of a Gaussian's two sides do."""

SQUARINGS = 6
"""The direction of a split is found by squaring a matrix this often."""

STALE = 1.0
"""A component evaluates silence anew once spikes have changed it by this much, in squared sd."""

RESTART_CHANCE = 0.01
"""The chance of a restart within one step is at most this."""

RESTART_SPAN = 8
"""Restarts are taken in at every ``spikes_per_step``-th spike, and at least this often."""

OVERDUE = 2.0
"""They are also taken in once this many expected spikes have failed to come."""


class Sources(NamedTuple):
    """Where components come from: the mixture at time 0, and the one that the state restarts from."""

    initial_weights: Tensor
    initial_means: Tensor
    initial_covs: Tensor
    restart_weights: Tensor
    restart_means: Tensor
    restart_covs: Tensor
    restart_rate: Tensor

    def batch_shape(self, problem: Problem) -> torch.Size:
        """The shape of the batch of trials."""
        own = (x.shape[: x.dim() - d] for x, d in zip(self, SOURCE_DIMS, strict=True))
        return torch.broadcast_shapes(problem.batch_shape(), *own)


SOURCE_DIMS = (1, 2, 3, 1, 2, 3, 0)


class Plan(NamedTuple):
    """What to compute. ``period`` is empty if no coordinate is circular.

    An engine returns the mean, the covariance and the log likelihood as in a ``Solution``, with circular means
    not yet wrapped. With ``keep_components``, the weights ``[..., S, K]``, means and covariances of the
    components follow, in no order, and zero where a slot is empty.
    """

    num_components: int
    period: tuple[float, ...]
    smooth: bool
    keep_components: bool


def lower_mixture(
    mixture: Mixture, problem: Problem, settings: Settings, *, smooth: bool, keep_components: bool
) -> tuple[Sources, Plan]:
    """Check that the mixture filter can run the problem, and state the rest in the problem's type."""
    if settings.nonlinear is not None or settings.curves:
        raise ValueError(
            "num_components, restart_rate, period and a mixture as initial_dist need LinearDynamics and the "
            "built-in populations; leave them at their defaults for nonlinear dynamics or a custom population"
        )
    if mixture.period is not None and problem.intervals.size(-2):
        raise ValueError("period cannot be used with an IntervalPopulation; use Neurons that tile the interval")
    mixture.check_circles(problem.drift, problem.sensing)
    rate = problem.mean.new_zeros(()) if mixture.restart_rate is None else mixture.restart_rate
    sources = Sources(*(part.to(problem.mean) for part in (*mixture.initial, *mixture.restart, rate)))
    period = () if mixture.period is None else tuple(mixture.period.tolist())
    return sources, Plan(mixture.num_components, period, smooth, keep_components)
