import gc

import pyro
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests themselves run side by side
gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """A long test that started last would leave the other cores idle."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)
    gc.freeze()  # what the imports made stays alive, so the collector need not visit it


@pytest.fixture(autouse=True)
def _fresh_state():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
