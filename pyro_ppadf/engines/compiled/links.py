"""Each component's link to the state at the last reading, which the smoother follows. See :mod:`..batched.bank`."""

import numpy as np

from . import tape
from .algebra import eye_like, formula, routine, sqrt
from .inverse import invert_covariance
from .layout import Belief, Link, Pointer
from .matrix import Matrix
from .memory import zeros_like
from .regimes import slot_of
from .tape import clear_link_bar, note, restore, save
from .updates import symmetric

_RIDGE, _TINY = 4 * np.finfo(float).eps, np.finfo(float).tiny ** 0.5


@routine
def recall(run: Pointer, k: int) -> tuple[Belief, Matrix]:
    """The belief over the state at the last reading, and that state's covariance with the present one."""
    link, belief = run.links[k], (run.bank + k).belief
    cross = link.matrix @ belief.cov
    return Belief(link.shift + link.matrix @ belief.mean, link.cov + cross @ link.matrix.T), cross


@routine
def recall_adjoint(run: Pointer, k: int, bar: Belief, cross_bar: Matrix) -> None:
    """Set the gradient in the link, and add to that in the belief."""
    matrix, belief = (run.links + k).matrix, (run.bank + k).belief
    weighted = bar.cov @ matrix
    run.links_bar[k] = Link(bar.mean @ belief.mean.T + (cross_bar + weighted * 2) @ belief.cov, bar.mean, bar.cov)
    (run.bank_bar + k).belief += Belief(matrix.T @ bar.mean, symmetric(matrix.T @ (cross_bar + weighted)))


@routine
def _precision(belief: Belief) -> Matrix:
    identity = eye_like(belief.cov)
    scale = 1.0 / sqrt((belief.cov * identity) @ (zeros_like(belief.mean) + 1.0) + _TINY)
    scales = scale @ scale.T
    return invert_covariance(belief.cov * scales + identity * _RIDGE)[0] * scales


@routine
def regress(run: Pointer, k: int, earlier: Belief, cross: Matrix) -> None:
    """Set a link: the inverse of :func:`recall`."""
    belief = (run.bank + k).belief
    matrix = cross @ _precision(belief)
    run.links[k] = Link(matrix, earlier.mean - matrix @ belief.mean, symmetric(earlier.cov - matrix @ cross.T))


@routine
def regress_adjoint(run: Pointer, k: int) -> tuple[Belief, Matrix]:
    """Add to the gradient in the belief, and return those in the earlier belief and in the covariance with it."""
    matrix, belief, bar = (run.links + k).matrix, (run.bank + k).belief, run.links_bar[k]
    solved, weighted = (bar.matrix - bar.shift @ belief.mean.T) @ _precision(belief), bar.cov @ matrix
    (run.bank_bar + k).belief += Belief(matrix.T @ bar.shift * -1.0, symmetric(matrix.T @ (weighted - solved)))
    return Belief(bar.shift, bar.cov), solved - weighted * 2


@routine
def relink(run: Pointer, k: int) -> None:
    """Link a component to itself."""
    save(run, k)
    blank = zeros_like(run.links[k])
    run.links[k] = Link(eye_like(blank.matrix), blank.shift, blank.cov)
    slot = slot_of(run, k)
    for i in range(run.room):
        run.descent[k * run.room + i] = i == slot
    note(run, tape.RELINK, k, 0)


@formula
def relink_adjoint(run: Pointer, k: int) -> None:
    """The adjoint of :func:`relink`."""
    restore(run, k)
    clear_link_bar(run, k)


@routine
def forget(run: Pointer, k: int) -> None:
    """Keep what a link says of the earlier state, but make that independent of the present one."""
    save(run, k)
    earlier, cross = recall(run, k)
    run.links[k] = Link(zeros_like(cross), earlier.mean, earlier.cov)
    note(run, tape.FORGET, k, 0)


@routine
def forget_adjoint(run: Pointer, k: int) -> None:
    """The adjoint of :func:`forget`."""
    restore(run, k)
    bar = run.links_bar[k]
    recall_adjoint(run, k, Belief(bar.shift, bar.cov), zeros_like(bar.matrix))
