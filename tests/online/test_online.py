import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_ppadf as ppadf
from tests.cases import double, normal, random_parameters, random_process

NEURONS = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])


def plain(duration=2.0, **options):
    return ppadf.PointProcessHMM(
        normal(), ppadf.ornstein_uhlenbeck(1, 1, control_matrix=1), NEURONS, duration, **options
    )


def snapshot(online):
    return online.time, online.mean, online.covariance, online.log_likelihood


def assert_equals_batch(online, process, spikes):
    final = process.filter(spikes)
    truth = float(process.duration), final.mean, final.covariance_matrix, float(process.log_prob(spikes))
    torch.testing.assert_close(snapshot(online), truth, atol=1e-9, rtol=0)


def feed(process, spikes, cuts):
    online = ppadf.OnlineFilter(process)
    for cut in [*sorted(cuts), float(process.duration)]:
        online.observe(spikes[spikes[:, 0] <= cut], until=cut)
        spikes = spikes[spikes[:, 0] > cut]
    return online


@given(
    st.integers(0, 10**6),
    st.lists(st.floats(0, 0.6) | st.sampled_from([0.25, 0.3, 0.4]), max_size=30),
    st.sampled_from([{}, {"max_step": 0.03}, {"spikes_per_step": 4}]),
    st.sampled_from([(1, 1), (3, 2)]),
)
def test_any_chunks_give_the_batch_filter(seed, cuts, options, sizes):
    torch.manual_seed(seed)
    process = random_process(random_parameters(seed, *sizes), **options)
    spikes = process.simulate([])[1]
    assert_equals_batch(feed(process, spikes, cuts + spikes[::3, 0].tolist()), process, spikes)


@given(
    st.integers(0, 10**6),
    st.lists(st.floats(0, 0.6) | st.sampled_from([0.25, 0.3, 0.4]), max_size=30),
    st.fixed_dictionaries(
        {"num_components": st.integers(1, 4), "spikes_per_step": st.sampled_from([1, 4])},
        optional=dict.fromkeys(
            ["restarts", "circle", "split", "bursts", "covariates", "regimes", "walls"], st.just(True)
        ),
    ),
)
def test_any_chunks_give_the_batch_mixture_at_every_cut(seed, cuts, options):
    torch.manual_seed(seed)
    process = random_process(random_parameters(seed, 2, 2), **options)
    spikes, online = process.simulate([])[1], ppadf.OnlineFilter(process)
    cuts = sorted(cuts + spikes[::3, 0].tolist())
    truth, last = process.filter_path(spikes, cuts), -1.0
    for k, cut in enumerate(cuts):
        online.observe(spikes[(last < spikes[:, 0]) & (spikes[:, 0] <= cut)], until=(last := cut))
        torch.testing.assert_close(online.components, type(truth.components)(*(x[k] for x in truth.components)))
    online.observe(spikes[last < spikes[:, 0]], until=0.6)
    assert_equals_batch(online, process, spikes)


def test_a_copy_runs_on_by_itself():
    online = ppadf.OnlineFilter(plain(num_components=2))
    online.observe([0.2, 3], until=0.5)
    twin = copy.deepcopy(online)
    online.observe([0.6, 7])
    del online
    twin.advance(2.0)
    assert_equals_batch(twin, plain(num_components=2), double([[0.2, 3]]))


EVERYTHING = {"num_components": 2} | dict.fromkeys(["restarts", "bursts", "covariates", "regimes", "walls"], True)


@pytest.mark.parametrize("options", [{"spikes_per_step": 2}, EVERYTHING], ids=["spanning", "everything"])
def test_the_engines_resume_each_others_states(options, tmp_path):
    both = [random_process(random_parameters(0, 1, 1), engine=engine, **options) for engine in ("numba", "torch")]
    spikes, last = both[0].simulate([])[1], -1.0
    ppadf.OnlineFilter(both[1]).save(tmp_path / "state")
    for k, cut in enumerate([0.07, 0.12, 0.3, 0.33, 0.55, 0.6]):
        online = ppadf.OnlineFilter.load(tmp_path / "state", both[k % 2])
        online.observe(spikes[(last < spikes[:, 0]) & (spikes[:, 0] <= cut)], until=(last := cut))
        online.save(tmp_path / "state")
    assert_equals_batch(online, both[0], spikes)
    truth = both[0].filter_path(spikes, [0.6]).regime_probs
    torch.testing.assert_close(online.regime_probs, None if truth is None else truth[0])


