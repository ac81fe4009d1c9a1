"""What spikes and silence do to one component of a mixture."""

import torch
from torch import Tensor

from ...model.linalg import eye_like, inner, invert, matmul, matvec, outer, symmetric
from ...model.mixture import nearest
from ...model.table import Field, weigh
from ..updates import Belief, Rate, View, absorb, condition, field_rate, interval_rate, squared_speed, tilt, view
from .problem import AMBIGUOUS, DISTINCT, FAINT, SEPARATION, SQUARINGS, STALE, WIDENING
from .reduction import Component, Model


def face(field: Field, seen: View, period: Tensor) -> Field:
    """The images of the fields that lie nearest to a view."""
    return field._replace(center=nearest(field.center, seen.mean, period))


def fit_model(seen: View, field: Field, intervals: Tensor) -> Model:
    """The quadratic that fits the total rate best under a view."""
    value, gradient, hessian, _ = field_rate(seen, field)
    if len(intervals):
        more = interval_rate(seen, intervals)
        value, gradient, hessian = value + more.value, gradient + more.gradient, hessian + more.hessian
    return Model(Rate(value - inner(hessian, seen.cov) / 2, gradient, hessian, seen.mean), invert(seen.cov.detach())[0])


def is_stale(model: Model, seen: View) -> bool:
    """Whether a view has left the region that its model was fitted on."""
    moved, reshaped = seen.mean - model.rate.center, matmul(model.precision, seen.cov) - eye_like(seen.cov)
    return not moved @ matvec(model.precision, moved) + 2 * inner(reshaped, reshaped.mT) <= STALE


def listen(belief: Belief, sensing: Tensor, model: Rate, dose: Tensor, heed: float) -> tuple[Belief, Tensor]:
    """The belief after ``dose * heed`` of silence, and minus the log of the silence's chance.

    Silence lowers the expected rate ``L`` at its squared speed ``s``, so the loss is ``dose (L - dose s / 2)``,
    written so that it stays positive.
    """
    seen = view(belief, sensing)
    moved = seen.mean - model.center
    gradient = model.gradient + matvec(model.hessian, moved)
    value = model.value + ((model.gradient + gradient) @ moved + inner(model.hessian, seen.cov)) / 2
    rate = Rate(value, gradient, model.hessian, seen.mean)
    if value <= 0:
        loss = torch.zeros_like(value)
    else:
        loss = dose * value * (value / (value + dose * heed * squared_speed(rate, seen.cov) / 2))
    return absorb(belief, seen, rate, dose * heed), loss


def tearing(seen: View, hessian: Tensor, quiet: float) -> tuple[float, Tensor] | None:
    """The most that a dose ``quiet`` of silence widens a view, and the shift of its halves; None if that is little.

    The direction is the lowest eigenvector of ``hessian P``, which no choice of units changes.
    """
    bend = matmul(hessian, seen.cov)
    norm = inner(bend, bend.mT).sqrt()
    if not quiet * norm > WIDENING:
        return None
    power = torch.linalg.matrix_power(eye_like(bend) - bend / (2 * norm), 2**SQUARINGS)
    direction = power[:, int(power.diagonal().argmax())]
    direction = direction / (direction @ matvec(seen.cov, direction)).sqrt()
    widening = -quiet * float((matvec(seen.cov, direction) @ matvec(bend, direction)).detach())
    return (widening, matvec(seen.cross, direction) * SEPARATION) if widening > WIDENING else None


def halve(component: Component, shift: Tensor) -> list[Component]:
    """Two components with the moments of one."""
    mean, cov = component.belief.mean, symmetric(component.belief.cov - outer(shift, shift))
    return [component._replace(weight=component.weight / 2, belief=Belief(mean + s, cov)) for s in (-shift, shift)]


def branch(parent: Component, sensing: Tensor, field: Field, slots: int) -> tuple[list[Component], Tensor]:
    """A component's children after a spike, which share its weight, and the log of the spike's expected rate."""
    seen = view(parent.belief, sensing)
    exponent, pull, sharpness, _ = tilt(seen.mean - field.center, seen.cov, field.slope, field.precision)
    log_rate, share = weigh(field.height, exponent)
    chosen = share >= min(FAINT, 0.5 / int((field.height != 0).sum()))
    share = torch.where(chosen, share, 0.0)
    share = share / share.sum()
    apart, narrowing = pull - share @ pull, matmul((share[:, None, None] * sharpness).sum(0), seen.cov)
    ambiguity = share @ (apart * matvec(seen.cov, apart)).sum(-1) + inner(narrowing, narrowing.mT)
    groups = [chosen]
    if slots > 1 and ambiguity > AMBIGUOUS / slots:
        distinct = share >= DISTINCT / slots
        groups = [*torch.diag(distinct)[distinct], chosen & ~distinct]
    children = []
    for group in groups:
        if group.any():
            belief, _ = condition(parent.belief, sensing, Field(*(part[group] for part in field)))
            children.append(parent._replace(weight=parent.weight * share[group].sum(), belief=belief))
    return children, log_rate
