"""The mixture filter's loop over one trial. :mod:`pyro_ppadf.adf.mixture.filter` defines the same moves."""

import math
from typing import NamedTuple

import numpy as np

from ...adf.mixture.problem import NEGLIGIBLE_WEIGHT, OVERDUE, REDUNDANT, RESTART_CHANCE, RESTART_SPAN
from ...adf.problem import CROSSING, STEPS_PER_EVENT
from ..algebra import dot, formula, read, routine, size
from ..dynamics import Motion, mean_square_velocity
from ..matrix import LANES, Matrix
from ..trial import Belief, Controls, Data, Parameters, shift_weight, spike_origin, spike_time
from ..updates import squared_speed, view
from .pool import SPARE, Pool, belief_of, descend, normalize, report, store, weight_of
from .reduction import reduce, thin
from .silence import fit_model, forget_model, is_stale, listen, model_of, reweigh, split
from .smoother import carry, record, transition
from .spikes import Spike, branch, face, gather, succeed


class Workspace(NamedTuple):
    """``fields`` is a copy of the table's, whose centres may move, and ``period`` is that of what is sensed."""

    fields: np.ndarray
    period: np.ndarray
    costs: np.ndarray
    tape: np.ndarray


@routine
def _add(pool: Pool, count: int, source: tuple[np.ndarray, ...], chance: float, like: Belief) -> int:
    """Give a share ``chance`` to the weights, means and covariances of ``source``, and return the new count."""
    for k in range(count):
        pool.rows[k * pool.width] *= 1 - chance
    for k in range(len(source[0])):
        if chance * source[0][k] != 0:
            mean, cov = read(source[1], k * size(like.mean), like.mean), read(source[2], k * size(like.cov), like.cov)
            store(pool, count, chance * source[0][k], Belief(mean, cov))
            descend(pool, count, pool.slots)
            forget_model(pool, count)
            count += 1
    return count


@formula
def _pace(
    pool: Pool,
    count: int,
    sensing: Matrix,
    metric: Matrix,
    motion: Motion,
    forcing: Matrix,
    gain: float,
    controls: Controls,
) -> float:
    """The mean of the paces that the one-Gaussian filter would take for each component."""
    pace, strictness = 0.0, gain * controls.silence_weight / controls.tolerance
    for k in range(count):
        belief = belief_of(pool, k, Belief(forcing, metric))
        seen = view(belief, sensing)
        own = dot(metric, mean_square_velocity(belief, motion, forcing)) / (1 + CROSSING**2 * dot(metric, belief.cov))
        speed = squared_speed(model_of(pool, k, seen), seen.cov, shift_weight(controls))
        pace += weight_of(pool, k) * (own + speed * strictness**2)
    return pace


