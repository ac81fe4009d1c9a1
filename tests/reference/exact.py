"""The stored answers of a 2,048-point grid filter, computed apart from this package."""

from tests.cases import REFERENCE, double

SCALAR = [name for name, case in REFERENCE.items() if "exact" in case]


def exact_errors(name, estimate):
    """The errors of the means (in sd), of the sds (relative), and of the log likelihood."""
    exact = REFERENCE[name]["exact"]
    mean, sd = double(exact["mean"]).reshape(-1, 1), double(exact["variance"]).reshape(-1, 1).sqrt()
    return (estimate.mean - mean) / sd, estimate.stddev / sd - 1, estimate.log_likelihood - exact["log_likelihood"]
