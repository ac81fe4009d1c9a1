"""The worst errors of both engines on the reference cases, and the order at which they fall with max_step."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.cases import ENGINES, REFERENCE, mixture_errors, reference_errors

argparse.ArgumentParser(description=__doc__).parse_args()
for engine in ENGINES:
    mean, sd, log_likelihood = np.max([reference_errors(name, engine=engine) for name in REFERENCE], 0)
    print(f"{engine}: means {mean:.4f} sd, sds {sd:.2%}, log likelihood {log_likelihood:.3f}")
inexact = [name for name in REFERENCE if name != "uniform"]
coarse, fine = (np.array([reference_errors(name, max_step=step) for name in inexact]) for step in (1e-3, 2.5e-4))
orders = np.log(coarse / fine) / np.log(4)
print(f"order, from max_step 1 ms to 0.25 ms: {orders.min():.2f} to {orders.max():.2f}")
cases = [mixture_errors(name, slots, (None, 5e-4, 1.25e-4)) for name in inexact for slots in (2, 3, 6)]
default, coarse, fine = np.swapaxes(cases, 0, 1)
(mean, sd, log_likelihood), orders = default.max(0), np.log(coarse / fine) / np.log(4)
print(f"2, 3 or 6 components: means {mean:.4f} sd, sds {sd:.2%}, log likelihood {log_likelihood:.3f}")
print(f"their order, from max_step 0.5 ms to 0.125 ms: {orders.min():.2f} to {orders.max():.2f}")
