"""The exact solution of a linear stochastic differential equation over any length of time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.arguments import peek
from ..ops.linalg import eye_like, matmul, sandwich

TERMS = 12
"""Terms of the power series, enough for double precision within ``REACH``."""

REACH = 0.125
"""The series is summed where ``|drift| * time`` is at most this; longer times are reached by doubling."""

_BLOCKS = (1, 2, 4, TERMS - 8)  # the powers that each product adds


class Transition(NamedTuple):
    """``x -> matrix x + response f + N(0, cov)``, where ``f`` is a constant term of the drift."""

    matrix: Tensor
    response: Tensor
    cov: Tensor


class Propagator:
    """Transitions of ``dX = (A X + f) dt + noise`` for times of up to ``longest``.

    ``response = integral of exp(A s)`` and ``cov = integral of exp(A s) Q exp(A s)'`` are power series
    whose coefficients are found once. A call then costs a fixed number of operations, and stays exact
    for singular or zero ``A`` and ``Q``.
    """

    def __init__(self, drift: Tensor, noise_cov: Tensor, longest: Tensor) -> None:
        drift, noise_cov = torch.broadcast_tensors(drift, noise_cov)
        self.drift = drift
        self.identity = eye_like(drift)
        norm, span = _largest(drift.abs().sum(-1)), _largest(longest) or 1.0
        self.doublings = math.ceil(math.log2(min(max(norm * span / REACH, 1.0), 2.0**200)))
        self.span = span
        unit = span / 2**self.doublings
        step, response, cov = drift * unit, self.identity.expand_as(drift) * unit, noise_cov * unit
        terms = []
        for k in range(2, TERMS + 2):
            terms.append(torch.stack([response, cov], -3))
            response, cov = matmul(step, response) / k, matmul(step, cov) / k
            cov = cov + cov.mT
        self.coefficients = torch.stack(terms, -1)

    def __call__(self, elapsed: Tensor) -> Transition:
        """The transition over ``elapsed``, whose shape broadcasts with the batch."""
        powers = (elapsed / self.span).to(self.drift.dtype)[None]
        for count in _BLOCKS:  # torch's pow is slow, and at 0 neither it nor cumprod has every second derivative
            powers = torch.cat([powers, powers[:count] * powers[-1]])
        response, cov = torch.einsum("...pijk,k...->...pij", self.coefficients, powers).unbind(-3)
        matrix = self.identity + matmul(self.drift, response)
        for _ in range(self.doublings):
            response, cov = response + matmul(matrix, response), cov + sandwich(matrix, cov)
            matrix = self.identity + matmul(self.drift, response)
        return Transition(matrix, response, cov)


def _largest(values: Tensor) -> float:
    if values.is_meta or not values.numel():
        return 1.0
    return float(peek(values).nan_to_num(0.0, 0.0, 0.0).max())
