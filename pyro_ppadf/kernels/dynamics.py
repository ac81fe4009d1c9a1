"""Exact linear dynamics and their adjoint, by the series of :mod:`pyro_ppadf.model.transition`.

A name that ends in ``_bar`` is the gradient of the loss with respect to that quantity.
"""

from typing import NamedTuple

import numpy as np

from ..model.transition import REACH, TERMS
from .algebra import add_to, dot, eye_like, formula, read, routine, size, write, zeros_like
from .matrix import Matrix
from .trial import Belief, Parameters
from .updates import symmetric


class Motion(NamedTuple):
    """``A`` and ``Q``, the norm of ``A``, and the series' coefficients: response and covariance by turns."""

    drift: Matrix
    noise_cov: Matrix
    norm: float
    series: np.ndarray


@routine
def prepare_motion(parameters: Parameters, like: Belief, series: np.ndarray) -> Motion:
    """Fill ``series``, which holds ``2 * TERMS`` matrices."""
    drift, noise_cov = read(parameters.drift, 0, like.cov), read(parameters.noise_cov, 0, like.cov)
    response, cov, offset = eye_like(drift), noise_cov, 0
    for k in range(TERMS):
        offset = write(series, write(series, offset, response), cov)
        response, cov = drift @ response / (k + 2), symmetric(drift @ cov) * (2 / (k + 2))
    n, norm = size(like.mean), 0.0
    for row in range(n):
        total = 0.0
        for column in range(n):
            total += abs(parameters.drift[row * n + column])
        norm = max(norm, total)
    return Motion(drift, noise_cov, norm, series)


@formula
def plan_series(motion: Motion, elapsed: float) -> tuple[float, int, int]:
    """The time to sum the series for, the terms that it needs, and the doublings that follow."""
    doublings = 0
    while motion.norm * elapsed > REACH and doublings < 200:
        elapsed, doublings = elapsed / 2, doublings + 1
    return elapsed, 8 if motion.norm * elapsed < REACH / 8 else TERMS, doublings


@routine
def sum_series(motion: Motion, unit: float, terms: int, doublings: int) -> tuple[Matrix, Matrix, Matrix]:
    """The transition's matrix, response and covariance over ``unit * 2 ** doublings``."""
    response = cov = zeros_like(motion.drift)
    for k in range(terms - 1, -1, -1):
        response = response * unit + read(motion.series, 2 * k * size(cov), cov)
        cov = cov * unit + read(motion.series, (2 * k + 1) * size(cov), cov)
    response, cov = response * unit, cov * unit
    matrix = eye_like(cov) + motion.drift @ response
    for _ in range(doublings):
        response, cov = response + matrix @ response, cov + matrix @ cov @ matrix.T
        matrix = eye_like(cov) + motion.drift @ response
    return matrix, response, cov


@routine
def predict(belief: Belief, motion: Motion, forcing: Matrix, elapsed: float) -> Belief:
    """The belief after ``elapsed`` of the dynamics alone."""
    unit, terms, doublings = plan_series(motion, elapsed)
    matrix, response, cov = sum_series(motion, unit, terms, doublings)
    return Belief(matrix @ belief.mean + response @ forcing, symmetric(matrix @ belief.cov @ matrix.T + cov))


@routine
def predict_adjoint(
    belief: Belief,
    after: Belief,
    motion: Motion,
    forcing: Matrix,
    elapsed: float,
    bar: Belief,
    drift_bar: np.ndarray,
    series_bar: np.ndarray,
) -> tuple[Belief, Matrix, float]:
    """The gradients in the belief, the forcing and the time; those in the dynamics are added to the arrays."""
    drift = motion.drift
    unit, terms, doublings = plan_series(motion, elapsed)
    matrix, response, _ = sum_series(motion, unit, terms, doublings)
    belief_bar = Belief(matrix.T @ bar.mean, matrix.T @ bar.cov @ matrix)
    forcing_bar = response.T @ bar.mean
    elapsed_bar = dot(bar.mean, drift @ after.mean + forcing) + dot(bar.cov, drift @ after.cov * 2 + motion.noise_cov)

    matrix_bar = bar.mean @ belief.mean.T + bar.cov @ matrix @ belief.cov * 2
    response_bar, cov_bar = bar.mean @ forcing.T, bar.cov
    for level in range(doublings, -1, -1):
        add_to(drift_bar, 0, matrix_bar @ response.T)
        response_bar += drift.T @ matrix_bar
        if level:
            matrix, response, cov = sum_series(motion, unit, terms, level - 1)
            matrix_bar = response_bar @ response.T + cov_bar @ matrix @ cov * 2
            response_bar, cov_bar = (
                response_bar + matrix.T @ response_bar,
                cov_bar + matrix.T @ cov_bar @ matrix,
            )
    power, offset = unit, 0
    for _ in range(terms):
        offset = add_to(series_bar, add_to(series_bar, offset, response_bar * power), cov_bar * power)
        power *= unit
    return belief_bar, forcing_bar, elapsed_bar


@routine
def series_adjoint(motion: Motion, series_bar: np.ndarray, gradients: Parameters) -> None:
    """Carry the gradient in the series' coefficients back to the drift and the noise."""
    drift, stride = motion.drift, size(motion.drift)
    response_bar = cov_bar = zeros_like(drift)
    for k in range(TERMS - 1, -1, -1):
        response, cov = (
            read(motion.series, 2 * k * stride, drift),
            read(motion.series, (2 * k + 1) * stride, drift),
        )
        add_to(gradients.drift, 0, (response_bar @ response.T + cov_bar @ cov * 2) / (k + 2))
        response_bar = drift.T @ response_bar / (k + 2) + read(series_bar, 2 * k * stride, drift)
        cov_bar = symmetric(drift.T @ cov_bar) * (2 / (k + 2)) + read(series_bar, (2 * k + 1) * stride, drift)
    add_to(gradients.noise_cov, 0, cov_bar)


@formula
def mean_square_velocity(belief: Belief, motion: Motion, forcing: Matrix) -> Matrix:
    """The second moment of the drift under the belief."""
    velocity = motion.drift @ belief.mean + forcing
    return motion.drift @ belief.cov @ motion.drift.T + velocity @ velocity.T
