"""What a GPU needs of the torch engine, as far as it can be shown without one."""

import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_ppadf as ppadf
from pyro_ppadf.adf import engine
from pyro_ppadf.adf.problem import NUM_PARAMETERS, Options, Problem, lower
from pyro_ppadf.adf.stepper import Stepper
from tests.cases import double, normal, random_parameters, random_process, reference_case

OU = ppadf.ornstein_uhlenbeck(1.0, 1.0)
NEURONS = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(str(function))
        return function(*args, **(kwargs or {}))


def lowered(trials, sizes=(1, 1)):
    process = random_process(random_parameters(0, *sizes))
    model, spikes = process._model, process.simulate([], (1,))[1].expand(trials, -1, -1).clone()
    return lower(model, model.population.table(), model.timeline.stops(double([0.2])), spikes, Options())


@pytest.mark.parametrize("sizes", [(1, 1), (3, 2), (3, 3)])
def test_the_loop_runs_on_the_meta_device_where_no_value_can_be_read(sizes):
    problem, settings = lowered(5, sizes)
    solution = engine.solve(Problem(*(part.to("meta") for part in problem)), settings)
    assert solution.mean.is_meta
    assert solution.mean.shape == engine.solve(problem, settings).mean.shape


def test_a_move_dispatches_the_same_operations_for_any_batch_and_none_waits():
    recorded = []
    for trials in (2, 64, 1024):
        torch.manual_seed(0)
        stepper = Stepper(*lowered(trials, (3, 2)))
        state = stepper.start()
        with Recorder() as recorder:
            engine.run_block(stepper, Stepper.move, state, 3)
        recorded.append(recorder.names)
    assert recorded[0] == recorded[1] == recorded[2]
    assert not [
        name for name in recorded[0] if any(word in name for word in ("_local_scalar", "nonzero", "_check_errors"))
    ]


def test_the_move_compiles_as_one_graph(monkeypatch):
    monkeypatch.setattr(engine, "_compiled_move", lambda: torch.compile(Stepper.move, fullgraph=True, backend="eager"))
    compiled, spikes, _ = reference_case("mixture", engine="torch", compile_step=True)
    frames = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    torch.testing.assert_close(compiled.log_prob(spikes), reference_case("mixture")[0].log_prob(spikes))
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] > frames


def test_a_gradient_keeps_one_block_of_intermediate_values():
    def saved_bytes(duration):
        noise, sizes = double(1.0).requires_grad_(), []
        dynamics = ppadf.ornstein_uhlenbeck(1.0, noise)
        pair = [
            ppadf.PointProcessHMM(normal(), dynamics, NEURONS, duration, engine=name) for name in ("torch", "numba")
        ]
        spikes = pair[0].simulate([], (4,))[1]
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes) or x, lambda x: x):
            value = pair[0].log_prob(spikes).sum()
        truth = torch.autograd.grad(pair[1].log_prob(spikes).sum(), noise, retain_graph=True)
        torch.testing.assert_close(torch.autograd.grad(value, noise), truth)
        return sum(sizes)

    assert saved_bytes(3.0) < 1.5 * saved_bytes(1.0)


def test_short_trials_do_not_wait_for_a_long_one(monkeypatch):
    durations, noise = double([0.1] * 39 + [3.0]), double([[0.5], [1.0]])
    build = [
        ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, noise), NEURONS, durations, engine=name)
        for name in ("torch", "numba")
    ]
    spikes, move, batches = build[0].simulate([])[1][0], Stepper.move, []
    monkeypatch.setattr(Stepper, "move", lambda self, state: batches.append(state.time.numel()) or move(self, state))
    found, truth = (process.filter_path(spikes, [0.05]) for process in build)
    torch.testing.assert_close((found.mean, found.log_likelihood), (truth.mean, truth.log_likelihood))
    assert sum(batches) < 80 * len(batches) / 4


def test_a_float32_move_stays_in_float32():
    problem, settings = lowered(2)
    narrow = [part.float() for part in problem[:NUM_PARAMETERS]]
    stepper = Stepper(Problem(*narrow, *problem[NUM_PARAMETERS:]), settings)
    state, _ = stepper.move(stepper.start())
    assert {part.dtype for part in (*state.belief, *state.rate, state.dose)} == {torch.float32}


def test_float32_holds_at_the_end_of_an_hour():
    def build(dtype, engine):
        start = dist.Normal(torch.zeros(1, dtype=dtype), 1.0).to_event(1)
        return ppadf.PointProcessHMM(start, OU, NEURONS, 3600.0, engine=engine)

    spikes, times = build(torch.float64, "numba").simulate([])[1], torch.arange(10, 3601, 10.0)
    truth = build(torch.float64, "numba").filter_path(spikes, times)
    found = ppadf.filter_in_stretches(build(torch.float32, "torch"), spikes, times, 1024)
    assert found.mean.dtype == torch.float32
    assert ((found.mean - truth.mean) / truth.stddev).abs().max() < 0.01
    assert (found.stddev / truth.stddev - 1).abs().max() < 0.01


@pytest.mark.filterwarnings("error")
def test_stretches_equal_the_sequential_filter():
    inputs = {"observed": [[0.0, 20.0], [22.0, 60.0]], "gain": ([0.0, 31.0], [1.0, 2.0])}
    process = ppadf.PointProcessHMM(normal(), OU, NEURONS, 60.0, **inputs)
    spikes = process.simulate([])[1]
    times = torch.cat([torch.linspace(0, 61, 100).double(), spikes[:, 0]]).sort().values
    found, truth = ppadf.filter_in_stretches(process, spikes, times, 16), process.filter_path(spikes, times)
    torch.testing.assert_close(
        (found.mean, found.covariance, found.log_likelihood),
        (truth.mean, truth.covariance, truth.log_likelihood),
        atol=2e-4,
        rtol=0,
    )


def test_a_filter_that_never_forgets_falls_back_and_says_so():
    process = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), NEURONS, 10.0)
    spikes = process.simulate([])[1]
    with pytest.warns(RuntimeWarning, match="in sequence"):
        found = ppadf.filter_in_stretches(process, spikes, [10.0], 16)
    torch.testing.assert_close(found.mean[0], process.filter(spikes).mean)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("method", ["filter_path", "smooth_path"])
def test_cuda_matches_the_cpu(method):
    cpu, spikes, times = reference_case("mixture")
    start = dist.MultivariateNormal(cpu.initial_dist.mean.cuda(), cpu.initial_dist.covariance_matrix.cuda())
    gpu = ppadf.PointProcessHMM(start, cpu.dynamics, cpu.population, 3.0)
    found = getattr(gpu, method)(spikes, times)
    assert found.mean.is_cuda
    assert gpu.sample((2,)).is_cuda
    torch.testing.assert_close(found.mean.cpu(), getattr(cpu, method)(spikes, times).mean)
