"""How far the assumed-density filter is from a reference, and what that means."""

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.diagnostics import ApproximationWarning
from ..engines.estimate import PathEstimate
from ..model.geometry import nearest, wrap
from ..ops.arguments import TensorLike
from .generator import Grid
from .grid import choose_grid, run_grid
from .particles import COLLAPSED, check_particles, run_particles
from .trial import Batch

REFERENCES = ("auto", "exact", "particles")

GOOD, FAIR = 0.25, 0.75
"""Limits on the 95th percentile of the error: of the mean in sd, and of twice the log of the sd ratio."""

GOOD_REGIMES = 0.1
"""This error in a regime's probability counts as much as ``GOOD`` does in the state."""

_VERDICTS = {
    "good": "Trust the approximation for this model: it stays close to the reference.",
    "fair": "The approximation is usable, but at times its mean or its width is noticeably off.",
    "poor": "Do not trust the approximation for this model: over 5% of its estimates are far from the reference.",
    "unsure": "No verdict: the reference is itself too uncertain.",
}


@dataclass(frozen=True)
class Comparison:
    """The filter beside a reference, as :func:`.compare` returns it. ``print`` gives the report.

    :ivar adf: the assumed-density filter's :class:`.PathEstimate`.
    :ivar reference: the reference's; for particles, the pool of all the runs.
    :ivar method: the reference, in words.
    :ivar ks_distance: ``[..., T, n]``, the Kolmogorov-Smirnov distance of each coordinate of the reference's
        posterior from the Gaussian with its moments.
    :ivar reference_mean_error: ``[..., T, n]``, the error of the reference's own mean, in sd: the standard error
        over the runs of particles, or the change from a grid with two thirds of the cells.
    :ivar reference_sd_error: ``[..., T, n]``, likewise for its sd, relative.
    :ivar reference_evidence_error: ``[...]``, likewise for its log likelihood, in nats.
    :ivar adf_seconds: the filter's CPU time, in seconds.
    :ivar reference_seconds: the CPU time of one run of the reference.
    :ivar doubts: what the reference reported against itself.
    :ivar period: ``[n]``, the period of each coordinate, or 0.

    The silence of a neuron in the middle of the prior splits the true posterior in two, which defeats one Gaussian:

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(0.1, 0.2)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.Neurons(20.0, 0.25, [[0.0]]), 1.0)
    >>> comparison = ppadf.compare(process, torch.zeros(0, 2), [0.5, 1.0])
    >>> comparison.grade, comparison.sd_ratio.shape, bool(comparison.sd_ratio[-1] > 2)
    ('poor', torch.Size([2, 1]), True)
    """

    adf: PathEstimate
    reference: PathEstimate
    method: str
    ks_distance: Tensor
    reference_mean_error: Tensor
    reference_sd_error: Tensor
    reference_evidence_error: Tensor
    adf_seconds: float
    reference_seconds: float
    doubts: tuple[str, ...]
    period: Tensor

    @property
    def mean_error(self) -> Tensor:
        """The filter's mean less the reference's, in the reference's sd, ``[..., T, n]``."""
        return (nearest(self.adf.mean, self.reference.mean, self.period) - self.reference.mean) / self.reference.stddev

    @property
    def sd_ratio(self) -> Tensor:
        """The filter's sd over the reference's, ``[..., T, n]``."""
        return self.adf.stddev / self.reference.stddev

    @property
    def evidence_gap(self) -> Tensor:
        """The filter's log likelihood less the reference's, ``[...]``, in nats."""
        return self.adf.log_likelihood - self.reference.log_likelihood

    @property
    def regime_error(self) -> Tensor | None:
        """The largest error ``[..., T]`` in any regime's probability; None without regimes."""
        ours, theirs = self.adf.regime_probs, self.reference.regime_probs
        return None if ours is None or theirs is None else (ours - theirs).abs().amax(-1)

    @property
    def grade(self) -> str:
        """``"good"``, ``"fair"`` or ``"poor"``; or ``"unsure"`` if the reference is in doubt, or too noisy."""
        error = _size(self.mean_error, self.sd_ratio.log())
        noise = _size(self.reference_mean_error, self.reference_sd_error)
        if self.regime_error is not None:
            error = max(error, _quantile(self.regime_error, 0.95) * GOOD / GOOD_REGIMES)
        if self.doubts:
            return "unsure"
        if error <= GOOD and noise <= GOOD:
            return "good"
        if not error >= 2 * noise:
            return "unsure"
        return "fair" if error <= FAIR else "poor"

    @property
    def verdict(self) -> str:
        """The grade in plain words, with what to do about it."""
        grade, words = self.grade, [_VERDICTS[self.grade]]
        if grade in ("fair", "poor") and _quantile(self.ks_distance, 0.95) > 0.1:
            words.append(
                "The true posterior is at times far from Gaussian; raise num_components, or use particle_filter."
            )
        if not self.doubts and (self.evidence_gap.abs() > 1 + 3 * self.reference_evidence_error).any():
            words.append("The likelihoods differ by over a nat, so check any inferred parameter by compare_posterior.")
        if grade == "unsure" and not self.doubts:
            words.append("Give it more particles or cells.")
        return " ".join([*words, *(f"{doubt[0].upper()}{doubt[1:]}." for doubt in self.doubts)])

    def summary(self) -> dict[str, Any]:
        """The report as plain numbers and words, ready for JSON. A figure that is not finite is None."""
        return {
            "grade": self.grade,
            "verdict": self.verdict,
            "reference": self.method,
            **{name: _describe(values) for name in _ROWS if (values := getattr(self, name)) is not None},
            "adf_seconds": self.adf_seconds,
            "reference_seconds": self.reference_seconds,
        }

    def __str__(self) -> str:
        summary = self.summary()
        lines = [f"Against {self.method}:", " " * 34 + "".join(f"{key:>9}" for key in summary["mean_error"])]
        for name, label in (row for row in _ROWS.items() if row[0] in summary):
            cells = ("-" if value is None else f"{value:.3f}" for value in summary[name].values())
            lines.append(f"  {label:<32}" + "".join(f" {cell:>8}" for cell in cells))
        lines.append(
            f"CPU time: {self.adf_seconds:.2g} s for the filter, {self.reference_seconds:.3g} s for the reference."
        )
        return "\n".join([*lines, self.verdict])


