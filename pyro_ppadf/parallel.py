"""Spreading work over threads or an executor, with results that do not depend on who does it."""

import os
import random
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_turn = threading.RLock()


def seeded_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, seed: int = 0, executor: Executor | None = None
) -> list[Result]:
    """Run a simulation for each item, here or on a cluster, with results that do not depend on where it runs.

    It returns ``[function(item) for item in items]``, and each call has a random stream set by ``seed`` and its place.

    The calls see the caller's default dtype, and leave the caller's generators as they were. The first error
    is raised here, and cancels the calls that have not begun.

    :param executor: a ``concurrent.futures`` executor, such as a ``ProcessPoolExecutor`` or a Dask client's
        ``get_executor()``. Give it processes: torch's generator and Pyro's handlers are shared by a process's
        threads, so those take turns.

    >>> from concurrent.futures import ThreadPoolExecutor
    >>> def count(rate):
    ...     return dist.Poisson(rate).sample().item()
    >>> with ThreadPoolExecutor(2) as pool:
    ...     ppadf.seeded_map(count, [50.0, 500.0], executor=pool) == ppadf.seeded_map(count, [50.0, 500.0])
    True
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError("executor must be a concurrent.futures executor, such as a Dask client's get_executor()")
    root = np.random.SeedSequence(_check_seed(seed))
    listed = list(items)
    calls = [
        partial(_call, function, item, int(stream.generate_state(1)[0]), torch.get_default_dtype())
        for item, stream in zip(listed, root.spawn(len(listed)), strict=True)
    ]
    if executor is None:
        return [call() for call in calls]
    futures = [executor.submit(call) for call in calls]
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators that ``pyro.set_rng_seed`` does, and put them back afterwards."""
    seed = _check_seed(seed)
    with _turn, torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []):
        states = random.getstate(), np.random.get_state()
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def threads(workers: int | None) -> Iterator[None]:
    """Let torch and the kernel use so many threads for a while: by default, one for each core that may be used."""
    if workers is not None and workers not in range(1, 1025):
        raise ValueError(f"workers must be a whole number from 1 to 1024, not {workers}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    before = torch.get_num_threads()
    torch.set_num_threads(int(workers or cores))
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def own_threads(workers: int | None) -> Iterator[int]:
    """The number of :func:`threads`, for a caller that spreads its own work. Meanwhile torch and NumPy use one."""
    with threads(workers):
        count = torch.get_num_threads()
        with threads(1), threadpool_limits(1, "blas"):
            yield count


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], count: int) -> list[Result]:
    """``[work(item) for item in items]`` on up to ``count`` threads, the caller's among them.

    An error or an interrupt stops the items that have not begun. No pool outlives the call, so a fork inherits none.
    """
    found, waiting = dict[int, Result](), iter(range(len(items)))

    def take_turns() -> None:
        try:
            for k in waiting:
                found[k] = work(items[k])
        finally:
            list(waiting)

    if (others := min(count, len(items)) - 1) < 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(others) as pool:
        futures = [pool.submit(take_turns) for _ in range(others)]
        take_turns()
    for future in futures:
        future.result()
    return [found[k] for k in range(len(items))]


def _check_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}")
    return int(seed)


def _call(function: Callable[[Item], Result], item: Item, seed: int, dtype: torch.dtype) -> Result:
    with seeded(seed):
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            return function(item)
        finally:
            torch.set_default_dtype(before)


def _renew_lock() -> None:
    """A forked child inherits the lock, but not the thread that may hold it."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
