"""The peers' side of the benchmarks. It runs in an environment of its own, and prints one line of JSON."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import best_time, timed


def binned(folder, part, step):
    """Counts, positions and which bins move, in the ``part`` range of a recording."""
    from scipy.ndimage import gaussian_filter1d

    recording = json.loads((Path(folder) / "recording.json").read_text())
    spikes, tracked = pd.read_csv(Path(folder) / "spikes.csv"), pd.read_csv(Path(folder) / "behavior.csv").dropna()
    edges = np.arange(*recording[part], step)
    counts = np.stack([np.histogram(unit.time, edges)[0] for _, unit in spikes.groupby("unit")], 1)
    position = np.stack([np.interp(edges[1:], tracked.time, tracked[name]) for name in recording["columns"]], 1)
    speed = np.linalg.norm(np.gradient(gaussian_filter1d(position, 0.25 / step, axis=0), step, axis=0), axis=1)
    return counts, position, speed > 0.05 * np.ptp(position, axis=0).max()


def on_recording(action, method, folder, keep):
    """Call a method of a peer's ``Entry`` in the comparison on the recordings."""
    from comparison.methods import Entry
    from comparison.recording import Recording

    return getattr(Entry(method, Recording(Path(folder)), Path(keep)), action)()


def classifier(folder, events, duration):
    """replay_trajectory_classification's three regimes (Denovellis et al. 2021), at 2 ms and 4 cm."""
    from replay_trajectory_classification import (
        DiagonalDiscrete,
        Environment,
        Identity,
        RandomWalk,
        SortedSpikesClassifier,
        Uniform,
    )

    counts, position, moving = binned(folder, "train", 0.002)
    folder, walk = Path(folder), RandomWalk(movement_var=6.0)
    clock = json.loads((folder / "recording.json").read_text())["train"][0] + 0.002 * np.arange(len(counts))
    moving &= np.searchsorted(pd.read_csv(folder / "running.csv")[["start", "stop"]].to_numpy().ravel(), clock) % 2 == 1
    model = SortedSpikesClassifier(
        Environment(place_bin_size=4.0),
        continuous_transition_types=[[walk, Uniform(), Identity()], [Uniform()] * 3, [walk, Uniform(), Identity()]],
        discrete_transition_type=DiagonalDiscrete(0.98),
        sorted_spikes_algorithm="spiking_likelihood_kde",
        sorted_spikes_algorithm_params={"position_std": 5.0, "use_diffusion": False, "block_size": 64},
    ).fit(position[moving], counts[moving])
    units = np.r_[np.unique(pd.read_csv(folder / "spikes.csv").unit), np.inf]
    spikes, edges = pd.read_csv(events), np.arange(0, float(duration) + 1e-9, 0.002)
    each = [np.histogram2d(own.time % 1, own.unit, [edges, units])[0] for _, own in spikes.groupby(spikes.time // 1)]
    model.predict(each[0])
    found, seconds = [], 0.0
    for own in each:
        result, spent = timed(lambda own=own: model.predict(own))
        found.append(result.acausal_posterior.sum(["x_position", "y_position"]).to_numpy())
        seconds += spent
    walks, jumps = np.array(found)[..., 0], np.array(found)[..., 1]
    scores = {"mean continuous": walks.mean(1), "peak continuous": walks.max(1), "not fragmented": -jumps.mean(1)}
    return {"seconds": seconds / len(each), "scores": {name: score.tolist() for name, score in scores.items()}}


def _regress(tried, counts):
    """Poisson regression, with the features and the ridge that do best on the last 30% of the trials.

    Each of those ``tried`` has the training's features, the new ones, and a ridge.
    """
    from sklearn.linear_model import PoissonRegressor

    def predict(known, seen, asked, ridge):
        known, inputs = (part.reshape(-1, part.shape[-1]) for part in (known, asked))
        model = PoissonRegressor(alpha=ridge, solver="newton-cholesky")
        found = [model.fit(known, unit).predict(inputs) for unit in seen.reshape(len(known), -1).T]
        return np.transpose(found).reshape(*asked.shape[:-1], -1)

    def loss(choice):
        expected = predict(choice[0][:cut], counts[:cut], choice[0][cut:], choice[2])
        return (expected - counts[cut:] * np.log(expected)).sum()

    cut = int(0.7 * len(counts))
    known, new, ridge = min(tried, key=loss)
    return predict(known, counts, new, ridge).tolist()


def _standard(known, new):
    return [(part - known.mean((0, 1))) / (known.std((0, 1)) + 1e-9) for part in (known, new)]


def _read_out(known, new, counts):
    """The counts that a regression expects from latents: on them alone, and on their products too."""
    plain, (row, column) = _standard(known, new), np.triu_indices(known.shape[-1])
    full = [[np.concatenate([z, w * z[..., row] * z[..., column]], -1) for z in plain] for w in (0.1, 0.3, 1.0)]
    return {
        "regression on latents": _regress([(*plain, ridge) for ridge in (1e-3, 1e-2, 0.1)], counts),
        "regression with their products": _regress([(*pair, 0.01) for pair in full], counts),
    }


def readout(path):
    """The same regressions for our latents."""
    data = np.load(path)
    return _read_out(data["known"], data["new"], data["train"][..., data["hidden"]])


def smoothed(path):
    """Poisson regression on the other units' counts, smoothed by the best of four Gaussians."""
    from scipy.ndimage import gaussian_filter1d

    train, test, hidden = (np.load(path)[name] for name in ("train", "test", "hidden"))
    tried = []
    for width in (1.0, 1.5, 2.5, 4.0):
        known, new = (np.sqrt(gaussian_filter1d(part[..., ~hidden], width, axis=1)) for part in (train, test))
        tried += [(*_standard(known, new), ridge) for ridge in (0.02, 0.1, 0.5)]
    return {"regression": _regress(tried, train[..., hidden])}


def gpfa(path, rounds):
    """Elephant's GPFA with 8 latents on the roots of all the counts, read out by Poisson regression."""
    from elephant.gpfa import gpfa_core

    def trials(counts):
        return np.array([(len(each), np.sqrt(each.T)) for each in counts], dtype=[("T", int), ("y", "O")])

    def latents(counts):
        found = gpfa_core.exact_inference_with_ll(trials(counts[..., ~hidden]), seen, get_ll=False)[0]
        return np.stack(found["latent_variable"]).transpose(0, 2, 1)

    train, test, hidden, width = (np.load(path)[name] for name in ("train", "test", "hidden", "width"))
    (fitted, _), seconds = timed(lambda: gpfa_core.fit(trials(train), 8, 1e3 * width, em_max_iters=int(rounds)))
    seen = fitted | {"C": fitted["C"][~hidden], "d": fitted["d"][~hidden], "R": fitted["R"][~hidden][:, ~hidden]}
    return _read_out(latents(train), latents(test), train[..., hidden]) | {"fit": seconds}


def bootstrap(path):
    """The particles library in Figure 3's dense setting: 1,000 particles at 1 ms steps, with their moments."""
    import particles
    from particles.collectors import Moments

    class Model(particles.FeynmanKac):
        def __init__(self, spikes):
            self.T, self.rng = 1000, np.random.default_rng(0)
            self.marks = [spikes[(spikes[:, 0] * 1000) // 1 == t, 2] for t in range(self.T)]

        def M0(self, N):
            return self.rng.standard_normal(N)

        def M(self, t, xp):
            return (1 - 1e-4) * xp + 1e-3**0.5 * self.rng.standard_normal(len(xp))

        def logG(self, t, xp, x):
            log_weight = -((0.25 / 4.25) ** 0.5) * np.exp(-(x**2) / 8.5)
            for mark in self.marks[t]:
                log_weight -= (x - mark) ** 2 / 0.5
            return log_weight

    models = [Model(trial[np.isfinite(trial[:, 0])]) for trial in np.load(path)[:10]]
    seconds = best_time(lambda: [particles.SMC(model, N=1000, collect=[Moments()]).run() for model in models], 2)
    return {"trial": seconds / len(models)}


if __name__ == "__main__":
    peers = {peer.__name__: peer for peer in (on_recording, classifier, readout, smoothed, gpfa, bootstrap)}
    print(json.dumps(peers[sys.argv[1]](*sys.argv[2:])))
