import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal, AutoNormalMessenger, init_to_value
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf
from tests.cases import double, normal

UNIFORM = ppadf.UniformPopulation(15.0, 0.3)
NEURONS = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])
TIMES = torch.arange(201).double() / 100


def dynamics():
    return ppadf.ornstein_uhlenbeck(1.0, pyro.sample("noise", dist.LogNormal(double(0.0), 1.0)))


def collapsed(spikes, population=UNIFORM):
    motion = dynamics()
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", ppadf.PointProcessHMM(normal(), motion, population, 2.0), obs=spikes)


def joint(spikes, population=UNIFORM, subsample_size=None, mask=True, tracked=None):
    motion = dynamics()
    with pyro.plate("trials", len(spikes), subsample_size=subsample_size), poutine.mask(mask=mask):
        path = pyro.sample("path", ppadf.DiffusionPath(normal(), motion, TIMES))
        pyro.sample("spikes", ppadf.MarkedPoisson(population, path, TIMES), obs=pyro.subsample(spikes, event_dim=2))
        if tracked is not None:
            pyro.sample("tracked", dist.Normal(path[..., 100, 0], 0.5), obs=tracked)


def process(population=UNIFORM, noise=1.5):
    return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, noise), population, 2.0)


def spikes_on_the_grid(trials):
    spikes = process().simulate([], (trials,))[1]
    spikes[..., 0] = (spikes[..., 0] * 100).round() / 100
    return spikes


def pinned(model):
    return AutoDelta(model, init_loc_fn=init_to_value(values={"noise": double(1.5)}))


@pytest.mark.parametrize("particles", [{}, {"num_particles": 3, "vectorize_particles": True, "max_plate_nesting": 1}])
def test_with_spikes_on_the_grid_the_joint_elbo_equals_the_collapsed_one(particles):
    spikes, trained = spikes_on_the_grid(4), pinned(collapsed)
    truth = Trace_ELBO().loss(collapsed, trained, spikes)
    for guide in (pinned, trained):
        assert Trace_ELBO(**particles).loss(joint, ppadf.AutoADF(joint, guide), spikes) == pytest.approx(
            truth, abs=1e-6
        )


def test_off_the_grid_they_differ_by_the_discretisation_alone():
    spikes = process().simulate([], (4,))[1]
    elbo = Trace_ELBO(num_particles=200, vectorize_particles=True, max_plate_nesting=1)
    gap = elbo.loss(joint, ppadf.AutoADF(joint, pinned), spikes) - Trace_ELBO().loss(
        collapsed, pinned(collapsed), spikes
    )
    count = float(spikes[..., 0].isfinite().sum())
    assert abs(gap) < count * 1.5**2 * 0.01 / 0.3 / 6  # the variance of a bridge, in tuning widths, per spike


def test_subsamples_and_masks_reach_the_guide():
    spikes, prior = spikes_on_the_grid(5), float(dist.LogNormal(0.0, 1.0).log_prob(double(1.5)))
    each, guide = process().log_prob(spikes), ppadf.AutoADF(joint, pinned)
    for _ in range(3):
        model_trace, guide_trace = Trace_ELBO()._get_trace(joint, guide, (spikes,), {"subsample_size": 2})
        rows = (model_trace.nodes["spikes"]["value"][:, None] == spikes).all((-1, -2)).any(0)
        elbo = model_trace.log_prob_sum() - guide_trace.log_prob_sum()
        assert float(elbo.detach()) == pytest.approx(prior + 2.5 * float(each[rows].sum()))
    mask = torch.tensor([True, False, True, True, False])
    assert -Trace_ELBO().loss(joint, guide, spikes, mask=mask) == pytest.approx(prior + float(each[mask].sum()))


