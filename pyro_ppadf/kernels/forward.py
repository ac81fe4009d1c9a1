"""The filter's loop over one trial. :mod:`pyro_ppadf.adf.stepper` defines the same moves."""

import math

import numpy as np

from ..adf.problem import CROSSING, STEPS_PER_EVENT
from ..adf.stepper import SLACK
from .algebra import dot, formula, read, routine, size, write, zeros_like
from .dynamics import mean_square_velocity, predict, prepare_motion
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
    shift_weight,
    spike_origin,
    spike_time,
    write_belief,
    write_rate,
)
from .updates import absorb, blend, condition, squared_speed, total_rate, view

PLACE, MOVES, SPIKE, STOP, TIME, LOG_LIKELIHOOD, BELIEF = range(7)
"""The layout of a cursor, from which a run resumes. ``PLACE`` counts finished trials; all zeros is the start."""


@formula
def blank(sensing: Matrix, state: Matrix) -> tuple[Belief, Rate]:
    """A zero belief and a zero rate, of the sizes that go with ``H``."""
    sensed = zeros_like(sensing @ state)
    return Belief(state, zeros_like(state @ state.T)), Rate(0.0, sensed, zeros_like(sensed @ sensed.T), sensed)


@routine
def filter_trial(
    trial: int,
    parameters: Parameters,
    data: Data,
    controls: Controls,
    like: tuple[Matrix, Matrix],
    series: np.ndarray,
    cursor: np.ndarray,
    tape: np.ndarray,
    row: int,
    last_row: int,
    means: np.ndarray,
    covs: np.ndarray,
) -> tuple[int, bool]:
    """Move on from the cursor until the trial ends or a step ends past ``last_row``.

    Each move fills a row of the tape, unless that has no rows. Returns the next row, and whether the
    trial has ended. If it cannot be finished, its log likelihood is NaN.
    """
    sensing = read(parameters.sensing, 0, like[0])
    belief, opening = blank(sensing, like[1])
    closing, metric = opening, read(parameters.metric, 0, belief.cov)
    motion = prepare_motion(parameters, belief, series)
    moves, spike, stop = int(cursor[MOVES]), int(cursor[SPIKE]), int(cursor[STOP])
    time, log_likelihood = cursor[TIME], cursor[LOG_LIKELIHOOD]
    if moves:
        belief = read_belief(cursor, BELIEF, belief)
    else:
        belief = Belief(read(parameters.mean, 0, belief.mean), read(parameters.cov, 0, belief.cov))
    weight, end, length = controls.silence_weight, time, 0.0

    while stop < len(data.stop_time) and (row < last_row or time < end):
        flags, before, began, scored = FIRST if moves == 0 else 0, belief, time, log_likelihood
        gain, forcing = parameters.gain[stop], read(parameters.forcing, stop * size(belief.mean), belief.mean)
        if not time < end:
            end = min(spike_time(data, spike + int(controls.spikes_per_step) - 1), data.stop_time[stop])
            if end > time:
                flags |= OPENS
                seen = view(belief, sensing)
                opening = total_rate(seen, parameters.fields, parameters.intervals)
                width = 1 + CROSSING**2 * dot(metric, belief.cov)
                speed = squared_speed(opening, seen.cov, shift_weight(controls))
                pace = dot(metric, mean_square_velocity(belief, motion, forcing)) / width
                pace += speed * caution(controls, width)[0] * (gain * weight / controls.tolerance) ** 2
                pace = parameters.pace[0] if pace <= parameters.pace[0] else pace
                if gain > 0 and (end - time) ** 2 * pace > SLACK**2 and pace < np.inf:
                    flags |= LIMITED
                    end = time + 1 / math.sqrt(pace)
                length = end - time
                belief = absorb(belief, seen, opening, gain * length / 2 * weight)
                log_likelihood -= gain * length / 2 * opening.value

        next_spike = spike_time(data, spike)
        arrival = next_spike if next_spike < end else end
        elapsed, time = arrival - time, arrival
        if elapsed > 0:
            belief = predict(belief, motion, forcing, elapsed)
            if not time < end:
                flags |= CLOSES
                seen = view(belief, sensing)
                guess = absorb(belief, seen, opening, gain * length / 2 * weight)
                closing = total_rate(view(guess, sensing), parameters.fields, parameters.intervals)
                belief = absorb(belief, seen, closing, gain * length / 2 * weight)
                log_likelihood -= gain * length / 2 * closing.value

        source = 0
        if next_spike <= time:
            source, mark = spike_origin(data, spike, opening.center)
            if source >= 0:
                flags |= FIRES
                seen = view(belief, sensing)
                fields = blend(seen, parameters.spike_fields, data.members[source], mark)
                belief = condition(belief, sensing, seen, fields)
                log_likelihood += math.log(fields.total) + fields.top
        elif data.stop_time[stop] <= time:
            flags |= STOPS
            write(means, stop * size(belief.mean), belief.mean)
            write(covs, stop * size(belief.cov), belief.cov)
            if data.anchor[stop]:
                reset = read(data.reset, 0, belief.cov)
                belief = Belief(reset @ belief.mean, reset @ belief.cov @ reset.T)

        if row < len(tape):
            head = Move(float(trial), float(spike), float(stop), float(flags), elapsed, length, began, scored)
            entry = tape[row]
            for k in range(HEAD):
                entry[k] = head[k]
            write_rate(entry, write_rate(entry, write_belief(entry, HEAD, before), opening), closing)
        row, moves = row + 1, moves + 1
        spike, stop = spike + (flags & FIRES > 0), stop + (flags & STOPS > 0)
        if source < 0 or not elapsed >= 0 or moves > controls.allowance + STEPS_PER_EVENT * (spike + stop):
            log_likelihood, stop = np.nan, len(data.stop_time)

    cursor[MOVES], cursor[SPIKE], cursor[STOP] = moves, spike, stop
    cursor[TIME], cursor[LOG_LIKELIHOOD] = time, log_likelihood
    write_belief(cursor, BELIEF, belief)
    return row, stop == len(data.stop_time)
