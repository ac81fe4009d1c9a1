"""Models that several test modules share."""

import json
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.engines.lowering import lower

ENGINES = ["torch", "numba"]
REFERENCE = json.loads(Path(__file__).with_name("filter_cases.json").read_text())


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def normal(mean=0.0, variance=1.0):
    """A scalar state's start, in float64."""
    return dist.MultivariateNormal(double(mean)[..., None], double(variance)[..., None, None])


def _component(kind, **arguments):
    values = {name: double(value) for name, value in arguments.items()}
    if kind == "neuron":
        return ppadf.Neurons(**{name: value[None] for name, value in values.items()})
    classes = {
        "gaussian": ppadf.GaussianPopulation,
        "uniform": ppadf.UniformPopulation,
        "interval": ppadf.IntervalPopulation,
    }
    return classes[kind](**values)


def reference_case(name, **options):
    """The process, spikes and times of a case in filter_cases.json."""
    case = REFERENCE[name]
    population = ppadf.MixturePopulation([_component(**part) for part in case["population"]])
    process = ppadf.PointProcessHMM(
        dist.MultivariateNormal(double(case["initial_mean"]), double(case["initial_cov"])),
        ppadf.LinearDynamics(double(case["drift"]), double(case["diffusion"])),
        population,
        case["duration"],
        observation_matrix=double(case["observation_matrix"]),
        **options,
    )
    spikes = double([[time, source, *center] for time, source, center in case["events"]])
    return process, spikes if population.continuous else spikes[:, :2], double(case["times"])


def reference_errors(name, **options):
    """The worst error in the means (in sd), in the sds (relative), and in the log likelihood."""
    process, spikes, times = reference_case(name, **options)
    found, truth = process.filter_path(spikes, times), REFERENCE[name]["adf"]
    sd = double(truth["cov"]).diagonal(dim1=-2, dim2=-1).sqrt()
    return (
        float(((found.mean - double(truth["mean"])) / sd).abs().max()),
        float((found.stddev / sd - 1).abs().max()),
        abs(float(found.log_likelihood) - truth["log_likelihood"]),
    )


def mixture_errors(name, num_components, max_steps):
    """For each bound, the worst errors in means (in sd), sds and log likelihood, against steps of 20 microseconds."""

    def run(max_step):
        process, spikes, times = reference_case(name, num_components=num_components, max_step=max_step)
        return process.filter_path(spikes, times)

    truth = run(2e-5)
    gaps = [
        ((x.mean - truth.mean) / truth.stddev, x.stddev / truth.stddev - 1, x.log_likelihood - truth.log_likelihood)
        for x in map(run, max_steps)
    ]
    return np.array([[float(gap.abs().max()) for gap in row] for row in gaps])


def mixed(weights, means, variance):
    """A mixture of round Gaussians."""
    means = double(means)
    scale = torch.ones_like(means) * double(variance).sqrt()
    return dist.MixtureSameFamily(dist.Categorical(double(weights)), dist.Normal(means, scale).to_event(1))


def lowered(process, spikes, times=()):
    """The problem and the plan that the engines would be given."""
    return lower(process.model, process.model.table(process.population.table()), spikes, double(times), process.options)


def random_parameters(seed, n, m):
    """Unconstrained parameters for :func:`random_process`."""
    generator = torch.Generator().manual_seed(seed)
    shapes = {
        "mean": (n,), "scale": (n, n), "drift": (n, n), "diffusion": (n, n), "offset": (n,), "steering": (n, 1),
        "sensing": (m, n), "log_peak": (6,), "width": (6, m, m), "center": (6, m), "slope": (4, m),
        "log_background": (3,), "spread": (m, m), "log_weights": (4,), "edges": (2,), "log_gain": (2,),
        "control": (2, 1), "log_restart": (), "logits": (3,), "homes": (3, n), "log_home": (3, 1),
        "log_history": (3, 2), "log_delays": (2,), "log_covariates": (3, 6), "drifts": (2, n, n), "log_noises": (2,),
        "log_switch": (3, 3), "log_jumps": (2,), "regime_logits": (3,), "log_regime_gain": (3, 6), "walls": (3, m),
    }  # fmt: skip
    return {name: 0.4 * torch.randn(shape, generator=generator).double() for name, shape in shapes.items()}