def test_a_further_term_on_the_path_leaves_a_valid_bound():
    spikes, tracked = spikes_on_the_grid(2), double([0.5, -1.0])
    at_one = process().smooth_path(spikes, [1.0])
    mean, variance = at_one.mean[:, 0, 0], at_one.covariance[:, 0, 0, 0]
    base = -Trace_ELBO().loss(collapsed, pinned(collapsed), spikes)
    expected = base + float((dist.Normal(mean, 0.5).log_prob(tracked) - variance / 0.5).sum())
    evidence = base + float(dist.Normal(mean, (0.25 + variance).sqrt()).log_prob(tracked).sum())
    elbo = Trace_ELBO(num_particles=1000, vectorize_particles=True, max_plate_nesting=1)
    found = -elbo.loss(joint, ppadf.AutoADF(joint, pinned), spikes, tracked=tracked)
    assert found == pytest.approx(expected, abs=0.2)
    assert found < evidence


def test_svi_recovers_the_noise_and_the_path():
    states, spikes = process(NEURONS).simulate(TIMES, (12,))
    guide = ppadf.AutoADF(joint)
    svi = SVI(joint, guide, ClippedAdam({"lr": 0.1, "lrd": 0.97}), Trace_ELBO())
    for _ in range(80):
        svi.step(spikes, NEURONS)
    assert float(guide.parameter_guide.median()["noise"]) == pytest.approx(1.5, rel=0.2)
    paths = Predictive(guide, num_samples=20)(spikes, NEURONS)["path"].reshape(20, *states.shape)
    assert (paths.mean(0) - states).std() < 0.35 * states.std()


@pytest.mark.parametrize("kind", [AutoNormal, AutoMultivariateNormal, AutoNormalMessenger])
def test_any_autoguide_serves_with_local_variables_and_a_subsample(kind):
    def model(spikes):
        with pyro.plate("trials", 4, subsample_size=2 if kind is AutoNormal else None):
            path = pyro.sample("path", ppadf.DiffusionPath(normal(), dynamics(), TIMES))
            pyro.sample("spikes", ppadf.MarkedPoisson(UNIFORM, path, TIMES), obs=pyro.subsample(spikes, event_dim=2))

    spikes = spikes_on_the_grid(4)
    model_trace, guide_trace = Trace_ELBO()._get_trace(model, ppadf.AutoADF(model, kind), (spikes,), {})
    sites = model_trace.nodes
    found = sites["path"]["log_prob"] + sites["spikes"]["log_prob"] - guide_trace.nodes["path"]["log_prob"]
    truth = process(noise=sites["noise"]["value"]).log_prob(sites["spikes"]["value"])
    torch.testing.assert_close(found, truth * sites["spikes"]["scale"])


@pytest.mark.filterwarnings("ignore:Found non-auxiliary vars")
def test_wrong_pairings_are_refused():
    spikes = spikes_on_the_grid(2)
    with pytest.raises(ValueError, match="no DiffusionPath"):
        ppadf.AutoADF(collapsed)(spikes)
    with pytest.raises(ValueError, match="integrated out"):
        Trace_ELBO().loss(collapsed, ppadf.AutoADF(joint), spikes)

    def transformed():
        path = pyro.sample("path", ppadf.DiffusionPath(normal(), dynamics(), TIMES))
        pyro.sample("spikes", ppadf.MarkedPoisson(UNIFORM, 2 * path, TIMES), obs=spikes[0])

    with pytest.raises(ValueError, match="observation_matrix"):
        ppadf.AutoADF(transformed)()


def test_marked_poisson_has_its_closed_form_and_samples_from_it():
    ramp = ppadf.Neurons(50.0, center=0.0, tuning_precision=0.0, slope=1.0)
    given = ppadf.MarkedPoisson(ramp, TIMES[:, None], TIMES, observed=[[0.0, 1.5]], gain=([0.0, 1.0], [1.0, 2.0]))
    total = 50 * (math.e - 1) + 100 * (math.exp(1.5) - math.e)
    truth = math.log(50) + 0.333 + math.log(100) + 1.25 - total
    assert float(given.log_prob(double([[0.333, 0], [1.25, 0], [math.inf, math.nan]]))) == pytest.approx(
        truth, rel=1e-4
    )
    assert float(given.sample((200,))[..., 0].isfinite().sum() / 200) == pytest.approx(total, rel=0.02)
    with pytest.raises(ValueError, match="times"):
        ppadf.MarkedPoisson(ramp, TIMES[:, None], TIMES, duration=3.0)