_ROWS = {
    "mean_error": "error of the mean, in sd",
    "sd_ratio": "ratio of the sd",
    "regime_error": "error of a regime's probability",
    "ks_distance": "distance from Gaussian (KS)",
    "evidence_gap": "evidence gap, in nats",
    "reference_mean_error": "reference's own error: mean",
    "reference_sd_error": "reference's own error: sd",
    "reference_evidence_error": "reference's own error: evidence",
}


@torch.no_grad()
def compare(
    process: PointProcessHMM,
    spikes: Tensor,
    times: TensorLike,
    num_particles: int | None = None,
    *,
    reference: str = "auto",
    proposal: str = "bootstrap",
    num_runs: int = 4,
    step: float | None = None,
    bounds: TensorLike | None = None,
    cells: int | None = None,
    progress: bool = False,
) -> Comparison:
    """Check the filter against a slower one that makes no Gaussian assumption, for this model and these spikes.

    :param spikes: ``[..., events, columns]``.
    :param times: ``[..., T]``, sorted, in seconds: when the two are compared.
    :param num_particles: in each run, by default 1,000.
    :param reference: ``"exact"``, ``"particles"``, or ``"auto"``, which takes the grid for a scalar state
        unless ``num_particles`` is given.
    :param proposal: and ``step``: see :func:`particle_filter`.
    :param num_runs: independent runs of the particles. They are pooled, and their spread gives their error.
    :param bounds: and ``cells``: see :func:`exact_filter`.
    :param progress: show progress bars.
    :return: a :class:`.Comparison`. Print it for a report.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(5.0, 0.25), 1.0)
    >>> print(ppadf.compare(process, process.sample(), [0.5, 1.0]).verdict)  # for this population it is exact
    Trust the approximation for this model: it stays close to the reference.
    """
    check_reference(reference)
    if not isinstance(num_runs, int) or num_runs < 2:
        raise ValueError(f"num_runs must be a whole number of at least 2, to show the error, not {num_runs}")
    count = 1000 if num_particles is None else num_particles
    check_particles(count, proposal)
    batch = Batch(process, spikes, times)
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        process.filter_path(spikes, times)  # the first call may load or compile the kernel
        started = time.process_time()
        adf = process.filter_path(spikes, times)
        seconds = time.process_time() - started
    period = adf.mean.new_zeros(batch.model.dim) if batch.period is None else batch.period.to(adf.mean)
    if reference == "exact" or (reference == "auto" and batch.model.dim == 1 and num_particles is None):
        return _against_grid(batch, adf, seconds, period, *choose_grid(batch, bounds, cells), progress)
    started = time.process_time()
    runs = [run_particles(batch, count, proposal, step, measure=True, progress=progress) for _ in range(num_runs)]
    spent = (time.process_time() - started) / num_runs
    means, covs, sds, evidence, lowest = (
        torch.stack([getattr(run, name) for run, _ in runs])
        for name in ("mean", "covariance", "stddev", "log_likelihood", "min_ess")
    )
    means = nearest(means, means[0], period)
    offset = means - means.mean(0)
    cov = (covs + offset[..., None] * offset[..., None, :]).mean(0)
    probs = [run.regime_probs for run, _ in runs if run.regime_probs is not None]
    parts = batch.times, wrap(means.mean(0), period), cov, evidence.logsumexp(0) - math.log(num_runs)
    pooled = PathEstimate(*parts, regime_probs=torch.stack(probs).mean(0) if probs else None)
    collapse = f'the particles collapsed to an effective {float(lowest.min()):.1f}; use more, or the "adf" proposal'
    return Comparison(
        adf=adf,
        reference=pooled,
        method=f"{num_runs} runs of {count:,} particles",
        ks_distance=torch.stack([distance for _, distance in runs if distance is not None]).mean(0),
        reference_mean_error=means.std(0) / pooled.stddev / math.sqrt(num_runs),
        reference_sd_error=sds.std(0) / pooled.stddev / math.sqrt(num_runs),
        reference_evidence_error=evidence.std(0) / math.sqrt(num_runs),
        adf_seconds=seconds,
        reference_seconds=spent,
        doubts=(collapse,) if lowest.min() < COLLAPSED else (),
        period=period,
    )