@routine
def filter_trial(
    parameters: Parameters,
    data: Data,
    controls: Controls,
    sources: tuple[np.ndarray, ...],
    sensing: Matrix,
    motion: Motion,
    like: Belief,
    pool: Pool,
    room: Spike,
    work: Workspace,
    outputs: tuple[np.ndarray, ...],
) -> tuple[float, int]:
    """The log likelihood, NaN if the trial cannot be finished, and the length of tape that it needs.

    Without a tape, the mixture is reported at each stop.
    """
    metric, heed, restart_rate = read(parameters.metric, 0, like.cov), controls.silence_weight, sources[6][0]
    origin, floor = sensing @ like.mean, NEGLIGIBLE_WEIGHT
    num_fields = len(work.fields) // (1 + 2 * size(origin) + size(origin) ** 2)
    count = reduce(pool, _add(pool, np.intp(0), sources[:3], 1.0, like), floor, work.costs, like)
    place = record(work.tape, np.intp(0), pool, count, 0.0, np.intp(0), np.bool_(False), like)
    moves = spike = stop = opened_at = restarted_at = np.intp(0)
    time = end = restart_time = quiet = overdue = log_likelihood = 0.0
    fires = False

    while stop < len(data.stop_time):
        gain, forcing = parameters.gain[stop], read(parameters.forcing, stop * size(like.mean), like.mean)
        opens = not time < end
        for k in range(count):
            descend(pool, k, k)
            if gain != 0 and (opens or fires):
                seen = view(belief_of(pool, k, like), sensing)
                if opens or is_stale(pool, k, seen):
                    if len(work.period):
                        face(work.fields, num_fields, np.intp(LANES), seen, work.period, pool.scratch)
                    fit_model(pool, k, seen, work.fields, parameters.intervals)
        if opens:
            pace = (restart_rate / RESTART_CHANCE) ** 2
            if gain != 0:
                own = _pace(pool, count, sensing, metric, motion, forcing, gain, controls)
                pace = max(own, parameters.pace[0], pace)
            end, opened_at = time + 1 / math.sqrt(pace), spike

        next_spike = spike_time(data, spike)
        arrival = min(next_spike, data.stop_time[stop], end)
        elapsed, time = arrival - time, arrival
        if elapsed > 0:
            matrix, added = transition(motion, forcing, elapsed)
            for k in range(count):
                belief = carry(belief_of(pool, k, like), matrix, added)
                if gain != 0:
                    pool.rows[k * pool.width + SPARE] = listen(pool, k, belief, sensing, gain * elapsed, heed)
                else:
                    store(pool, k, weight_of(pool, k), belief)
            loss = reweigh(pool, count, heed) if gain != 0 else 0.0
            log_likelihood, overdue, quiet = log_likelihood - loss, overdue + loss, quiet + gain * elapsed * heed

        fires = next_spike <= time
        stops = not fires and data.stop_time[stop] <= time
        closes = not time < end or (fires and spike + 1 - opened_at >= controls.spikes_per_step)
        closes |= stops and parameters.gain[stop + (stop + 1 < len(data.stop_time))] != gain
        if closes and not fires and gain != 0 and pool.slots > 1:
            count = split(pool, count, sensing, quiet, like)
        elders, chance = count, -math.expm1(-restart_rate * (time - restart_time))
        if fires:
            restarts = bool(spike + 1 - restarted_at >= min(controls.spikes_per_step, RESTART_SPAN))
        else:
            restarts = bool(closes and (overdue >= OVERDUE or chance >= RESTART_CHANCE / 2))
        if restarts and chance != 0:
            count = _add(pool, count, sources[3:6], chance, like)
            restart_time, restarted_at, overdue = time, spike + fires, 0.0
            floor = max(NEGLIGIBLE_WEIGHT, REDUNDANT * min(chance, RESTART_CHANCE))
        if fires:
            source, mark = spike_origin(data, spike, origin)
            if source < 0:
                return np.nan, 0
            fields = gather(room, parameters.spike_fields, data.members[source], mark)
            if fields:
                row = newcomers = count
                for k in range(count):
                    if weight_of(pool, k) > 0:
                        row = branch(pool, k, row, room, fields, sensing, work.period, like)
                    newcomers = row if k < elders else newcomers
                log_likelihood += succeed(pool, count, row)
                count, elders = row - count, newcomers - count
            else:
                log_likelihood -= np.inf
            quiet = overdue = 0.0
        if fires or closes:
            count = thin(pool, elders, count, like)
            normalize(pool, count)
            count = reduce(pool, count, floor, work.costs, like)
        end = time if closes else end

        moves += 1
        if not (count and elapsed >= 0 and restart_rate >= 0) or moves > controls.allowance + STEPS_PER_EVENT * (
            spike + stop
        ):
            return np.nan, 0
        if len(work.tape):
            place = record(work.tape, place, pool, count, elapsed, stop, stops, like)
        elif stops:
            report(pool, count, like, stop, outputs)
        spike, stop = spike + fires, stop + stops
    return log_likelihood, place
