"""The experiment behind ``ppadf demo``: a model whose truth is known, and how near inference comes to it."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.estimate import PathEstimate
from ..model.dynamics import ornstein_uhlenbeck
from ..model.sensors import Neurons
from ..ops.arguments import TensorLike

TRUTH = {"decay": 1.0, "noise": 1.5}
CENTERS = torch.linspace(-3, 3, 13, dtype=torch.float64)[:, None]
DURATION, NUM_TRIALS, NUM_DRAWS = 8.0, 6, 200
TIMES = torch.linspace(0, DURATION, 401, dtype=torch.float64)


def process(decay: TensorLike, noise: TensorLike) -> PointProcessHMM:
    """A wandering scalar state, seen by a row of neurons."""
    initial = dist.Normal(torch.zeros(1, dtype=torch.float64), 1.0).to_event(1)
    return PointProcessHMM(initial, ornstein_uhlenbeck(decay, noise), Neurons(12.0, 0.2, CENTERS), DURATION)


def model(spikes: Tensor) -> None:
    """The same with unknown dynamics."""
    decay = pyro.sample("decay", dist.LogNormal(0.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", process(decay, noise), obs=spikes)


def simulate() -> tuple[Tensor, Tensor]:
    """The true states and their spikes."""
    return process(**TRUTH).simulate(TIMES, (NUM_TRIALS,))


def infer(spikes: Tensor) -> dict[str, Tensor]:
    """Draws of the dynamics, given the spikes."""
    kernel = NUTS(model, init_strategy=init_to_median, max_tree_depth=5, max_plate_nesting=1)
    mcmc = MCMC(kernel, num_samples=NUM_DRAWS, warmup_steps=NUM_DRAWS // 2)
    mcmc.run(spikes)
    return dict(mcmc.get_samples())


def describe_draws(draws: dict[str, Tensor]) -> str:
    """A table of the truth beside the estimate."""
    lines = [f"{'':8}{'truth':>7}{'estimate':>10}{'95% interval':>16}{'r_hat':>8}"]
    r_hats = {name: float(split_gelman_rubin(values[None])) for name, values in draws.items()}
    for name, values in draws.items():
        low, middle, high = values.quantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
        lines.append(f"  {name:6}{TRUTH[name]:7.2f}{middle:10.2f}{f'{low:.2f} to {high:.2f}':>16}{r_hats[name]:8.2f}")
    if not max(r_hats.values()) < 1.05:
        lines.append("The sampler has not converged: r_hat is above 1.05. Try another --seed.")
    return "\n".join(lines)


def describe_path(estimate: PathEstimate, states: Tensor) -> str:
    """The decoding error, beside what the filter claimed."""
    error = estimate.mean - states
    covered = (error.abs() <= 1.96 * estimate.stddev).double().mean()
    return (
        f"Decoded with an RMS error of {error.square().mean().sqrt():.3f}, for a state of sd {states.std():.2f}.\n"
        f"The filter expected {estimate.covariance.mean().sqrt():.3f}, and its 95% band held the truth "
        f"{covered:.0%} of the time."
    )
