"""The particle filter: a fresh ``pyro.infer.SMCFilter`` for every trial."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.infer import SMCFilter
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor
from tqdm.auto import tqdm

from ..distributions.hmm import PointProcessHMM
from ..engines.estimate import PathEstimate
from ..ops.arguments import TensorLike
from .moments import gathered, ks_distance, moments
from .smc import ADFGuide, BootstrapGuide, SMCModel, longest_move
from .trial import Batch

PROPOSALS = ("bootstrap", "adf")

MAX_NUMBERS = 2**28
"""The most numbers that the particles of one step, or all the kept ones, may hold."""

COLLAPSED = 3.0
"""Below this effective sample size, the particles have collapsed."""


@dataclass(frozen=True, kw_only=True)
class ParticleEstimate(PathEstimate):
    """A :class:`.PathEstimate` from ``P`` particles, as :func:`.particle_filter` returns it.

    ``exp(log_likelihood)`` is unbiased, but for the time step.

    :ivar ess: ``[..., T]``, the effective sample size at each time, before any resampling.
    :ivar min_ess: ``[...]``, the lowest one over all the steps.
    :ivar particles: ``[..., T, P, n]`` in the state's units, if they were kept. Circular coordinates are not wrapped.
    :ivar log_weights: ``[..., T, P]``, normalised, if the particles were kept.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(1.0, 1.0), 1.0)
    >>> found = ppadf.particle_filter(process, torch.zeros(0, 3), [0.5, 1.0], 500, keep_particles=True)
    >>> found.particles.shape, found.ess.round().tolist()  # this silence says nothing, so the weights stay equal
    (torch.Size([2, 500, 1]), [500.0, 500.0])
    """

    ess: Tensor
    min_ess: Tensor
    particles: Tensor | None = None
    log_weights: Tensor | None = None


def particle_filter(
    process: PointProcessHMM,
    spikes: Tensor,
    times: TensorLike,
    num_particles: int = 1000,
    proposal: str = "bootstrap",
    *,
    step: float | None = None,
    moves_per_step: int = 64,
    ess_threshold: float = 0.5,
    keep_particles: bool = False,
    progress: bool = False,
) -> ParticleEstimate:
    """The true posterior of a state of any size, to within the noise of sequential Monte Carlo.

    It is what ``process.filter_path(spikes, times)`` approximates, and has no gradient. It obeys ``pyro.set_rng_seed``,
    and warns when the particles collapse.

    :param spikes: ``[..., events, columns]``.
    :param times: ``[..., T]``, sorted, in seconds.
    :param proposal: ``"bootstrap"`` follows the dynamics; ``"adf"`` steers particles to the next spike.
    :param step: the longest move of a particle, in seconds. By default it follows the rates and the dynamics.
    :param moves_per_step: the most moves between two chances to resample.
    :param ess_threshold: resample below this share of effective particles; 1 resamples at every step.
    :param keep_particles: also return the weighted particles at every time.
    :param progress: show a progress bar.
    :return: a :class:`.ParticleEstimate`.

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 1.0)
    >>> found = ppadf.particle_filter(process, torch.tensor([[0.5, 0.0, 2.0]]), [1.0], 20_000)  # N(0, 1) times N(2, 1)
    >>> round(found.mean.item(), 1), round(found.covariance.item(), 1)
    (1.0, 0.5)
    """
    batch = Batch(process, spikes, times)
    estimate, _ = run_particles(
        batch, num_particles, proposal, step, moves_per_step, ess_threshold, keep=keep_particles, progress=progress
    )
    if (estimate.min_ess < min(COLLAPSED, num_particles / 2)).any():
        warnings.warn(
            f"the particles collapsed to an effective {float(estimate.min_ess.min()):.1f} of {num_particles}, so the "
            'result is unreliable; raise num_particles, or try proposal="adf"',
            RuntimeWarning,
            stacklevel=2,
        )
    return estimate


def check_particles(num_particles: int, proposal: str) -> None:
    """Refuse a count or a proposal that the filter cannot use."""
    if not isinstance(num_particles, int) or num_particles < 2:
        raise ValueError(f"num_particles must be a whole number of at least 2, not {num_particles}")
    if proposal not in PROPOSALS:
        raise ValueError(f"proposal must be one of {PROPOSALS}, not {proposal!r}")


@torch.no_grad()
def run_particles(
    batch: Batch,
    num_particles: int,
    proposal: str,
    step: float | None = None,
    moves_per_step: int = 64,
    ess_threshold: float = 0.5,
    *,
    keep: bool = False,
    measure: bool = False,
    progress: bool = False,
) -> tuple[ParticleEstimate, Tensor | None]:
    """The estimate, and with ``measure`` each coordinate's distance from Gaussian, ``[..., T, n]``."""
    check_particles(num_particles, proposal)
    if not 0 < ess_threshold <= 1:
        raise ValueError(f"ess_threshold must lie above 0 and at most at 1, not {ess_threshold}")
    kept = keep * batch.shape.numel() * batch.times.size(-1) * (batch.model.dim + 1)
    if num_particles * (each := max(batch.table.fields.size(-2) + 64 * batch.model.dim, kept)) > MAX_NUMBERS:
        raise ValueError(f"num_particles is {num_particles}, but memory is limited to {MAX_NUMBERS // each} here")
    trials, found = batch.trials(), []
    longest = [longest_move(trial, step) for trial in trials]
    total = sum(float(trial.problem.edges[-1]) for trial in trials)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc="particles", bar_format=layout, disable=not progress, leave=False) as bar:
        for trial, length in zip(trials, longest, strict=True):
            model = SMCModel.of_trial(trial, length, moves_per_step)
            guide = ADFGuide(model) if proposal == "adf" else BootstrapGuide()
            smc = _Recorder(model, guide, num_particles, ess_threshold)
            with pyro.validation_enabled(False):
                found.append(_follow(smc, model, keep, measure, bar))
    parts: dict[str, Any] = {name: batch.stack([result[name] for result in found]) for name in found[0]}
    distance = parts.pop("distance", None)
    return ParticleEstimate(times=batch.times, **parts), distance


