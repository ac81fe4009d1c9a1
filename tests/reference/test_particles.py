import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SMCFilter

import pyro_ppadf as ppadf
from pyro_ppadf.reference import ADFGuide, BootstrapGuide, SMCModel
from tests.cases import double, normal, random_parameters, random_process, reference_case
from tests.reference.exact import SCALAR, exact_errors

both = pytest.mark.parametrize("proposal", ["bootstrap", "adf"])
SILENCE = double([]).reshape(0, 2)


def agree(found, truth, tolerance=0.1):
    assert ((found.mean - truth.mean) / truth.stddev).abs().max() < tolerance
    assert (found.stddev / truth.stddev - 1).abs().max() < tolerance
    assert (found.log_likelihood - truth.log_likelihood).abs().max() < 1.5 * tolerance


def uniform(peak=10.0, width=0.2):
    """The closed-form filter is exact for it."""
    return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(0.5, 1.0), ppadf.UniformPopulation(peak, width), 1)


@both
@pytest.mark.parametrize("name", SCALAR)
def test_matches_the_stored_answers(name, proposal):
    mean, sd, evidence = exact_errors(name, ppadf.particle_filter(*reference_case(name), 2000, proposal))
    assert mean.square().mean().sqrt() < 0.1 and sd.abs().max() < 0.1 and evidence.abs() < 0.6


@both
def test_the_error_falls_as_particles_grow(proposal):
    process, times = uniform(), torch.linspace(0.1, 1, 10).double()
    _, spikes = process.simulate(times, (6,))
    truth = process.filter_path(spikes, times)
    few, many = (ppadf.particle_filter(process, spikes, times, count, proposal) for count in (100, 6400))
    for name in ("mean", "stddev", "log_likelihood"):
        errors = [(getattr(found, name) - getattr(truth, name)).norm() for found in (few, many)]
        assert errors[1] < errors[0] / 3


@both
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2)])
def test_every_population_with_gaps_control_and_gain_matches_the_grid(n, m, proposal):
    process, times = random_process(random_parameters(0, n, m)), [0.0, 0.2, 0.35, 0.35, 0.6, 0.8]
    _, spikes = process.simulate(times)
    agree(ppadf.particle_filter(process, spikes, times, 6000, proposal), ppadf.exact_filter(process, spikes, times))


@both
def test_singular_noise_and_a_hidden_velocity(proposal):
    start = dist.Normal(double([0.0, 0.0]), 1.0).to_event(1)
    population, dynamics = ppadf.UniformPopulation(5.0, 0.3), ppadf.position_velocity(0.5, 2.0)
    process = ppadf.PointProcessHMM(start, dynamics, population, 1.0, observation_matrix=[[1.0, 0.0]])
    _, spikes = process.simulate([1.0])
    agree(ppadf.particle_filter(process, spikes, [0.5, 1], 8000, proposal), process.filter_path(spikes, [0.5, 1]))


@both
def test_nonlinear_dynamics_and_a_batch_of_custom_tuning_in_float32(proposal):
    dynamics = ppadf.NonlinearDynamics(lambda x: x - x**3, lambda x: (0.8 + 0.2 * x.sin())[..., None], step=0.01)
    peak = torch.tensor([[4.0], [12.0]])
    population = ppadf.CustomPopulation(lambda z: peak * torch.sigmoid(z * torch.tensor([3.0, -3.0])))
    process = ppadf.PointProcessHMM(dist.Normal(torch.zeros(1), 0.7).to_event(1), dynamics, population, 0.6)
    _, spikes = process.simulate([0.6])
    found = ppadf.particle_filter(process, spikes, [0.3, 0.6], 4000, proposal)
    agree(found, ppadf.exact_filter(process, spikes, [0.3, 0.6], bounds=[-4, 4], cells=100))
    assert found.mean.shape == (2, 2, 1) and found.mean.dtype == torch.float32


def test_modules_in_single_precision_serve_as_tuning_and_drift(monkeypatch):
    monkeypatch.setattr("pyro_ppadf.reference.grid.SURVEYED", 17)  # each reading is slow on the torch engine
    population = ppadf.CustomPopulation(torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Softplus()))
    dynamics = ppadf.NonlinearDynamics(torch.nn.Linear(1, 1), 0.5, step=0.05)
    process = ppadf.PointProcessHMM(dist.Normal(torch.zeros(1), 1.0).to_event(1), dynamics, population, 0.5)
    spikes = double([[0.2, 1]])
    agree(ppadf.particle_filter(process, spikes, [0.5], 4000, "adf"), ppadf.exact_filter(process, spikes, [0.5]))


def two_places():
    return dist.MixtureSameFamily(dist.Categorical(double([0.3, 0.7])), normal([-2.0, 3.0], [0.2, 0.5]))


def test_restarts_follow_their_closed_form():
    static, mute = ppadf.LinearDynamics(0.0, 0.0), ppadf.Neurons(0.0, 1.0, 0.0)
    process = ppadf.PointProcessHMM(two_places(), static, mute, 1.0, restart_rate=0.7, restart_dist=normal(-1.0, 0.3))
    expected = math.exp(-0.7) * 1.5 - (1 - math.exp(-0.7))
    assert ppadf.exact_filter(process, SILENCE, [1.0]).mean.item() == pytest.approx(expected, abs=1e-4)
    assert ppadf.particle_filter(process, SILENCE, [1.0], 20000).mean.item() == pytest.approx(expected, abs=0.05)