def check_reference(reference: str) -> None:
    """Refuse an unknown reference."""
    if reference not in REFERENCES:
        raise ValueError(f"reference must be one of {REFERENCES}, not {reference!r}")


def _against_grid(
    batch: Batch, adf: PathEstimate, seconds: float, period: Tensor, bounds: Tensor, cells: list[int], progress: bool
) -> Comparison:
    started, grid = time.process_time(), Grid(bounds, cells, batch.period)
    fine, distance, doubts = run_grid(batch, grid, False, progress)
    spent = time.process_time() - started
    coarse = run_grid(batch, grid.coarser(), False, progress)[0]
    return Comparison(
        adf=adf,
        reference=fine,
        method=f"the exact filter on {' x '.join(map(str, cells))} cells",
        ks_distance=distance,
        reference_mean_error=(nearest(coarse.mean, fine.mean, period) - fine.mean).abs() / fine.stddev,
        reference_sd_error=(coarse.stddev / fine.stddev - 1).abs(),
        reference_evidence_error=(coarse.log_likelihood - fine.log_likelihood).abs(),
        adf_seconds=seconds,
        reference_seconds=spent,
        doubts=tuple(doubts),
        period=period,
    )


def _quantile(values: Tensor, level: float) -> float:
    """NaN counts as the largest value."""
    return float(values.flatten().kthvalue(max(math.ceil(level * values.numel()), 1)).values)


def _size(mean_error: Tensor, log_ratio: Tensor) -> float:
    return _quantile(mean_error.abs().maximum(2 * log_ratio.abs()), 0.95)


def _describe(values: Tensor) -> dict[str, float | None]:
    found = {"mean": float(values.mean()), "sd": float(values.std()) if values.numel() > 1 else math.nan}
    found |= {name: _quantile(values, level) for name, level in (("5%", 0.05), ("median", 0.5), ("95%", 0.95))}
    return {name: value if math.isfinite(value) else None for name, value in found.items()}
