"""pynapple's ``decode_bayes``: Bayes's rule on a window of counts, with no model of the movement.

Its own sliding window is centred, and so sees the future. It is given counts over a trailing window instead, either a
box or a decaying exponential. Its tuning curves are smoothed, around the circle for an angle.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pynapple as nap
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from .recording import Bins, Floats, Mask, Training, from_plane, hold, to_plane
from .search import descend

CELLS = {1: 60, 2: 20}
LADDERS = {
    "window": (0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 1.0, 1.5, 2.5),  # the box's length or the time constant, in seconds
    "smoothing": (0.008, 0.013, 0.02, 0.03, 0.045, 0.07, 0.1),
    "dead_time": (0.0, 0.02, 0.06, 0.12, 0.2),
    "shape": ("exponential", "box"),
    "prior": ("occupancy", "visited"),
    "estimate": ("mean", "mode"),
}
VALIDATED_BINS, BINS_A_CALL = 1000, 50
"""It has no memory, so validation can take evenly spaced bins. A call makes arrays of bins by cells by units."""


@dataclass(frozen=True)
class Model:
    curves: Any
    window: float
    dead_time: float
    shape: str
    estimate: str


def choose(training: Training) -> dict[str, Any]:
    early, late = training.split()
    moving, rows = np.flatnonzero(late.moving), np.zeros_like(late.moving)
    rows[moving[:: -(-len(moving) // VALIDATED_BINS)]] = True
    sparse = Training(late.bins, late.behavior, late.scored, late.usable, rows)
    ladders = LADDERS | ({"dead_time": (0.0,)} if training.bins.spike_time is None else {})
    return descend(lambda **settings: sparse.loss(_decode_rows(fit(early, **settings), late.bins, rows)), ladders)


def fit(training: Training, smoothing: float, dead_time: float, prior: str, **window: Any) -> Model:
    bins, moving, target = training.bins.without_bursts(dead_time), training.moving, training.target
    limits = np.quantile(target[training.usable], [0.0005, 0.9995], axis=0).T
    limits = np.array([[0, 2 * np.pi]]) if bins.circular else limits
    sides, cells = np.diff(limits)[:, 0], CELLS[target.shape[1]]
    counts, features = (nap.TsdFrame(bins.times[moving], part[moving]) for part in (bins.counts(), target))
    shape = np.ceil(cells * sides / sides.max()).astype(int).tolist()
    curves = nap.compute_tuning_curves(counts, features, shape, [tuple(pair) for pair in limits], fs=1 / bins.step)

    def blur(values: Floats, sd: float) -> Floats:
        mode = "wrap" if bins.circular else "constant"
        return gaussian_filter(values, sd, mode=mode, axes=range(-len(shape), 0))

    # A curve holds the mean count of a bin. It is smoothed with the occupancy as weight, and kept above zero.
    occupancy, sd = np.nan_to_num(curves.attrs["occupancy"]).astype(float), smoothing * cells
    mean = ((counts.values.sum(0) + 0.5) / len(counts)).reshape(-1, *[1] * len(shape))
    smooth = (blur(np.nan_to_num(curves.values) * occupancy, sd) + 0.02 * mean) / (blur(occupancy, sd) + 0.02)
    curves = curves.copy(data=(smooth + 0.02 * mean) / bins.step)
    visited = blur(1.0 * (occupancy > 0), 0.6) > 0.1
    curves.attrs["occupancy"] = visited * (blur(occupancy, max(sd, 0.6)) if prior == "occupancy" else 1.0) + 1e-100
    return Model(curves, dead_time=dead_time, **window)


def _trailing(model: Model, values: Floats, step: float) -> Floats:
    if model.shape == "exponential":
        return lfilter([1.0], [1.0, -np.exp(-step / model.window)], values, axis=0)
    total, length = np.cumsum(values, 0, float), max(round(model.window / step), 1)
    total[length:] = total[length:] - total[:-length]
    return total


def _decode_rows(model: Model, bins: Bins, rows: Mask) -> Floats:
    counts = _trailing(model, bins.without_bursts(model.dead_time).counts(), bins.step)[rows]
    # A window that reaches into unobserved time is scaled up to the full length.
    counts *= model.window / (bins.step * _trailing(model, bins.observed, bins.step)[rows, None])
    axes = [model.curves[name].values for name in model.curves.dims[1:]]
    points = to_plane(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)), bins.circular)
    found = []
    for part in np.array_split(counts, max(len(counts) // BINS_A_CALL, 1)):
        # It wants the rows a window apart, so they get a clock of their own.
        data = nap.TsdFrame(model.window * np.arange(len(part)), part, columns=model.curves["unit"].values)
        posterior = nap.decode_bayes(model.curves, data, data.time_support, model.window, uniform_prior=False)[1]
        posterior = posterior.values.reshape(len(part), -1)
        found.append(posterior @ points if model.estimate == "mean" else points[posterior.argmax(1)])
    return from_plane(hold(np.concatenate(found), rows), bins.circular)


def decode(model: Model, bins: Bins) -> Floats:
    return _decode_rows(model, bins, bins.observed)