def _follow(smc: "_Recorder", model: SMCModel, keep: bool, measure: bool, bar: tqdm) -> dict[str, Tensor]:
    rows = []
    smc.init()
    for k, (stretch, _) in enumerate(model.steps):
        try:
            smc.step(k)
        except SMCFailed:
            raise ValueError(
                f"no particle can explain the spike at time {stretch.end:g}: its source has a rate of zero at all "
                "of them. Give the source a background rate, or raise num_particles"
            ) from None
        bar.update(min(stretch.length, bar.total - bar.n))
        if stretch.slot is None:
            continue
        mean, cov = moments(smc.points, smc.weights, model.trial.period)
        rows.append({"mean": mean, "covariance": cov, "ess": smc.ess})
        if model.trial.has_regimes:
            rows[-1]["regime_probs"] = smc.regimes.bincount(smc.weights, model.trial.num_regimes)
        if keep:
            rows[-1] |= {"particles": smc.points, "log_weights": smc.weights.log()}
        if measure:
            values, order = gathered(smc.points, smc.weights, model.trial.period).T.sort()
            rows[-1]["distance"] = ks_distance(values, smc.weights[order])
    paths = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    return paths | {"log_likelihood": model.trial.known + smc.log_evidence, "min_ess": smc.ess.new_tensor(smc.min_ess)}


class _Recorder(SMCFilter):
    """Keeps what ``SMCFilter`` forgets: the evidence, and the weighted particles as they were before resampling."""

    def __init__(self, model: SMCModel, guide: BootstrapGuide, num_particles: int, ess_threshold: float) -> None:
        super().__init__(model, guide, num_particles, max_plate_nesting=0, ess_threshold=ess_threshold)
        self.state._log_weights = self.state._log_weights.double()
        self.log_evidence, self.min_ess = 0.0, math.inf

    def _update_weights(self, model_trace: Any, guide_trace: Any) -> None:
        before = self.state._log_weights.log_softmax(0)
        super()._update_weights(model_trace, guide_trace)
        # The new weights have been shifted to peak at 0. One particle's own terms give the shift back.
        self.weights = self.state._log_weights.softmax(0)
        top, best = self.weights.max(0)
        log_weight = float(before[best])
        for name, site in model_trace.nodes.items():
            if name == "spikes":
                log_weight += float(site["log_prob"][best])
            elif name == "noise" and name in guide_trace:
                log_weight += float(site["log_prob"][best] - guide_trace.nodes[name]["log_prob"][best])
        self.log_evidence += log_weight - math.log(top)
        self.points, self.regimes = self.state["state"], self.state["regime"]
        self.ess = self.weights.dot(self.weights).reciprocal()
        self.min_ess = min(self.min_ess, float(self.ess))
