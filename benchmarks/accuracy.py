"""The worst errors of both engines on the reference cases, and the order at which they fall with max_step."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.cases import ENGINES, REFERENCE, reference_errors

for engine in ENGINES:
    mean, sd, log_likelihood = np.max([reference_errors(name, engine=engine) for name in REFERENCE], 0)
    print(f"{engine}: means {mean:.4f} sd, sds {sd:.2%}, log likelihood {log_likelihood:.3f}")
inexact = [name for name in REFERENCE if name != "uniform"]
coarse, fine = (np.array([reference_errors(name, max_step=step) for name in inexact]) for step in (1e-3, 2.5e-4))
orders = np.log(coarse / fine) / np.log(4)
print(f"order, from max_step 1 ms to 0.25 ms: {orders.min():.2f} to {orders.max():.2f}")
