"""What a GPU needs of the torch engine, as far as it can be shown without one."""

import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_ppadf as ppadf
from pyro_ppadf.engines.batched import rounds
from pyro_ppadf.engines.batched.bank import leaves
from pyro_ppadf.engines.batched.stepper import Stepper
from pyro_ppadf.engines.problem import PROBLEM, Problem
from tests.cases import double, lowered, normal, random_parameters, random_process, reference_case

MIXTURE = {"num_components": 3, "restarts": True, "circle": True}
one_or_many = pytest.mark.parametrize("options", [{}, MIXTURE], ids=["one", "mixture"])
OU = ppadf.ornstein_uhlenbeck(1.0, 1.0)
NEURONS = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(str(function))
        return function(*args, **(kwargs or {}))


def batch_of(trials, sizes=(1, 1), smoothing=False, **options):
    process = random_process(random_parameters(0, *sizes), **options)
    problem, plan = lowered(process, process.simulate([], (1,))[1].expand(trials, -1, -1).clone(), [0.2])
    return problem, plan._replace(controls=plan.controls._replace(smoothing=smoothing))


@one_or_many
@pytest.mark.parametrize("sizes", [(1, 1), (3, 2), (3, 3)])
def test_the_loop_runs_on_the_meta_device_where_no_value_can_be_read(sizes, options, monkeypatch):
    """Every move dispatches the same operations, which are very slow there, so each block is cut to two moves."""
    problem, plan = batch_of(5, sizes, smoothing=sizes == (3, 2), duration=0.1, **options)
    truth, run_block = rounds.solve(problem, plan), rounds.run_block
    monkeypatch.setattr(rounds, "run_block", lambda stepper, move, state, _: run_block(stepper, move, state, 2))
    solution = rounds.solve(Problem(*(part.to("meta") for part in problem)), plan)
    assert solution.means.is_meta
    assert [part.shape for part in solution] == [part.shape for part in truth]


@one_or_many
def test_a_move_dispatches_the_same_operations_for_any_batch_and_none_waits(options):
    recorded = []
    for trials in (2, 64, 1024):
        torch.manual_seed(0)
        stepper = Stepper(*batch_of(trials, (3, 2), smoothing=True, **options))
        state = stepper.start()
        with Recorder() as recorder:
            rounds.run_block(stepper, Stepper.move, state, 3)
        recorded.append(recorder.names)
    assert recorded[0] == recorded[1] == recorded[2]
    assert not [
        name for name in recorded[0] if any(word in name for word in ("_local_scalar", "nonzero", "_check_errors"))
    ]


@pytest.mark.long
@pytest.mark.parametrize("num_components", [1, 2])
def test_the_move_compiles_as_one_graph(monkeypatch, num_components):
    graph = torch.compile(Stepper.move, fullgraph=True, backend="eager")
    monkeypatch.setattr(rounds, "_compiled_move", lambda: graph)
    compiled, spikes, _ = reference_case(
        "gaussian_sparse", engine="torch", compile_step=True, num_components=num_components
    )
    frames, truth = (
        torch._dynamo.utils.counters["stats"]["unique_graphs"],
        reference_case("gaussian_sparse", num_components=num_components)[0],
    )
    torch.testing.assert_close(compiled.log_prob(spikes), truth.log_prob(spikes))
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == frames + 1


def test_a_gradient_keeps_one_block_of_intermediate_values(monkeypatch):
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

    monkeypatch.setattr(rounds, "BLOCK", 8)
    assert saved_bytes(0.375) < 1.5 * saved_bytes(0.125)


def test_short_trials_do_not_wait_for_a_long_one(monkeypatch):
    durations, noise = double([0.1] * 39 + [3.0]), double([[0.5], [1.0]])
    build = [
        ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, noise), NEURONS, durations, engine=name)
        for name in ("torch", "numba")
    ]
    spikes, move, batches = build[0].simulate([])[1][0], Stepper.move, []
    monkeypatch.setattr(Stepper, "move", lambda self, state: batches.append(state.status.numel()) or move(self, state))
    found, truth = (process.filter_path(spikes, [0.05]) for process in build)
    torch.testing.assert_close((found.mean, found.log_likelihood), (truth.mean, truth.log_likelihood))
    assert sum(batches) < 80 * len(batches) / 4


@one_or_many
def test_a_float32_move_stays_in_float32(options):
    problem, plan = batch_of(2, smoothing=True, **options)
    narrow = {name: getattr(problem, name).float() for name, entry in PROBLEM.items() if entry.differentiable}
    stepper = Stepper(problem._replace(**narrow, period=problem.period.float()), plan)
    state, _ = stepper.move(stepper.start())
    assert {part.dtype for part in leaves(state.bank)} == {torch.float32}
    assert {part.dtype for part in state.clock} == {torch.float64}


@pytest.mark.long
def test_float32_holds_at_the_end_of_an_hour():
    def build(dtype, engine):
        start = dist.Normal(torch.zeros(1, dtype=dtype), 1.0).to_event(1)
        cells = ppadf.Neurons(5.0, 0.3, torch.linspace(-2, 2, 8)[:, None])
        return ppadf.PointProcessHMM(start, OU, cells, 3600.0, engine=engine)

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
