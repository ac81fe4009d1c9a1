"""How well predicted rates explain counts."""

import math

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensors, require, require_nonnegative


def bits_per_spike(expected: TensorLike, counts: TensorLike) -> Tensor:
    """What the ``expected`` counts gain in Poisson log likelihood over each neuron's mean count, in bits a spike.

    Both are ``[..., bins, N]``, in spikes a bin: multiply rates by the width of a bin. The mean is that of these very
    ``counts``, as in the Neural Latents Benchmark (Pei et al., 2021), so a prediction that knows nothing scores a
    little below 0.

    Knowing which of two bins holds the spikes is worth one bit for each:

    >>> ppadf.latents.bits_per_spike([[2.0], [0.0]], [[2.0], [0.0]]).item()
    1.0
    """
    predicted, seen = (part.double() for part in as_tensors(expected=expected, counts=counts))
    if predicted.shape != seen.shape or seen.dim() < 2:
        raise ValueError(
            f"expected and counts must have one shape, [..., bins, N], not {list(predicted.shape)} "
            f"and {list(seen.shape)}"
        )
    require_nonnegative(expected=predicted, counts=seen)
    require(seen.sum() > 0, "counts holds no spike to score; give more bins or other neurons")
    mean = seen.flatten(0, -2).mean(0)
    return (torch.xlogy(seen, predicted) - predicted - torch.xlogy(seen, mean) + mean).sum() / seen.sum() / math.log(2)