def test_sampled_paths_carry_the_uncertainty_of_the_parameters():
    spikes, noises = spikes_on_the_grid(2), double([0.1, 5.0])
    paths = ppadf.sample_paths(collapsed, {"noise": noises.repeat(100)}, [1.0, 1.5], spikes)
    assert paths.shape == (200, 2, 2, 1)
    truth = process(noise=noises[:, None]).smooth_path(spikes, [1.0, 1.5])
    assert float(((paths.reshape(100, 2, 2, 2, 1) - truth.mean) / truth.stddev).std()) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="noise"):
        ppadf.sample_paths(collapsed, {"other": noises}, [1.0], spikes)


def test_arviz_gets_a_log_likelihood_per_trial():
    arviz = pytest.importorskip("arviz")
    spikes, mcmc = spikes_on_the_grid(3), MCMC(NUTS(collapsed, max_tree_depth=2), 30, 10, disable_progbar=True)
    mcmc.run(spikes)
    data = ppadf.to_arviz(collapsed, mcmc, spikes)
    truth = process(noise=mcmc.get_samples()["noise"][:, None]).log_prob(spikes)
    torch.testing.assert_close(double(data.log_likelihood["spikes"].values), truth[None])
    assert data.sample_stats["diverging"].shape == (1, 30)
    assert arviz.loo(data).n_data_points == 3


def test_the_guide_is_a_module_that_a_torch_optimiser_trains():
    spikes = spikes_on_the_grid(4)
    with pyro.settings.context(module_local_params=True):
        guide = ppadf.AutoADF(joint)
        loss = Trace_ELBO()(joint, guide)
        loss(spikes)
        optimiser = torch.optim.Adam(loss.parameters(), 0.05)
        for _ in range(60):
            optimiser.zero_grad()
            loss(spikes).backward()
            optimiser.step()
        assert len(list(guide.parameters())) == 2
        assert float(guide.median()["noise"]) == pytest.approx(1.5, rel=0.25)

        other = ppadf.AutoADF(joint)
        other(spikes)
        other.load_state_dict(guide.state_dict())
        torch.testing.assert_close(other.median(spikes), guide.median())
        assert {part.dtype for part in other.to(torch.float32).parameters()} == {torch.float32}


def test_the_guides_quantiles_are_the_smoothers_at_the_median_parameters():
    spikes, guide = spikes_on_the_grid(3), ppadf.AutoADF(joint)
    found = guide.quantiles([0.1, 0.5], spikes)
    truth = process(noise=guide.median()["noise"]).smooth_path(spikes, TIMES)
    assert found["noise"][0] < found["noise"][1] == guide.median()["noise"]
    torch.testing.assert_close(found["path"], torch.stack([truth.mean - 1.2815516 * truth.stddev, truth.mean]))
    torch.testing.assert_close(guide.median()["path"], truth.mean)
    with pytest.raises(ValueError, match="keep every trial"):
        guide.median(spikes, subsample_size=2)


def test_the_path_and_the_spikes_must_agree_on_the_period():
    def model():
        path = pyro.sample("path", ppadf.DiffusionPath(normal(), ppadf.LinearDynamics(0.0, 1.0), TIMES, period=[6.0]))
        pyro.sample("spikes", ppadf.MarkedPoisson(NEURONS, path, TIMES), obs=double([[0.1, 2]]))

    with pytest.raises(ValueError, match="differ in their period"):
        ppadf.AutoADF(model)()
