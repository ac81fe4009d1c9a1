"""The kernels that the tests and the manual use. `python -m tests.kernels` compiles them, on all cores.

Otherwise processes that run side by side each compile the same one, for about half a minute. `.ci/run` fails if
a kernel that is not listed here gets compiled. Where a new test's size is incidental, give it one of these.
"""

import gc
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.engines.compiled import smoother
from pyro_ppadf.engines.compiled.compile import filter_kernel

VALUE, GRADIENT = (False,), (False, True)
EVERY_KIND = {False: GRADIENT, True: GRADIENT}

FILTERS = {  # the size of the state and the size sensed; then what is needed of one Gaussian and of a mixture
    (2, 2): EVERY_KIND,
    (2, 1): EVERY_KIND,
    (1, 1): EVERY_KIND,
    (4, 2): {True: GRADIENT},  # a decoder of place and velocity in a plane
    (7, 3): {False: GRADIENT},  # matrices on the heap, and an inverse that pivots
    (3, 2): {False: VALUE, True: VALUE},  # the reference cases with a hidden velocity
    (4, 4): {True: VALUE},  # a decoder in a plane, whose cells heed the direction
}


def filters(n, m):
    """Kernels of one size share routines, so one process compiles them all."""
    for mixture, adjoints in FILTERS[n, m].items():
        for adjoint in adjoints:
            filter_kernel(n, m, mixture, adjoint=adjoint)


def smoothers():
    for n in (1, 2, 3, 4):
        smoother._kernel(n)


def log_linear():
    slopes, start = torch.ones(1, 4, requires_grad=True), dist.Normal(torch.zeros(4), 1.0).to_event(1)
    process = ppadf.PointProcessHMM(
        start, ppadf.ornstein_uhlenbeck(1.0, 1.0, dim=4), ppadf.LogLinearNeurons(1.0, slopes), 0.1
    )
    process.binned(0.1).log_prob(torch.ones(1, 1)).backward()


def timed(job):
    gc.disable()  # compiling makes millions of objects, and nearly all of them stay alive
    began = time.process_time()
    job()
    return time.process_time() - began


if __name__ == "__main__":
    jobs = {"log-linear filter": log_linear}  # the short ones come last
    jobs |= {f"filters {n}x{m}": partial(filters, n, m) for n, m in FILTERS} | {"smoothers": smoothers}
    with ProcessPoolExecutor(min(os.cpu_count(), 4)) as pool:
        for name, seconds in zip(jobs, pool.map(timed, jobs.values()), strict=True):
            print(f"{name}: {seconds:.0f} s", flush=True)
