"""Each way in which a run can fail names its cause."""

import math

import pyro
import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.engines import filtering
from pyro_ppadf.engines.batched import rounds
from tests.cases import ENGINES, double, normal

SPIKES = double([[0.05, 0]])


def build(engine, start=(0.0, 1.0), decay=1.0, noise=1.0, peak=5.0, precision=1.0, slope=0.0, **options):
    cell = ppadf.Neurons(peak, center=0.0, tuning_precision=precision, slope=slope)
    return ppadf.PointProcessHMM(
        normal(*start), ppadf.ornstein_uhlenbeck(decay, noise), cell, 0.1, engine=engine, **options
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"start": (math.nan, 1.0)}, "initial_dist holds NaN"),
        ({"noise": math.nan}, "dynamics or control holds NaN"),
        ({"peak": math.inf}, "population holds NaN or infinity"),
        ({"peak": -1.0}, "firing rate is negative"),
        ({"precision": -3.0}, "not positive definite"),
        ({"restart_rate": -1.0}, "restart_rate is negative"),
        ({"decay": -1e4, "peak": 1e-3}, "dynamics explode"),
        ({"precision": 0.0, "slope": 100.0}, "expected rate, or the speed of the state, overflowed"),
    ],
)
def test_every_path_names_the_cause(engine, arguments, cause):
    with pyro.validation_enabled(False):
        process = build(engine, **arguments)
        with pytest.warns(RuntimeWarning, match=cause):
            assert process.log_prob(SPIKES).isnan()
        for method in (process.filter_path, process.smooth_path, process.posterior):
            with pytest.raises(ValueError, match=cause):
                method(SPIKES, [0.1])
        with pytest.raises(ValueError, match=cause):
            ppadf.OnlineFilter(process).observe(SPIKES, until=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_running_out_of_steps_says_so(engine, monkeypatch):
    def impatient(*arguments, lower=filtering.lower):
        problem, plan = lower(*arguments)
        return problem, plan._replace(controls=plan.controls._replace(allowance=10.0))

    monkeypatch.setattr(filtering, "lower", impatient)
    # The torch engine counts between rounds, and its first would hold all the thousands of steps that it foresees.
    monkeypatch.setattr(rounds, "_fewest_steps", lambda problem, plan, time: torch.zeros_like(time))
    with pytest.raises(ValueError, match=r"ran out of steps.*max_step"):
        build(engine, noise=1e2, peak=1e3).filter(SPIKES[:0])


def test_a_negative_custom_rate_is_blamed_on_the_spike():
    cell = ppadf.CustomPopulation(lambda z: 1 - 3 * z**2)
    with pytest.raises(ValueError, match=r"at time 0\.05, a spike's expected rate was negative"):
        ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, 1.0), cell, 0.1).filter(SPIKES)


def test_one_failed_trial_is_named_and_spoils_no_other():
    noise = double([1.0, math.nan, 2.0]).requires_grad_()
    with pyro.validation_enabled(False), pytest.warns(RuntimeWarning, match=r"in 1 of 3 trials, first in \[1\]"):
        found = build("numba", noise=noise).log_prob(SPIKES)
    assert found.isnan().tolist() == [False, True, False]
    assert torch.autograd.grad(found[0] + found[2], noise)[0][::2].isfinite().all()
