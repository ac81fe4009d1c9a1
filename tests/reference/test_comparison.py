import json

import pytest
import torch
from scipy import stats

import pyro_ppadf as ppadf
from pyro_ppadf.reference.moments import ks_distance
from tests.cases import double, normal, reference_case

pytestmark = pytest.mark.filterwarnings("ignore::pyro_ppadf.engines.diagnostics.ApproximationWarning")


def test_the_distance_is_scipys():
    values = torch.randn(300).double().exp().sort().values
    expected = stats.kstest(values, stats.norm(values.mean(), values.std(correction=0)).cdf).statistic
    assert ks_distance(values, torch.full_like(values, 1 / 300)).item() == pytest.approx(expected)


@pytest.mark.parametrize("count", [None, 1000])
def test_an_exact_filter_is_trusted(count):
    found = ppadf.compare(*reference_case("uniform"), count)
    assert found.grade == "good" and "Trust" in str(found) and ("particles" in found.method) == bool(count)
    assert found.ks_distance.max() < (0.1 if count else 0.005) and found.evidence_gap.abs() < 0.3
    assert json.loads(json.dumps(found.summary(), allow_nan=False))["sd_ratio"]["median"] == pytest.approx(1, abs=0.03)


def test_the_particles_own_error_is_their_true_error():
    process, spikes, _ = reference_case("uniform")  # the filter is exact here, so all the error is the particles'
    found = ppadf.compare(process, spikes, torch.linspace(0.1, 3, 100), 300)
    assert 0.6 < found.mean_error.norm() / found.reference_mean_error.norm() < 1.6


@pytest.mark.parametrize("reference", ["exact", "particles"])
def test_a_posterior_with_two_modes_is_not_trusted(reference):
    process = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), ppadf.Neurons(30.0, 0.2, 0.0), 1.0)
    found = ppadf.compare(process, double([]).reshape(0, 2), [0.5, 1.0], reference=reference)
    assert found.grade == "poor" and found.sd_ratio.min() > 2 and "far from Gaussian" in found.verdict


def test_too_few_particles_do_not_convict_the_filter():
    assert ppadf.compare(*reference_case("uniform"), 8).grade == "unsure"


def test_a_grid_that_cuts_off_the_posterior_gives_no_verdict():
    process = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), ppadf.Neurons(0.1, 1.0, 0.0), 1.0)
    found = ppadf.compare(process, double([]).reshape(0, 2), [1.0], bounds=[-1, 1])
    assert found.grade == "unsure" and "widen bounds" in found.verdict


@pytest.mark.parametrize("bad", [{"reference": "x"}, {"num_runs": 1}, {"num_particles": -5}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ppadf.compare(*reference_case("uniform"), **bad)
