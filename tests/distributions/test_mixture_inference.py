"""Pyro's samplers recover the dynamics through the mixture's gradient."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import pyro_ppadf as ppadf
from tests.cases import double, normal


def model_of(build):
    def model(spikes):
        pyro.sample("spikes", build(pyro.sample("noise", dist.LogNormal(double(0.0), 1.0))), obs=spikes)

    return model


@pytest.mark.long
def test_nuts_recovers_the_diffusion_of_a_head_direction():
    cells = ppadf.Neurons(25.0, 0.2, torch.arange(12.0).double()[:, None] * math.pi / 6, background=0.2)

    def build(noise):
        return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(0.0, noise), cells, 30.0, period=[2 * math.pi])

    states, spikes = build(1.5).simulate(torch.arange(0, 30, 0.1))
    assert (states.diff(dim=0).abs() > 5).any()  # the head goes round
    mcmc = MCMC(NUTS(model_of(build), max_tree_depth=3), 60, 40, disable_progbar=True)
    mcmc.run(spikes)
    draws = mcmc.get_samples()["noise"]
    assert 0.01 < draws.std() < 0.15
    assert abs(draws.mean() - 1.5) < 3 * draws.std()


@pytest.mark.long
def test_svi_recovers_the_diffusion_on_a_track_whose_cells_have_three_fields():
    cells = ppadf.Neurons(12.0, 0.08, 8 * torch.rand(45, 1).double() - 4, owner=torch.arange(45) % 15, background=0.2)

    def build(noise):
        return ppadf.PointProcessHMM(
            normal(0, 1.6), ppadf.ornstein_uhlenbeck(0.2, noise), cells, 80.0, num_components=4
        )

    spikes, model = build(0.8).simulate([])[1], model_of(build)
    guide = AutoNormal(model, init_loc_fn=init_to_value(values={"noise": double(2.0)}))
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.96, "betas": (0.7, 0.9)}), Trace_ELBO())
    for _ in range(60):
        svi.step(spikes)
    assert float(guide.median()["noise"]) == pytest.approx(0.8, rel=0.12)
