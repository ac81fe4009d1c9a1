"""What filters and smoothers return."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class PathEstimate:
    """The mean and covariance of the state at each of ``T`` times.

    :ivar times: ``[T]``, or ``[..., T]`` where they differ by trial.
    :ivar mean: ``[..., T, n]``.
    :ivar covariance: ``[..., T, n, n]``.
    :ivar log_likelihood: ``[...]``, the log marginal likelihood of all the spikes.
    """

    times: Tensor
    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each coordinate, ``[..., T, n]``."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