@both
def test_restarts_under_spikes_match_the_grid(proposal):
    population = ppadf.Neurons(6.0, 0.5, double([[-2.0], [0.0], [3.0]]), background=0.5)
    process = ppadf.PointProcessHMM(two_places(), ppadf.ornstein_uhlenbeck(0.2, 1.0), population, 1.0, restart_rate=1.0)
    spikes, times = double([[0.1, 2], [0.2, 2], [0.6, 0], [0.7, 0], [0.9, 1]]), [0.3, 0.65, 1.0]
    agree(ppadf.particle_filter(process, spikes, times, 8000, proposal), ppadf.exact_filter(process, spikes, times))


@both
def test_crossing_the_seam_of_a_circle_is_like_moving_on_a_line(proposal):
    def process(centers, **options):
        dynamics = ppadf.LinearDynamics(0.0, 0.3, offset=1.0)
        return ppadf.PointProcessHMM(normal(-0.4, 0.1), dynamics, ppadf.Neurons(8.0, 0.1, centers), 1.0, **options)

    centers, spikes, times = double([[-0.5], [0.1], [0.6]]), double([[0.1, 0], [0.4, 1], [0.9, 2]]), [0.1, 0.7, 1.0]
    line, circle = ppadf.exact_filter(process(centers), spikes, times), process(centers % 6, period=6.0)
    truth = ppadf.PathEstimate(line.times, line.mean % 6, line.covariance, line.log_likelihood)
    agree(ppadf.exact_filter(circle, spikes, times), truth, 0.005)
    agree(ppadf.particle_filter(circle, spikes, times, 4000, proposal), truth)
    assert ppadf.compare(circle, spikes, torch.linspace(0, 1, 50)).grade == "good"


@pytest.mark.parametrize("threshold", [0.01, 1.0])
def test_the_evidence_survives_pyros_rescaling_and_resampling(threshold):
    """This pins ``SMCFilter._update_weights`` and ``SMCState._log_weights``, which are private."""
    process = uniform()
    spikes = double([[0.2, 0, 0.5], [0.4, 0, 0.1], [0.9, 0, 1.5]])
    for proposal in ("bootstrap", "adf"):
        found = ppadf.particle_filter(process, spikes, [1.0], 20000, proposal, ess_threshold=threshold)
        assert found.log_likelihood.item() == pytest.approx(process.log_prob(spikes).item(), abs=0.06)


def test_trials_do_not_share_weights():
    process = uniform()
    _, spikes = process.simulate([1.0], (20,))
    gap = ppadf.particle_filter(process, spikes, [1.0]).log_likelihood - process.log_prob(spikes)
    assert gap.sum().abs() < 2
    with pytest.raises(ValueError, match="one set of weights"):
        SMCModel(process, spikes, [1.0])


def test_kept_particles_are_those_of_their_own_time():
    process, times = uniform(), [0.2, 0.5, 1.0]
    found = ppadf.particle_filter(process, process.simulate(times)[1], times, 300, keep_particles=True)
    weights = found.log_weights.exp()
    torch.testing.assert_close((weights[..., None] * found.particles).sum(-2), found.mean)
    torch.testing.assert_close(1 / weights.square().sum(-1), found.ess)


def test_collapse_is_reported_though_pyro_does_not_fail():
    with pytest.warns(RuntimeWarning, match="collapsed"):
        found = ppadf.particle_filter(uniform(width=1e-3), double([[0.5, 0, 6.0]]), [1.0], 200)
    assert found.min_ess < 1.5


def test_a_threshold_of_one_resamples_at_every_step():
    spikes = double([[0.5, 0, 0.3]])
    always, never = (ppadf.particle_filter(uniform(), spikes, [0.5], 500, ess_threshold=share) for share in (1.0, 0.01))
    assert always.ess.item() == pytest.approx(500) and never.ess.item() < 400


def test_the_adf_proposal_steadies_the_evidence_under_narrow_tuning():
    spikes = double([[0.3, 0, 0.2], [0.6, 0, -0.3], [0.9, 0, 0.4]]).expand(25, -1, -1)
    plain, guided = (
        ppadf.particle_filter(uniform(40.0, 1e-3), spikes, [1], 400, name) for name in ("bootstrap", "adf")
    )
    assert plain.log_likelihood.var() > 5 * guided.log_likelihood.var()


@pytest.mark.parametrize("make_guide", [lambda _: BootstrapGuide(), ADFGuide])
def test_the_model_and_guides_run_in_a_plain_smcfilter(make_guide):
    process, times = uniform(), [0.5, 1.0]
    _, spikes = process.simulate(times)
    model, truth = SMCModel(process, spikes, times), process.filter_path(spikes, times)
    smc, means = SMCFilter(model, make_guide(model), num_particles=4000, max_plate_nesting=0), []
    smc.init()
    for k in range(len(model.times)):
        smc.step(k)
        means.append(smc.get_empirical()["state"].mean)
    assert ((torch.stack(means)[model.requested] - truth.mean) / truth.stddev).abs().max() < 0.1


def test_the_seed_fixes_the_result():
    found = []
    for seed in (1, 1, 2):
        pyro.set_rng_seed(seed)
        found.append(ppadf.particle_filter(uniform(), double([[0.5, 0, 0.3]]), [1.0], 50).mean.item())
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    "bad",
    [
        {"num_particles": 0},
        {"num_particles": 10**9},
        {"proposal": "x"},
        {"step": 0},
        {"step": 1e-9},
        {"ess_threshold": 2},
        {"times": []},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ppadf.particle_filter(uniform(), double([[0.5, 0, 0.3]]), **{"times": [1.0]} | bad)


def test_an_impossible_spike_is_explained():
    process = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 1.0), ppadf.Neurons(0.0, 1.0, 0.0), 1.0)
    with pytest.raises(ValueError, match="no particle can explain"):
        ppadf.particle_filter(process, double([[0.5, 0]]), [1.0], 50, "adf")
