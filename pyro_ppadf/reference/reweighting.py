"""What importance weights say of a posterior's draws, and how far they can be believed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from .comparison import FAIR, GOOD

FEWEST_DRAWS = 25
"""Fewer leave under five weights in the tail that Pareto k is fitted to."""

HEAVY_TAIL = 0.7
"""Above this Pareto k, averages under the weights converge too slowly to use."""

TOO_NOISY = 1.0
"""Noise of this many nats in the reference alone costs nearly two thirds of the effective draws."""

_EVEN = 2.0  # weights that all lie below this many times their mean have no tail to fit

_VERDICTS = {
    "good": "Trust these draws: the reference's likelihood hardly moves them.",
    "fair": "The draws are usable, but the true posterior is noticeably shifted, wider or narrower.",
    "poor": "Do not trust these draws: the true posterior is far from them. Raise num_components, and sample again.",
    "unsure": "No verdict.",
}


@dataclass(frozen=True)
class PosteriorComparison:
    """Posterior draws beside the same draws reweighted by a reference, as :func:`.compare_posterior` returns them.

    ``print`` gives the report. The mappings hold a tensor of each site's shape. Their Monte Carlo errors take the draws
    as independent.

    :ivar shift: the draws' mean less the reweighted mean, in the draws' sd.
    :ivar shift_error: its standard error, which includes the reference's noise.
    :ivar sd_ratio: the draws' sd over the reweighted sd.
    :ivar sd_ratio_error: its standard error, relative.
    :ivar log_weights: ``[draws]``, the reference's log likelihood less the filter's, in nats.
    :ivar pareto_k: the shape of the weights' tail; 0 where none is twice their mean, so that they have no tail.
    :ivar ess: the effective number of draws under the weights.
    :ivar reference_noise: the sd of the reference's own error in one of the ``log_weights``, in nats.
    :ivar method: the reference, in words.
    :ivar doubts: what the reference reported against itself.

    The filter is exact for a uniform population, so the weights are equal, and every draw still counts:

    >>> def model(spikes):
    ...     cells = ppadf.UniformPopulation(pyro.sample("rate", dist.LogNormal(0.0, 0.5)), 1.0)
    ...     start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    ...     pyro.sample("spikes", ppadf.PointProcessHMM(start, still, cells, 0.2), obs=spikes)
    >>> checked = ppadf.compare_posterior(model, {"rate": torch.linspace(0.5, 1.5, 25)}, torch.zeros(0, 3))
    >>> checked.grade, round(checked.ess), round(checked.sd_ratio["rate"].item(), 2)
    ('good', 25, 1.0)
    """

    shift: dict[str, Tensor]
    shift_error: dict[str, Tensor]
    sd_ratio: dict[str, Tensor]
    sd_ratio_error: dict[str, Tensor]
    log_weights: Tensor
    pareto_k: float
    ess: float
    reference_noise: float
    method: str
    doubts: tuple[str, ...]

    @property
    def grade(self) -> str:
        """``"good"``, ``"fair"`` or ``"poor"``; or ``"unsure"`` if the reference or the draws cannot tell."""
        return self._judge()[0]

    @property
    def verdict(self) -> str:
        """The grade in plain words, with what to do about it."""
        grade, reason = self._judge()
        return f"{_VERDICTS[grade]} {reason}".strip()

    def _judge(self) -> tuple[str, str]:
        if self.doubts:
            return "unsure", " ".join(f"{doubt[0].upper()}{doubt[1:]}." for doubt in self.doubts)
        noise, half = self.reference_noise, len(self.log_weights) / 2
        differs = float(self.log_weights.std()) > max(2 * noise, FAIR)
        if not (noise <= TOO_NOISY or differs):
            return "unsure", f"The reference is too noisy to tell, at {noise:.2g} nats; use more particles or cells."
        if self.ess < half and (self.pareto_k > HEAVY_TAIL or self.ess < FEWEST_DRAWS):
            if differs:
                return "poor", "A few draws hold the weight, so the true shifts may be far larger than these."
            return "unsure", "A few draws hold the weight; use more draws, and more particles or cells."
        size = torch.cat([_flat(self.shift), 2 * _flat(self.sd_ratio).log()]).abs()
        error = torch.cat([_flat(self.shift_error), 2 * _flat(self.sd_ratio_error)])
        if size.max() <= GOOD and error.max() <= GOOD:
            return "good", ""
        if (clear := float((size * (size >= 2 * error)).max())) <= GOOD:
            return "unsure", "The shifts are within their own errors; use more draws, and more particles or cells."
        return "fair" if clear <= FAIR else "poor", ""

    def summary(self) -> dict[str, Any]:
        """The report as plain numbers and words, ready for JSON."""
        tables = {name: {site: x.tolist() for site, x in getattr(self, name).items()} for name in _COLUMNS}
        numbers = {name: getattr(self, name) for name in ("pareto_k", "ess", "reference_noise")}
        return {"grade": self.grade, "verdict": self.verdict, "reference": self.method, **tables, **numbers}

    def __str__(self) -> str:
        lines = [f"{len(self.log_weights)} draws, reweighted by {self.method}:"]
        lines.append(" " * 26 + "".join(f"{label:>13}" for label in _COLUMNS.values()))
        for site, shift in self.shift.items():
            worst = tuple(map(int, torch.unravel_index(shift.abs().argmax(), shift.shape))) if shift.dim() else ()
            cells = "".join(f"{float(getattr(self, name)[site][worst]):13.3f}" for name in _COLUMNS)
            lines.append(f"  {site + (str(list(worst)) if worst else ''):<24}{cells}")
        if any(shift.numel() > 1 for shift in self.shift.values()):
            lines.append("Of a site with several numbers, the one that shifts most is shown.")
        lines.append(
            f"Pareto k {self.pareto_k:.2f}; {self.ess:.0f} effective draws; "
            f"the reference's own noise is {self.reference_noise:.2g} nats."
        )
        return "\n".join([*lines, self.verdict])


_COLUMNS = {"shift": "shift, in sd", "shift_error": "its error", "sd_ratio": "sd ratio", "sd_ratio_error": "its error"}


def reweight(
    draws: Mapping[str, Tensor], log_weights: Tensor, noise: float, method: str, doubts: tuple[str, ...]
) -> PosteriorComparison:
    """Compare the ``draws`` with themselves under these weights."""
    weights = log_weights.softmax(0)
    found = {site: _changes(values.double(), weights) for site, values in draws.items() if values.numel()}
    shift, error, ratio, ratio_error = ({site: parts[k] for site, parts in found.items()} for k in range(4))
    ess = 1 / float(weights.square().sum())
    return PosteriorComparison(
        shift, error, ratio, ratio_error, log_weights, _pareto_k(weights), ess, noise, method, doubts
    )


def _changes(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The shift and the sd ratio, each with its error: the norm of the draws' influences on it."""
    weights, count = weights.reshape(-1, *[1] * (values.dim() - 1)), len(values)
    varies, tiny = (values != values[0]).any(0), torch.finfo(torch.float64).eps
    score = torch.where(varies, (values - values.mean(0)) / values.std(0, correction=0), 0.0)
    mean = (weights * score).sum(0)
    square = (score - mean) ** 2
    variance = torch.where(varies, (weights * square).sum(0).clamp(min=tiny), 1.0)
    on_scale = (score**2 - 1) / count
    on_mean = weights * (score - mean) - score / count - mean * on_scale / 2
    on_variance = (weights * (square / variance - 1) - on_scale) * varies
    return -mean, on_mean.norm(dim=0), variance.rsqrt(), on_variance.norm(dim=0) / 2


def _pareto_k(weights: Tensor) -> float:
    count = len(weights)
    if weights.max() * count < _EVEN:
        return 0.0
    tail = (weights / weights.max()).topk(math.ceil(min(0.2 * count, 3 * math.sqrt(count))) + 1).values
    excess = tail[:-1] - tail[-1]
    excess = excess[excess > torch.finfo(torch.float64).tiny ** 0.5]  # a draw that a sampler repeated may tie
    return float(fit_generalized_pareto(excess)[0]) if len(excess) > 2 else math.inf


def _flat(values: Mapping[str, Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in values.values()])
