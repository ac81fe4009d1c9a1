import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf import encoding
from pyro_ppadf.parallel import seeded_map
from tests.cases import double, normal
from tests.encoding.closed_form import static_error, static_uniform


def test_a_batch_of_candidates_matches_the_closed_form():
    peak, width = double([0.5, 2.0, 6.0])[:, None], double([0.2, 1.0])
    found, expected = encoding.evaluate(static_uniform(peak, width), [1.0], 4000), static_error(peak, width)
    rate = peak * (2 * math.pi * width).sqrt()
    for name, truth in (("variance", expected), ("squared_error", expected), ("rate", rate)):
        assert ((getattr(found, name) - truth) / getattr(found, f"{name}_stderr")).abs().max() < 4
    assert found.best == (2, 0) and (found.stddev**2 < found.variance).all()


def test_standard_errors_are_the_spread_of_repeats():
    found = encoding.evaluate(static_uniform(double(2.0).expand(200), double(0.5)), [1.0], 200)
    for name in ("variance", "stddev", "squared_error", "rate"):
        assert getattr(found, name).std() / getattr(found, f"{name}_stderr").mean() == pytest.approx(1, abs=0.2)


def test_the_true_error_exposes_a_filter_that_is_wrong():
    process = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), ppadf.Neurons(10.0, 0.1, 0.0), 1.0)
    found = encoding.evaluate(process, [1.0], 2000)  # by symmetry the mean stays at 0
    assert abs(found.squared_error - 1) < 4 * found.squared_error_stderr and found.variance > 2


def sweep(executor=None):
    process = static_uniform(double([1.0, 2.0]), double(0.5))
    return encoding.evaluate(process, [1.0], 400, seed=3, executor=executor).squared_error


@pytest.fixture
def _small_tasks(monkeypatch):
    monkeypatch.setattr(encoding.evaluation, "_TASK_SIZE", 500)


@pytest.mark.usefixtures("_small_tasks")
def test_threads_give_the_serial_answer():
    with ThreadPoolExecutor(3) as pool:
        assert torch.equal(sweep(pool), sweep())


@pytest.mark.usefixtures("_small_tasks")
def test_dask_gives_the_serial_answer_and_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        workers, killed = set(client.run(os.getpid).values()), tmp_path / "killed"
        assert len(workers) == 2 and os.getpid() not in workers
        assert torch.equal(sweep(client.get_executor()), sweep())

        def draw(item):
            if item == 5 and os.getpid() in workers and not killed.exists():
                killed.touch()
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            time.sleep(0.01)
            return item, torch.rand(()).item()

        found = seeded_map(draw, range(12), executor=client.get_executor())
        assert killed.exists() and found == seeded_map(draw, range(12))


@pytest.mark.parametrize("bad", [{"num_trials": 1}, {"times": []}, {"weights": [1.0, 2.0]}, {"seed": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        encoding.evaluate(static_uniform(double(1.0), double(1.0)), **{"times": [1.0]} | bad)