def random_process(p, duration=0.6, squeeze=1.0, **options):
    """A model with every kind of population, a gap, a control and a gain.

    With ``restarts`` the state also jumps, with ``split`` it starts as a mixture, and with ``circle`` its first
    coordinate has a period. ``bursts``, ``covariates``, ``regimes`` and ``walls`` add those. ``squeeze`` multiplies
    the duration and the times at which the inputs change, so that a short trial still meets them all.
    """
    m, n = p["sensing"].shape
    drift, sensing = p["drift"] - torch.eye(n), p["sensing"] + torch.eye(m, n)
    homes = mixed(p["logits"].softmax(-1), 3 * p["homes"], 0.3 * p["log_home"].exp())
    if options.pop("restarts", False):
        options |= {"restart_rate": 0.3 * p["log_restart"].exp(), "restart_dist": homes}
    if circle := options.pop("circle", False):
        drift, options["period"] = drift * (torch.arange(n) > 0), [2.5] + [0.0] * (n - 1)
        sensing = sensing * ((torch.arange(n) > 0) | (torch.arange(m) == 0)[:, None])

    def positive(root):
        return root @ root.mT + 0.3 * torch.eye(root.size(-1))

    peak, width, center = 8 * p["log_peak"].exp(), positive(p["width"]), 2 * p["center"]
    history = ppadf.SpikeHistory(0.2 * p["log_history"].exp(), double([0.01, 0.1]) * p["log_delays"].exp())
    components = [
        ppadf.Neurons(
            peak[:4],
            width[:4],
            center[:4],
            background=p["log_background"].exp(),
            owner=[0, 1, 0, 0],
            slope=p["slope"] * options.pop("slope", 1.0),
            history=history if options.pop("bursts", False) else None,
        ),
        ppadf.GaussianPopulation(3 * peak[4], width[4], center[4], positive(p["spread"])),
        ppadf.UniformPopulation(peak[5] / 3**m, width[5]),
    ]
    if m == 1 and not circle:
        components.append(ppadf.IntervalPopulation(peak[5], width[4], p["edges"][0] - 2, p["edges"][1] + 2))
    sources, free = len(components) + 2, torch.arange(n) >= circle
    dynamics = ppadf.LinearDynamics(drift, p["diffusion"], offset=p["offset"], control_matrix=p["steering"])
    if options.pop("regimes", False):
        others = [
            ppadf.LinearDynamics(a * free, 2 * b.exp()) for a, b in zip(p["drifts"], p["log_noises"], strict=True)
        ]
        dynamics = ppadf.SwitchingDynamics(
            [dynamics, *others],
            p["log_switch"].exp() * double([[1, 1, 0], [1, 1, 1], [1, 1, 1]]),
            initial_probs=p["regime_logits"].softmax(-1),
            restart_rate=torch.cat([double([0.0]), p["log_jumps"].exp()]) if "restart_rate" in options else 0.0,
            gain=[1.0, 0.5, 2.0],
            neuron_gain=p["log_regime_gain"][:, :sources].exp(),
        )
    if options.pop("covariates", False):
        options["neuron_gain"] = ([0.0, 0.1 * squeeze, 0.5 * squeeze], p["log_covariates"][:, :sources].exp())
    if options.pop("walls", False):
        options["confinement"] = ppadf.Confinement(0.5, 1.0, 3 * p["walls"], rate=6.0)
    return ppadf.PointProcessHMM(
        homes if options.pop("split", False) else dist.MultivariateNormal(p["mean"], positive(p["scale"])),
        dynamics,
        ppadf.MixturePopulation(components, p["log_weights"][: len(components)].exp()),
        np.multiply(duration, squeeze).tolist(),
        observation_matrix=sensing,
        observed=[[0.0, 0.3 * squeeze], [0.4 * squeeze, 100.0]],
        control=([0.0, 0.25 * squeeze], p["control"]),
        gain=([0.0, 0.45 * squeeze], p["log_gain"].exp()),
        **options,
    )
