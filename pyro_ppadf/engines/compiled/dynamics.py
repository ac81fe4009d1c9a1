"""Exact linear dynamics and their adjoint, by the series of :mod:`pyro_ppadf.model.transition`."""

from ...model.transition import REACH, TERMS
from .algebra import dot, eye_like, formula, mirrored, routine, rows
from .layout import Belief, Pointer
from .links import recall, recall_adjoint, regress, regress_adjoint
from .matrix import Matrix
from .memory import cast, zeros_like
from .regimes import regime_of
from .tape import pop, push
from .updates import symmetric


@routine
def prepare_series(run: Pointer) -> None:
    """Find each regime's coefficients, response and covariance by turns, and the largest norm of a drift."""
    run.norm, n = 0.0, rows(run.problem.drift[0])
    for regime in range(run.sizes.regimes):
        drift, cov, series = run.problem.drift[regime], run.problem.noise_cov[regime], run.series + 2 * TERMS * regime
        response = eye_like(drift)
        for k in range(TERMS):
            series[2 * k], series[2 * k + 1] = response, cov
            response, cov = drift @ response / (k + 2), symmetric(drift @ cov) * (2 / (k + 2))
    for row in range(n * run.sizes.regimes):
        total = 0.0
        for column in range(n):
            total += abs(cast(run.problem.drift, total)[row * n + column])
        run.norm = max(run.norm, total)


@routine
def series_adjoint(run: Pointer, regime: int) -> None:
    """Carry the gradient in a regime's coefficients back to its drift and its noise, and clear it."""
    drift, series, bars = (
        run.problem.drift[regime],
        run.series + 2 * TERMS * regime,
        run.series_bar + 2 * TERMS * regime,
    )
    response_bar = cov_bar = zeros_like(drift)
    for k in range(TERMS - 1, -1, -1):
        run.problem_bar.drift[regime] += (response_bar @ series[2 * k].T + cov_bar @ series[2 * k + 1] * 2) / (k + 2)
        response_bar = drift.T @ response_bar / (k + 2) + bars[2 * k]
        cov_bar = symmetric(drift.T @ cov_bar) * (2 / (k + 2)) + bars[2 * k + 1]
        bars[2 * k] = bars[2 * k + 1] = zeros_like(drift)
    run.problem_bar.noise_cov[regime] += cov_bar


@formula
def _plan(run: Pointer, elapsed: float) -> tuple[float, int, int]:
    """The time to sum the series for, the terms that it needs, and the doublings that follow."""
    doublings = 0
    while run.norm * elapsed > REACH and doublings < 200:
        elapsed, doublings = elapsed / 2, doublings + 1
    return elapsed, 8 if run.norm * elapsed < REACH / 8 else TERMS, doublings


@routine
def _sum_series(run: Pointer, regime: int, unit: float, terms: int, doublings: int) -> tuple[Matrix, Matrix, Matrix]:
    """The transition's matrix, response and covariance over ``unit * 2 ** doublings``."""
    drift, series = run.problem.drift[regime], run.series + 2 * TERMS * regime
    response = cov = zeros_like(drift)
    for k in range(terms - 1, -1, -1):
        response, cov = response * unit + series[2 * k], cov * unit + series[2 * k + 1]
    response, cov = response * unit, cov * unit
    matrix = eye_like(cov) + drift @ response
    for _ in range(doublings):
        response, cov = response + matrix @ response, cov + matrix @ cov @ matrix.T
        matrix = eye_like(cov) + drift @ response
    return matrix, response, cov


@routine
def predict(run: Pointer, regime: int, elapsed: float) -> None:
    """Carry every component of a regime through ``elapsed`` of the dynamics alone."""
    unit, terms, doublings = _plan(run, elapsed)
    matrix, response, cov = _sum_series(run, regime, unit, terms, doublings)
    shift = response @ run.problem.forcing[run.edge * run.sizes.regimes + regime]
    for k in range(run.count):
        if regime_of(run, k) != regime:
            continue
        belief = (run.bank + k).belief
        moved = Belief(matrix @ belief.mean + shift, mirrored(matrix @ belief.cov @ matrix.T + cov))
        push(run, belief)
        if run.controls.smoothing and elapsed > 0:
            earlier, cross = recall(run, k)
            push(run, run.links[k])
            (run.bank + k).belief = moved
            regress(run, k, earlier, cross @ matrix.T)
        (run.bank + k).belief = moved


@routine
def predict_adjoint(run: Pointer, regime: int, elapsed: float) -> float:
    """The gradient in the time."""
    piece, linked = run.edge * run.sizes.regimes + regime, run.controls.smoothing and elapsed > 0
    drift, forcing, bars = run.problem.drift[regime], run.problem.forcing[piece], run.series_bar + 2 * TERMS * regime
    unit, terms, doublings = _plan(run, elapsed)
    matrix, response, _ = _sum_series(run, regime, unit, terms, doublings)
    matrix_bar, added_bar = zeros_like(matrix), zeros_like(run.bank.belief)
    for k in range(run.count - 1, -1, -1):
        if regime_of(run, k) != regime:
            continue
        row, earlier_bar, cross_bar = run.bank + k, added_bar, matrix
        if linked:
            earlier_bar, cross_bar = regress_adjoint(run, k)
            run.links[k] = pop(run, run.links[k])
        row.belief, bar = pop(run, row.belief), (run.bank_bar + k).belief
        matrix_bar += bar.mean @ row.belief.mean.T + bar.cov @ matrix @ row.belief.cov * 2
        (run.bank_bar + k).belief, added_bar = Belief(matrix.T @ bar.mean, matrix.T @ bar.cov @ matrix), added_bar + bar
        if linked:
            matrix_bar += cross_bar.T @ recall(run, k)[1]
            recall_adjoint(run, k, earlier_bar, cross_bar @ matrix)
    shift_bar, cov_bar = added_bar
    run.problem_bar.forcing[piece] += response.T @ shift_bar
    elapsed_bar = dot(
        drift.T @ matrix_bar + shift_bar @ forcing.T + cov_bar @ matrix @ run.problem.noise_cov[regime], matrix
    )

    response_bar = shift_bar @ forcing.T
    for level in range(doublings, -1, -1):
        run.problem_bar.drift[regime] += matrix_bar @ response.T
        response_bar += drift.T @ matrix_bar
        if level:
            matrix, response, cov = _sum_series(run, regime, unit, terms, level - 1)
            matrix_bar = response_bar @ response.T + cov_bar @ matrix @ cov * 2
            response_bar, cov_bar = response_bar + matrix.T @ response_bar, cov_bar + matrix.T @ cov_bar @ matrix
    power = unit
    for k in range(terms):
        bars[2 * k] += response_bar * power
        bars[2 * k + 1] += cov_bar * power
        power *= unit
    return elapsed_bar
