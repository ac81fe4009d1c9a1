"""A cheap sign, from the filter's own output, that its Gaussian has failed."""

import warnings

import torch
from torch import Tensor

from ..model.dynamics import LinearDynamics
from ..model.process import Process
from ..model.spikes import lead
from ..model.transition import Propagator
from ..ops.arguments import peek
from ..ops.linalg import sandwich

INFLATION = 3.0
"""A variance this many times the prior's marks a trial. True posteriors seldom get there; failed filters do."""

_BLOCKS = 32  # the prior is worked out only at the ends of this many runs of times


class ApproximationWarning(RuntimeWarning):
    """A warning that the filter is likely to be wrong for these spikes. :func:`.compare` tells for certain.

    Here a neuron with a field in the middle of the prior stays silent. The state then lies to one side or the other,
    which one Gaussian cannot say:

    >>> import warnings
    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> process = ppadf.PointProcessHMM(start, still, ppadf.Neurons(50.0, 0.25, [[0.0]]), 1.0)
    >>> with warnings.catch_warnings(record=True, action="always", category=ppadf.ApproximationWarning) as caught:
    ...     estimate = process.filter_path(torch.zeros(0, 2), [1.0])
    >>> caught[0].category.__name__
    'ApproximationWarning'
    """


@torch.no_grad()
def likely_wrong(process: Process, times: Tensor, covariance: Tensor) -> Tensor:
    """Which trials ``[...]`` have a ``covariance [..., T, n, n]`` far beyond the prior's, at any of the ``times``.

    Silence does that when the true posterior splits in two. It judges results of one Gaussian, and only
    where the prior is Gaussian too.
    """
    count, variance = times.size(-1), covariance.diagonal(dim1=-2, dim2=-1)
    start, dynamics = process.prior.start, process.prior.dynamics
    if not (count and process.prior.is_gaussian and isinstance(dynamics, LinearDynamics)):
        return variance.new_zeros(variance.shape[:-2], dtype=torch.bool)
    run = -(-count // _BLOCKS)
    places = torch.arange(count + run, device=times.device)
    ends = lead(times[..., places[::run].clamp(max=count - 1)], 0, len(process.batch_shape))
    matrix, _, noise = Propagator(*dynamics.matrices(covariance), ends)(ends)
    first = start.components(covariance).covariances[..., 0, :, :]
    prior = (sandwich(matrix, first) + noise).diagonal(dim1=-2, dim2=-1).movedim(0, -2)
    ceiling = prior[..., :-1, :] if run == 1 else prior[..., :-1, :].maximum(prior[..., 1:, :])
    return (variance - INFLATION * ceiling[..., places[:count] // run, :]).amax((-2, -1)) > 0


def warn_if_likely_wrong(process: Process, times: Tensor, covariance: Tensor) -> None:
    """Issue an :class:`ApproximationWarning`, at the user's call, if any trial is likely to be wrong."""
    if covariance.is_meta or torch.jit.is_tracing():
        return
    marked = peek(likely_wrong(process, times, covariance.detach()))
    if marked.any():
        warnings.warn(
            f"in {int(marked.sum())} of {marked.numel()} trials the posterior variance rose above {INFLATION:g} times "
            "the prior's, so the true posterior probably has several modes and the filter is likely to be wrong. "
            "Check with compare, and raise num_components or use particle_filter",
            ApproximationWarning,
            stacklevel=4,
        )
