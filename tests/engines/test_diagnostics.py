import math

import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.engines.diagnostics import INFLATION, ApproximationWarning, likely_wrong, warn_if_likely_wrong
from tests.cases import double, normal

pytestmark = pytest.mark.filterwarnings("ignore::pyro_ppadf.engines.diagnostics.ApproximationWarning")


def process(decay=0.1):
    return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(decay, 0.5), ppadf.Neurons(20.0, 0.2, 0.0), 1.0)


@pytest.mark.parametrize("count", [1, 5, 32, 33, 1000])
def test_the_limit_is_the_priors_variance_in_closed_form(count):
    decay, times = double([0.1, 2.0])[:, None], torch.linspace(1 / count, 1, count).double()
    kept = (-2 * decay * times).exp()
    limit = INFLATION * (kept + 0.25 / (2 * decay) * (1 - kept))
    covariance = torch.stack([0.99 * limit, 1.15 * limit])[..., None, None]
    assert likely_wrong(process(decay[:, 0]).model, times, covariance).tolist() == [[False, False], [True, True]]


def test_it_marks_the_trial_that_the_exact_filter_refutes():
    times = torch.linspace(0.1, 1, 10).double()
    spikes = double([[[math.inf, 0]] * 16, [[0.02 + k / 16, 0] for k in range(16)]])
    found = ppadf.compare(process(), spikes, times)
    assert ((found.sd_ratio - 1).abs().amax((-2, -1)) > 0.5).tolist() == [True, False]
    assert likely_wrong(process().model, times, found.adf.covariance).tolist() == [True, False]
    with pytest.warns(ApproximationWarning, match="1 of 2 trials"):
        warn_if_likely_wrong(process().model, times, found.adf.covariance)


def test_no_times_give_no_mark():
    assert not likely_wrong(process().model, double([]), torch.zeros(3, 0, 1, 1)).any()
