"""The adjoint of :mod:`.forward`: it walks a trial's tape backwards, step lengths included.

A name that ends in ``_bar`` is the gradient of the loss with respect to that quantity.
"""

import numpy as np

from ..adf.problem import CROSSING
from .adjoints import (
    absorb_adjoint,
    add_rates,
    add_views,
    rate_adjoint,
    speed_adjoint,
    spike_adjoint,
    view_adjoint,
)
from .algebra import add_to, dot, read, routine, size
from .dynamics import Motion, mean_square_velocity, predict, predict_adjoint, prepare_motion, series_adjoint
from .forward import blank
from .matrix import Matrix
from .trial import (
    CLOSES,
    FIRES,
    FIRST,
    HEAD,
    LIMITED,
    OPENS,
    STOPS,
    Belief,
    Controls,
    Data,
    Move,
    Parameters,
    Rate,
    caution,
    read_belief,
    read_rate,
    shift_weight,
    spike_origin,
    write_belief,
)
from .updates import View, absorb, squared_speed, symmetric, view


@routine
def _motion_adjoint(
    belief: Belief,
    motion: Motion,
    forcing: Matrix,
    weighted: Matrix,
    bar: Belief,
    gradients: Parameters,
    stop: int,
) -> Belief:
    """The adjoint of the mean square velocity, given the gradient ``weighted`` in it."""
    velocity_bar, bent = weighted @ (motion.drift @ belief.mean + forcing) * 2, weighted @ motion.drift
    add_to(gradients.drift, 0, bent @ belief.cov * 2 + velocity_bar @ belief.mean.T)
    add_to(gradients.forcing, stop * size(forcing), velocity_bar)
    return Belief(bar.mean + motion.drift.T @ velocity_bar, bar.cov + motion.drift.T @ bent)


