"""dynamax's Gaussian filters, compiled by JAX. The library supplies the filter, and its user the model.

Places and angles get its conditional-moments filter, with Poisson units whose log rates are fitted by regression, and
an Ornstein-Uhlenbeck process or, for an angle, a random walk. Velocities get its Kalman filter, as is usual in cortex.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.generalized_gaussian_ssm import (
    EKFIntegrals,
    GHKFIntegrals,
    ParamsGGSSM,
    conditional_moments_gaussian_filter,
)
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from sklearn.linear_model import PoissonRegressor

from .clock import compiling
from .recording import Bins, Floats, Training
from .search import descend

POISSON_LADDERS = {
    "detail": (0, 1, 2),  # see _features
    "ridge": (1e-6, 1e-5, 1e-4, 1e-3, 1e-2),
    "diffusion": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
    "dead_time": (0.0, 0.02, 0.06, 0.12, 0.2),
    "integrals": ("Gauss-Hermite", "extended"),
}
KALMAN_LADDERS = {
    "ahead": (1, 2, 3, 4, 6),  # the state also holds the behaviour so many bins later, since spikes may lead it
    "shrinkage": (0.01, 0.1, 0.3, 0.6, 1.0),  # of the noise's covariance, towards its diagonal
    "inflation": (0.5, 1.0, 2.0, 4.0, 8.0),  # a factor on that covariance, since the noise is not white
    "power": (0.5, 1.0),  # of the counts
}
VALIDATION_WORK = 6e7
"""The most bins times squared units that validation decodes, where it takes the stretch with the most movement. The
conditional-moments filter solves a system of all the units in every bin, so 120 units get about 80 s."""


@cache
def _compiled(function: Any, shapes: tuple[Any, ...], **static: Any) -> Any:
    with compiling():
        return (
            jax.jit(partial(function, **static)).lower(*(jax.ShapeDtypeStruct(s, "float32") for s in shapes)).compile()
        )


def _run(function: Any, *arrays: Any, **static: Any) -> Floats:
    arrays = tuple(np.asarray(array, np.float32) for array in arrays)
    return np.asarray(_compiled(function, tuple(array.shape for array in arrays), **static)(*arrays))


def _features(x: Any, detail: int, circular: bool, xp: Any = jnp) -> Any:
    """Harmonics of an angle. Of a standardised place, a quadratic, and with more ``detail`` a lattice of bumps too."""
    if circular:
        phases = x * np.arange(1, 2**detail + 1)
        return xp.concatenate([xp.cos(phases), xp.sin(phases)], -1)
    columns = x.shape[-1]
    parts = [x, *(x[..., [i]] * x[..., [j]] for i, j in combinations_with_replacement(range(columns), 2))]
    if detail:
        line = np.linspace(-2, 2, {1: (9, 17), 2: (5, 8)}[columns][detail - 1])
        offsets = (x[..., None, :] - np.array(list(product(line, repeat=columns)))) / (0.7 * (line[1] - line[0]))
        parts.append(xp.exp(-0.5 * (offsets**2).sum(-1)))
    return xp.concatenate(parts, -1)


def _poisson_filter(
    counts: Any, observed: Any, weights: Any, bias: Any, noise: Any, *, detail: int, circular: bool, integrals: str
) -> Any:
    def mean(x: Any, seen: Any) -> Any:  # the cap keeps a rate finite far outside the arena
        return seen * jnp.exp(jnp.minimum(weights @ _features(x, detail, circular) + bias, 2.0))

    def covariance(x: Any, seen: Any) -> Any:
        return jnp.diag(mean(x, seen) + 1e-5)

    decay, unit = 1.0 if circular else jnp.sqrt(1 - noise), jnp.eye(len(noise))
    model = ParamsGGSSM(jnp.zeros(len(noise)), unit, lambda x, _: decay * x, noise * unit, mean, covariance)
    rule = EKFIntegrals() if integrals == "extended" else GHKFIntegrals(5 if len(noise) == 1 else 3)
    return conditional_moments_gaussian_filter(model, rule, counts, observed[:, None]).filtered_means


@dataclass(frozen=True)
class Poisson:
    centre: Floats
    scale: Floats
    active: Any  # the units that fired in training
    arrays: tuple[Floats, Floats, Floats]  # the weights, biases and noise
    dead_time: float
    options: dict[str, Any]

    def decode(self, bins: Bins) -> Floats:
        counts = bins.without_bursts(self.dead_time).counts()[:, self.active]
        means = _run(_poisson_filter, counts, bins.observed, *self.arrays, circular=bins.circular, **self.options)
        return means % (2 * np.pi) if bins.circular else self.centre + self.scale * means


def _fields(training: Training, detail: int, ridge: float, dead_time: float) -> tuple[Any, ...]:
    """Bins are pooled by place, which makes the regression quick and hardly changes it."""
    place, circular = training.target[training.moving], training.bins.circular
    counts = training.bins.without_bursts(dead_time).counts()[training.moving]
    centre, scale = (np.zeros(1), np.ones(1)) if circular else (place.mean(0), place.std(0))
    sites, site, visits = np.unique(
        np.round((place - centre) / scale * 12), axis=0, return_inverse=True, return_counts=True
    )
    features, active = _features(sites / 12, detail, circular, np), counts.any(0)
    regression = partial(PoissonRegressor, alpha=ridge, solver="newton-cholesky", tol=1e-6)
    fits = [regression().fit(features, np.bincount(site, unit) / visits, visits) for unit in counts.T[active]]
    return centre, scale, active, np.array([fit.coef_ for fit in fits]), np.array([fit.intercept_ for fit in fits])


def _poisson(training: Training, fields: Any, detail: int, ridge: float, dead_time: float, **rest: Any) -> Poisson:
    centre, scale, active, weights, bias = fields(detail, ridge, dead_time)
    noise = rest["diffusion"] * training.step_variance() / scale**2
    options = {"detail": detail, "integrals": rest["integrals"]}
    return Poisson(centre, scale, active, (weights, bias, noise), dead_time, options)


def _kalman_filter(readings: Any, dynamics: Any, noise: Any, reading_noise: Any) -> Any:
    unit = jnp.eye(len(dynamics))
    model = make_lgssm_params(jnp.zeros(len(unit)), unit, dynamics, noise, unit, reading_noise)
    return lgssm_filter(model, readings).filtered_means


@dataclass(frozen=True)
class Kalman:
    """The counts are first reduced to their least-squares reading of the state, which loses nothing and saves time."""

    power: float
    mean_counts: Floats
    reader: Floats  # [units, state]
    arrays: tuple[Floats, Floats, Floats]  # the dynamics, their noise, and the reading's noise
    scored: list[int]
    centre: Floats
    scale: Floats

    def decode(self, bins: Bins) -> Floats:
        readings = (bins.counts() ** self.power - self.mean_counts) @ self.reader * bins.observed[:, None]
        return (self.centre + self.scale * _run(_kalman_filter, readings, *self.arrays))[:, self.scored]


def _kalman(training: Training, ahead: int, shrinkage: float, inflation: float, power: float) -> Kalman:
    def regress(inputs: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        weights = np.linalg.lstsq(inputs, outputs)[0]
        return weights.T, np.cov((outputs - inputs @ weights).T)

    usable = training.usable[:-ahead] & training.usable[ahead:]
    state = np.c_[training.behavior[:-ahead], training.target[ahead:]]
    centre, scale = state[usable].mean(0), state[usable].std(0)
    state, counts = (state - centre) / scale, training.bins.counts()[:-ahead][usable] ** power
    pairs = np.flatnonzero(usable[:-1] & usable[1:])
    dynamics, noise = regress(state[pairs], state[pairs + 1])
    tuning, scatter = regress(state[usable], counts - counts.mean(0))
    scatter = inflation * ((1 - shrinkage) * scatter + np.diag(shrinkage * scatter.diagonal() + 1e-3))
    weighted = np.linalg.solve(scatter, tuning)
    reading_noise = np.linalg.inv(tuning.T @ weighted)
    arrays = dynamics, noise + 1e-5 * np.eye(len(noise)), reading_noise
    return Kalman(power, counts.mean(0), weighted @ reading_noise, arrays, training.scored, centre, scale)


def _fitter(training: Training) -> tuple[Any, dict[str, Any]]:
    """A function from settings to a model, and the settings' ladders."""
    if training.bins.spike_time is None:
        return partial(_kalman, training), KALMAN_LADDERS
    return partial(_poisson, training, cache(partial(_fields, training))), POISSON_LADDERS


def choose(training: Training) -> dict[str, Any]:
    early, late = training.split()
    fitter, ladders = _fitter(early)
    length = round(VALIDATION_WORK / late.bins.units**2)
    if ladders is POISSON_LADDERS and length < len(late.moving):
        start = int(np.convolve(late.moving, np.ones(length), "valid").argmax())
        late = late.rows(start, start + length)
    return descend(lambda **settings: late.loss(fitter(**settings).decode(late.bins)), ladders)


def fit(training: Training, **settings: Any) -> Poisson | Kalman:
    return _fitter(training)[0](**settings)


def decode(model: Poisson | Kalman, bins: Bins) -> Floats:
    return model.decode(bins)