def test_a_neuron_gain_may_be_set_as_it_becomes_known():
    values = torch.rand(2, 8, dtype=torch.float64) + 0.5
    process, online = (
        plain(neuron_gain=([0.0, 1.0], values)),
        ppadf.OnlineFilter(plain(neuron_gain=([0.0], values[:1]))),
    )
    spikes = process.simulate([])[1]
    online.observe(spikes[spikes[:, 0] < 1], until=1.0)
    online.set_inputs(neuron_gain=values[1])
    online.observe(spikes[spikes[:, 0] >= 1], until=2.0)
    assert_equals_batch(online, process, spikes)


def test_tied_spikes_may_arrive_one_by_one_and_memory_stays_constant():
    process = plain(30.0)
    spikes, online = process.simulate([])[1], ppadf.OnlineFilter(process)
    spikes[:, 0] = (spikes[:, 0] * 50).floor() / 50
    for row in spikes:
        online.observe(row)
        assert sum(part.size for part in online._running.state.carried) < 30
    online.advance(30.0)
    assert_equals_batch(online, process, spikes)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda online: online.observe([0.4, 1]), "cannot go back"),
        (lambda online: online.observe([[0.6, 1], [0.4, 1]]), "cannot go back"),
        (lambda online: online.observe([[0.7, 1], [0.6, 1]]), "sorted"),
        (lambda online: online.observe([[0.6, 1], [0.7, 8]]), "source"),
        (lambda online: online.observe([0.6, 1, 0.0]), "shape"),
        (lambda online: online.observe([0.6, 1], until=0.55), "until"),
        (lambda online: online.advance(0.4), "present"),
        (lambda online: online.advance(math.nan), "present"),
        (lambda online: online.set_inputs(gain=2.0, control=[1.0, 2.0]), "control"),
        (lambda online: online.set_inputs(gain=-1.0), "gain"),
        (lambda online: online.set_inputs(neuron_gain=[1.0] * 8), "give the process one"),
    ],
)
def test_a_refused_update_leaves_the_filter_unharmed(call, cause):
    online = ppadf.OnlineFilter(plain())
    online.observe([0.2, 3], until=0.5)
    with pytest.raises(ValueError, match=cause):
        call(online)
    online.advance(2.0)
    assert_equals_batch(online, plain(), double([[0.2, 3]]))


def test_a_saved_state_resumes(tmp_path):
    process = plain(spikes_per_step=3)
    spikes, online = process.simulate([])[1], ppadf.OnlineFilter(process)
    online.observe(spikes[:20])
    online.save(tmp_path / "state")
    resumed = ppadf.OnlineFilter.load(tmp_path / "state", process)
    resumed.observe(spikes[20:], until=2.0)
    assert_equals_batch(resumed, process, spikes)
    with pytest.raises(ValueError, match="other sizes"):
        ppadf.OnlineFilter.load(tmp_path / "state", random_process(random_parameters(0, 1, 1)))
    (tmp_path / "cut").write_bytes((tmp_path / "state").read_bytes()[:-40])
    with pytest.raises(ValueError, match="not a whole state"):
        ppadf.OnlineFilter.load(tmp_path / "cut", process)


def test_format_version_1_opens_and_a_newer_one_is_refused(tmp_path):
    belief = {"time": 0.0, "mean": [0.0], "cov": [[1.0]], "log_likelihood": 0.0}
    version_1 = belief | {f"settled_{name}": value for name, value in belief.items()}
    version_1 |= {"pending": np.zeros((0, 2)), "gain": 2.0, "forcing": [math.nan], "format": "pyro_ppadf.OnlineFilter"}
    for version in (1, 3):
        np.savez(tmp_path / f"{version}.npz", version=version, **version_1)
    online = ppadf.OnlineFilter.load(tmp_path / "1.npz", plain())
    online.observe([0.2, 3], until=2.0)
    assert_equals_batch(online, plain(gain=([0.0], [2.0])), double([[0.2, 3]]))
    with pytest.raises(ValueError, match="upgrade"):
        ppadf.OnlineFilter.load(tmp_path / "3.npz", plain())


def test_a_closed_loop_steers_and_replays_as_a_batch():
    run = ppadf.simulate_closed_loop(plain(6.0), lambda t, belief: (8 * (1 - belief.mean), 1 + (t > 3)), step=0.05)
    assert float(run.states[20:].mean()) == pytest.approx(8 / 9, abs=0.25)
    assert float(((run.states - run.mean)[:, 0] / run.covariance[:, 0, 0].sqrt()).std()) == pytest.approx(1, abs=0.3)
    assert (run.spikes[:, 0] > 3).sum() > 1.5 * (run.spikes[:, 0] < 3).sum()
    replay = plain(6.0, control=(run.times[:-1], run.control), gain=(run.times[:-1], run.gain))
    torch.testing.assert_close(replay.filter_path(run.spikes, run.times).mean, run.mean, atol=1e-9, rtol=0)