@routine
def differentiate_trial(
    parameters: Parameters,
    data: Data,
    controls: Controls,
    like: tuple[Matrix, Matrix],
    series: np.ndarray,
    series_bar: np.ndarray,
    tape: np.ndarray,
    carry: np.ndarray,
    outputs_bar: tuple[np.ndarray, np.ndarray, float],
    gradients: Parameters,
) -> None:
    """Add the gradients of these rows of the tape, which hold whole steps of one trial.

    ``carry`` holds the gradients in the time and the belief after the last row, and receives those
    before the first; they are zero between trials.
    """
    means_bar, covs_bar, log_bar = outputs_bar
    sensing = read(parameters.sensing, 0, like[0])
    nothing, no_rate = blank(sensing, like[1])
    metric, motion = read(parameters.metric, 0, nothing.cov), prepare_motion(parameters, nothing, series)
    fields, intervals, weight = parameters.fields, parameters.intervals, controls.silence_weight
    time_bar, bar = carry[0], read_belief(carry, 1, nothing)
    opening_bar, dose_bar, end_bar = no_rate, 0.0, 0.0
    first_rate = HEAD + size(nothing.mean) + size(nothing.cov)

    for row in range(len(tape) - 1, -1, -1):
        entry = tape[row]
        move = Move(entry[0], entry[1], entry[2], entry[3], entry[4], entry[5], entry[6], entry[7])
        flags, stop = int(move.flags), int(move.stop)
        gain, forcing = parameters.gain[stop], read(parameters.forcing, stop * size(bar.mean), bar.mean)
        dose = gain * move.length / 2
        opening, closing = (
            read_rate(entry, first_rate, no_rate),
            read_rate(entry, (first_rate + len(entry)) // 2, no_rate),
        )

        before = read_belief(entry, HEAD, nothing)
        seen_before = view(before, sensing)
        opened = absorb(before, seen_before, opening, dose * weight) if flags & OPENS else before
        moved = predict(opened, motion, forcing, move.elapsed) if move.elapsed > 0 else opened
        seen = view(moved, sensing)

        if flags & FIRES:
            closed = absorb(moved, seen, closing, dose * weight) if flags & CLOSES else moved
            source, mark = spike_origin(data, int(move.spike), no_rate.center)
            table, members = parameters.spike_fields, data.members[max(source, 0)]
            seen_bar = spike_adjoint(view(closed, sensing), table, members, mark, bar, log_bar, gradients.spike_fields)
            bar = view_adjoint(closed, sensing, seen_bar, bar, gradients.sensing)
        elif flags & STOPS:
            if data.anchor[stop]:
                reset = read(data.reset, 0, bar.cov)
                bar = Belief(reset.T @ bar.mean, reset.T @ bar.cov @ reset)
            cov_bar = symmetric(read(covs_bar, stop * size(bar.cov), bar.cov))
            bar = Belief(bar.mean + read(means_bar, stop * size(bar.mean), bar.mean), bar.cov + cov_bar)

        if flags & CLOSES:
            guess = absorb(moved, seen, opening, dose * weight)
            seen_bar, rate_bar, final_bar = absorb_adjoint(seen, closing, dose * weight, bar)
            rate_bar = Rate(-dose * log_bar, rate_bar.gradient, rate_bar.hessian, rate_bar.center)
            view_bar = rate_adjoint(
                view(guess, sensing), fields, intervals, rate_bar, gradients.fields, gradients.intervals
            )
            guess_bar = view_adjoint(guess, sensing, view_bar, nothing, gradients.sensing)
            view_bar, opening_bar, guessed_bar = absorb_adjoint(seen, opening, dose * weight, guess_bar)
            dose_bar = (final_bar + guessed_bar) * weight - closing.value * log_bar
            bar = Belief(bar.mean + guess_bar.mean, bar.cov + guess_bar.cov)
            bar = view_adjoint(moved, sensing, add_views(seen_bar, view_bar), bar, gradients.sensing)

        if move.elapsed > 0:
            bar, forcing_bar, elapsed_bar = predict_adjoint(
                opened, moved, motion, forcing, move.elapsed, bar, gradients.drift, series_bar
            )
            add_to(gradients.forcing, stop * size(forcing), forcing_bar)
            if flags & CLOSES:
                end_bar = time_bar + elapsed_bar
            time_bar = -elapsed_bar

        if flags & OPENS:
            seen_bar, rate_bar, opened_bar = absorb_adjoint(seen_before, opening, dose * weight, bar)
            dose_bar += opened_bar * weight - opening.value * log_bar
            gradients.gain[stop] += dose_bar * move.length / 2
            if flags & LIMITED:
                time_bar += end_bar
                pace_bar = -(dose_bar * gain / 2 + end_bar) * move.length**3 / 2
                moment = mean_square_velocity(before, motion, forcing)
                speed = squared_speed(opening, seen_before.cov, shift_weight(controls))
                width = 1 + CROSSING**2 * dot(metric, before.cov)
                factor, slope = caution(controls, width)
                strictness = factor * (weight / controls.tolerance) ** 2
                if dot(metric, moment) / width + speed * gain**2 * strictness > parameters.pace[0]:
                    motion_bar = pace_bar / width
                    width_bar = pace_bar * speed * gain**2 * strictness * slope / factor
                    width_bar = (width_bar - motion_bar * dot(metric, moment) / width) * CROSSING**2
                    add_to(gradients.metric, 0, moment * motion_bar + before.cov * width_bar)
                    bar = Belief(bar.mean, bar.cov + metric * width_bar)
                    gradients.gain[stop] += 2 * pace_bar * speed * gain * strictness
                    bar = _motion_adjoint(before, motion, forcing, metric * motion_bar, bar, gradients, stop)
                    paced_bar, cov_speed_bar = speed_adjoint(
                        opening, seen_before.cov, shift_weight(controls), pace_bar * gain**2 * strictness
                    )
                    rate_bar = add_rates(rate_bar, paced_bar)
                    seen_bar = View(seen_bar.mean, seen_bar.cov + cov_speed_bar, seen_bar.cross)
                else:
                    gradients.pace[0] += pace_bar
            else:
                time_bar -= dose_bar * gain / 2
            rate_bar = add_rates(rate_bar, opening_bar)
            rate_bar = Rate(-dose * log_bar, rate_bar.gradient, rate_bar.hessian, rate_bar.center)
            view_bar = rate_adjoint(seen_before, fields, intervals, rate_bar, gradients.fields, gradients.intervals)
            bar = view_adjoint(before, sensing, add_views(seen_bar, view_bar), bar, gradients.sensing)

        if flags & FIRST:
            add_to(gradients.mean, 0, bar.mean)
            add_to(gradients.cov, 0, bar.cov)
            time_bar, bar = 0.0, nothing

    carry[0] = time_bar
    write_belief(carry, 1, bar)
    series_adjoint(motion, series_bar, gradients)
