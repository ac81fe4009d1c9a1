"""Neurons whose rates are log-linear in the state."""

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensors, broadcast_batch, common_dtype, require_finite, require_nonnegative
from ..ops.linalg import matvec
from .history import SpikeHistory
from .sensors import Neurons


class LogLinearNeurons(Neurons):
    """Neurons that fire at ``base_rate * exp(loading @ z)``, as in a Poisson regression or a model of latents.

    Here ``z`` is the sensed state. A spike shifts the belief's mean and leaves its covariance alone. So in four or more
    dimensions the filter counts the spikes in steps, and costs by the step: see :doc:`/how_to/latents`.
    :meth:`PointProcessHMM.binned` takes counts.

    :param base_rate: ``[..., N]``, spikes a second at ``z = 0``.
    :param loading: ``[..., N, m]``, the change in the log of each rate for each unit of ``z``.
    :param history: a :class:`SpikeHistory`, which adds bursts to each neuron's rate.

    >>> neurons = ppadf.LogLinearNeurons([10.0, 10.0], [[1.0], [-1.0]])
    >>> neurons.rate(torch.tensor([2.0]).log()).round()  # one rate doubles, and the other halves
    tensor([20.,  5.])
    """

    def __init__(self, base_rate: TensorLike, loading: TensorLike, *, history: SpikeHistory | None = None) -> None:
        dtype = common_dtype(base_rate, loading, history)
        self.base_rate, self.loading = as_tensors(base_rate=base_rate, loading=loading)
        if self.loading.dim() < 2 or not all(self.loading.shape[-2:]):
            raise ValueError(
                f"loading must have shape [..., N, m], a row for each neuron, not {list(self.loading.shape)}"
            )
        broadcast_batch(base_rate=self.base_rate.shape, loading=self.loading.shape[:-1])
        zero = self.loading.new_zeros(self.loading.size(-1), self.loading.size(-1))
        super().__init__(self.base_rate, None, zero[:1], tuning_precision=zero, slope=self.loading, history=history)
        self.dtype = dtype

    def rate(self, sensed: Tensor) -> Tensor:
        if self._period is not None or sensed.shape[-1:] != (self.dim,):
            return super().rate(sensed)
        return self.base_rate.to(sensed) * torch.einsum("...im,...m->...i", self.loading.to(sensed), sensed).exp()

    def mean_rate(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """The rates ``[..., T, N]`` in spikes a second, averaged over a Gaussian belief about ``z``.

        :param mean: ``[..., T, m]``.
        :param covariance: ``[..., T, m, m]``.
        """
        loading = self.loading.to(mean)[..., None, :, :]
        spread = (loading @ covariance * loading).sum(-1)
        return torch.atleast_1d(self.base_rate).to(mean)[..., None, :] * (matvec(loading, mean) + spread / 2).exp()

    def validate(self) -> None:
        require_nonnegative(base_rate=self.base_rate)
        require_finite(loading=self.loading)
        if self.history is not None:
            self.history.validate()
