"""replay_trajectory_classification's ``SortedSpikesDecoder``: kernel-density fields and a random walk on a grid.

An angle gets a track graph that closes on itself. Mazes are decoded in the plane, since they come with no graph. The
library has no notion of unobserved time, so it decodes each observed stretch by itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from replay_trajectory_classification import (
    Environment,
    RandomWalk,
    SortedSpikesDecoder,
    environments,
    make_track_graph,
)
from replay_trajectory_classification.core import _causal_decode, scaled_likelihood

from .recording import Bins, Floats, Training, from_plane, hold, to_plane
from .search import descend

CELLS = {1: 90, 2: 30}
LADDERS = {
    "smoothing": (0.008, 0.013, 0.02, 0.03, 0.045, 0.07, 0.1),  # its position_std, as a share of the extent
    "dead_time": (0.0, 0.02, 0.06, 0.12, 0.2),
    "diffusion": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
}
LAYERS = 4
LONG_GAP = 2.0
"""After so many unobserved seconds the decoder starts afresh. Through a shorter gap, its walk carries the posterior."""

Model = tuple[SortedSpikesDecoder, float]

# With a track graph, the library writes into an array that pandas 3 makes read-only. So it is handed a copy.
_linearise = environments._calculate_linear_position  # noqa: SLF001
environments._calculate_linear_position = lambda graph, position, segment, *rest: _linearise(  # noqa: SLF001
    graph, position, np.array(segment), *rest
)


def choose(training: Training) -> dict[str, Any]:
    early, late = training.split()
    return descend(lambda **settings: late.loss(decode(fit(early, **settings), late.bins, _quickly)), LADDERS)


def _ring(cell: float) -> Environment:
    """A square whose perimeter is one turn, so that the linear position is the angle."""
    corners, sides = np.pi / 2 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), [(0, 1), (1, 2), (2, 3), (3, 0)]
    return Environment(
        place_bin_size=cell, track_graph=make_track_graph(corners, sides), edge_order=sides, edge_spacing=0
    )


def fit(training: Training, smoothing: float, dead_time: float, diffusion: float) -> Model:
    position, moving = training.target[training.usable], training.moving[training.usable]
    counts = training.bins.without_bursts(dead_time).counts()[training.usable]
    cell = training.extent / CELLS[position.shape[1]]
    decoder = SortedSpikesDecoder(
        _ring(cell) if training.bins.circular else Environment(place_bin_size=cell),
        RandomWalk(movement_var=diffusion * training.step_variance()),
        sorted_spikes_algorithm_params={"position_std": smoothing * training.extent, "block_size": 16},
    )
    # Its fit takes any count for one spike. So a bin's first, second and further spikes go in as bins of their own.
    layers = min(int(counts.max()), LAYERS)
    spikes = np.concatenate([counts > layer for layer in range(layers)])
    decoder.fit(np.tile(position, (layers, 1)), spikes, is_training=np.tile(moving, layers))
    decoder.place_fields_ *= layers
    return decoder, dead_time


def _predict(decoder: SortedSpikesDecoder, counts: Floats, inside: Any) -> Floats:
    posterior = decoder.predict(counts, is_compute_acausal=False).causal_posterior.to_numpy()
    return posterior.reshape(len(counts), -1, order="F")[:, inside]


def _quickly(decoder: SortedSpikesDecoder, counts: Floats, inside: Any) -> Floats:
    """The same posterior with the likelihood as one product of matrices, so that validation can try more settings."""
    rates = np.maximum(decoder.place_fields_.to_numpy()[inside], 1e-15)
    likelihood = scaled_likelihood(counts @ np.log(rates).T - rates.sum(1))
    walk = decoder.state_transition_[np.ix_(inside, inside)]
    return _causal_decode(decoder.initial_conditions_[inside].astype(float), walk, likelihood)[0]


def decode(model: Model, bins: Bins, posterior_of: Callable[..., Floats] = _predict) -> Floats:
    """The mean of the causal posterior."""
    decoder, dead_time = model
    counts, inside = bins.without_bursts(dead_time).counts(), decoder.environment.is_track_interior_.ravel(order="F")
    points = to_plane(decoder.environment.place_bin_centers_[inside], bins.circular)
    uniform, means, belief, last = decoder.initial_conditions_, [], np.zeros(len(inside)), -np.inf
    for start, stop in np.flatnonzero(np.diff(bins.observed, prepend=False, append=False)).reshape(-1, 2):
        if (start - last) * bins.step < LONG_GAP:
            for _ in range(start - last):
                belief = belief @ decoder.state_transition_
            decoder.initial_conditions_ = belief
        posterior = posterior_of(decoder, counts[start:stop], inside)
        decoder.initial_conditions_, belief[inside], last = uniform, posterior[-1], stop - 1
        means.append(posterior @ points)
    return from_plane(hold(np.concatenate(means), bins.observed), bins.circular)
