import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from pyro_ppadf.parallel import seeded_map


def draw(item):
    first = float(torch.rand(()))
    time.sleep(0.005)  # lets another thread at the generator, if it can get there
    return item, first, float(torch.rand(())), np.random.rand(), random.random()


def test_streams_differ_by_place_and_seed_but_not_by_length():
    found = seeded_map(draw, [0, 0, 0])
    assert len(set(found + seeded_map(draw, [0, 0, 0], seed=1))) == 6
    assert seeded_map(draw, [0, 0]) == found[:2]


def test_the_callers_generators_are_untouched():
    states = torch.get_rng_state(), np.random.get_state()[1], random.getstate()
    seeded_map(draw, range(2))
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all() and states[2] == random.getstate()


@pytest.mark.parametrize("workers", [1, 3])
def test_threads_give_the_serial_answer(workers):
    with ThreadPoolExecutor(workers) as pool:
        assert seeded_map(draw, range(8), seed=5, executor=pool) == seeded_map(draw, range(8), seed=5)


def test_an_error_reaches_the_caller():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        seeded_map(lambda item: 1 / item, [1, 0, 2], executor=pool)


@pytest.mark.parametrize("bad", [{"seed": -1}, {"seed": 0.5}, {"executor": 4}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        seeded_map(draw, [0], **bad)
