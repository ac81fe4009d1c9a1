"""A ``PointProcessHMM`` as a model and two guides for ``pyro.infer.SMCFilter``."""

import math
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.batched.quadrature import curve_outcomes
from ..engines.batched.steps import urgency
from ..engines.batched.updates import Belief, field_outcomes
from ..engines.problem import CROSSING
from ..model.dynamics import NonlinearDynamics
from ..model.mixture import choose
from ..model.regimes import draw_start, in_regime
from ..model.simulation import move
from ..model.table import Field
from ..model.transition import Propagator
from ..ops.arguments import TensorLike
from ..ops.linalg import concatenate, eye_like, inner, matmul, matvec, outer, root, sandwich
from .trial import Batch, Stretch, Trial

MAX_MOVES = 10_000_000
"""The most moves of the particles in one trial."""

DEFENSIVE_SHARE = 0.05
"""The share of the ADF proposal that is the prior. It bounds the weights where the proposal is wrong."""


class _Step(NamedTuple):
    stretch: Stretch
    moves: int


class SMCModel:
    """One trial as a model for Pyro's ``SMCFilter``, to run a particle filter step by step.

    A step ends at the next spike, requested time or change of input. It moves the particles several times
    on the way, and integrates the total rate along each path by the trapezoid rule. In a step that ends at a
    spike, a guide may propose the site ``noise``: the standard normal part of the path's noise that sets where
    it ends. The weights leave out the factors that no state enters. Beside its ``state [n]``, each particle has a
    ``regime``. It switches and restarts at the ends of its moves.

    :param process: without batch dimensions. Trials in one ``SMCFilter`` would wrongly share their weights.
    :param spikes: ``[events, columns]``.
    :param times: ``[T]``, sorted, in seconds: when the posterior is wanted.
    :param step: the longest move, in seconds. By default it follows the rates and the dynamics.
    :param moves_per_step: the most moves between two chances to resample.
    :ivar times: ``[steps]``, the time in seconds at which each step ends.
    :ivar requested: ``[T]``, the step after which the posterior at each of the requested ``times`` stands.

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 1.0)
    >>> model = ppadf.reference.SMCModel(process, torch.tensor([[0.5, 0.0, 2.0]]), [1.0])
    >>> smc = pyro.infer.SMCFilter(model, ppadf.reference.BootstrapGuide(), 20_000, max_plate_nesting=0)
    >>> smc.init()
    >>> for k in range(model.requested[0] + 1):
    ...     smc.step(k)
    >>> round(smc.get_empirical()["state"].mean.item(), 1)  # half way from the prior's mean to the sensor's centre
    1.0
    """

    def __init__(
        self,
        process: PointProcessHMM,
        spikes: Tensor,
        times: TensorLike,
        *,
        step: float | None = None,
        moves_per_step: int = 64,
    ) -> None:
        batch = Batch(process, spikes, times)
        if batch.shape:
            raise ValueError(
                f"SMCModel takes one trial, not a batch {list(batch.shape)}: an SMCFilter has one set of weights. "
                "Build a model and a filter for each trial, or call particle_filter"
            )
        self._prepare(batch.trials()[0], step, moves_per_step)

    @classmethod
    def of_trial(cls, trial: Trial, step: float | None, moves_per_step: int) -> "SMCModel":
        """The model of a trial that :func:`.particle_filter` has already checked and taken out of its batch."""
        model = cls.__new__(cls)
        cls._prepare(model, trial, step, moves_per_step)
        return model

    @torch.no_grad()
    def _prepare(self, trial: Trial, step: float | None, moves_per_step: int) -> None:
        self.trial, problem = trial, trial.problem
        self.steps = _plan(trial, longest_move(trial, step), moves_per_step)
        self.times = torch.tensor([part.stretch.end for part in self.steps], dtype=torch.float64)
        self.requested = [k for k, part in enumerate(self.steps) if part.stretch.slot is not None]
        lengths = self.times.new_tensor([part.stretch.length / part.moves for part in self.steps])
        self._forcing = problem.forcing[[part.stretch.inputs for part in self.steps]]
        self._propagate = Propagator(problem.drift, problem.noise_cov, lengths.max() * moves_per_step)
        self._matrix, response, cov = self._propagate(lengths[:, None])
        self._switch = torch.linalg.matrix_exp(trial.switching * lengths[:, None, None])
        self._shift, self._scale = matvec(response, self._forcing), root(cov)
        self._noise_dim = trial.dim
        if trial.nonlinear is not None:
            self._noise_dim = trial.nonlinear.coefficients(trial.mean)[1].size(-1)
            self._flow = NonlinearDynamics(trial.nonlinear.drift, 0.0, step=trial.nonlinear.step)

    @torch.no_grad()
    def init(self, state: Any) -> None:
        """Draw the initial states ``[particles, n]``."""
        trial, start = self.trial, pyro.sample("start", _standard(self.trial.dim))
        if start.dim() != 2:
            raise ValueError("SMCModel has no plates; give SMCFilter max_plate_nesting=0")
        points, regime = trial.mean + start @ root(trial.cov).T, torch.zeros(len(start), dtype=torch.long)
        if len(trial.start.weights) > 1:
            points, regime = draw_start(trial.origin(trial.start), trial.num_regimes, start.shape[:1])
        state["state"], state["regime"], state["rates"] = points, regime, trial.rates(points)

    @torch.no_grad()
    def step(self, state: Any, k: int) -> None:
        """Take step ``k``, counted from 0."""
        stretch, moves = self.steps[k]
        points, regime, rates = state["state"], state["regime"], state["rates"]
        factors = self.trial.factors(stretch.inputs)
        noise = torch.randn(len(points), moves * self._noise_dim).double()  # single precision is drawn far faster
        if stretch.spike is not None:
            basis, ending = self._basis(k), pyro.sample("noise", _standard(self._noise_dim))
            noise = noise + _apply(basis, ending - _apply(basis.mT, noise, regime), regime)
        area = (rate := (rates * in_regime(factors, regime, 1)).sum(-1)) / 2
        for kick in noise.split(self._noise_dim, -1):
            points = self._restart(self._move(points, regime, kick, k), regime, stretch.length / moves)
            if self.trial.num_regimes > 1:
                regime = choose(self._switch[k, regime])
            rates = self.trial.rates(points)
            area = area + (rate := (rates * in_regime(factors, regime, 1)).sum(-1))
        log_weight = (rate / 2 - area) * (stretch.length / moves)
        if stretch.spike is not None:
            log_weight = log_weight + self.trial.log_rate(points, regime, stretch.spike)
        if not math.isfinite(float(points.sum() + area.sum())):
            raise ValueError("the particles or their rates overflowed; the dynamics are unstable over this duration")
        state["state"], state["regime"], state["rates"] = points, regime, rates
        pyro.factor("spikes", log_weight)

    def _restart(self, points: Tensor, regime: Tensor, elapsed: float) -> Tensor:
        if not (rate := self.trial.restart_rate).any():
            return points
        chance = in_regime(-(-rate * elapsed).expm1(), regime)
        jumps = (torch.rand(len(points), dtype=torch.float64) < chance).nonzero()[:, 0]
        if not len(jumps):
            return points
        return points.index_put((jumps,), self.trial.origin(self.trial.restart).draw(jumps.shape))

    def _move(self, points: Tensor, regime: Tensor, kick: Tensor, k: int) -> Tensor:
        stretch, moves = self.steps[k]
        if self.trial.nonlinear is None:
            moved = _apply(self._matrix[k], points, regime) + _apply(self._scale[k], kick, regime)
            return moved + in_regime(self._shift[k], regime, 1)
        if not stretch.length:
            return points
        elapsed = stretch.length / moves
        push = self._forcing[k] + matvec(self.trial.nonlinear.coefficients(points)[1], kick) / math.sqrt(elapsed)
        return move(self._flow, points, points.new_tensor([elapsed]), push[None], regime)[0]

    def _loading(self, k: int) -> Tensor:
        """How the noise of all the moves of a linear step shifts its end, ``[R, n, moves * n]``."""
        stretch, moves = self.steps[k]
        left = torch.arange(moves - 1, -1, -1, dtype=torch.float64) * (stretch.length / moves)
        return matmul(self._propagate(left[:, None]).matrix, self._scale[k]).movedim(0, -2).flatten(-2)

    def _basis(self, k: int) -> Tensor:
        """Orthonormal columns for each regime, along which the noise of a step's moves is the site ``noise``."""
        moves = self.steps[k].moves
        if self.trial.nonlinear is None and moves > 1:
            return torch.linalg.qr(self._loading(k).mT).Q
        return torch.eye(self._noise_dim, dtype=torch.float64).repeat(1, moves, 1) / math.sqrt(moves)

    def ending(self, points: Tensor, regime: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Step ``k`` takes ``points [particles, n]`` to the returned ``center + loading @ noise``.

        That is exact under one linear regime, and else rough.
        """
        length = self.times.new_tensor([self.steps[k].stretch.length])
        if self.trial.nonlinear is None:
            matrix, response, _ = self._propagate(length)
            center = _apply(matrix, points, regime) + in_regime(matvec(response, self._forcing[k]), regime, 1)
            return center, in_regime(self._loading(k) @ self._basis(k), regime, 2)
        center = move(self._flow, points, length, self._forcing[k], regime)[0]
        return center, self.trial.nonlinear.coefficients(points)[1] * length.sqrt()


def _apply(matrices: Tensor, vectors: Tensor, regime: Tensor) -> Tensor:
    """Each of the ``vectors [P, b]`` times its own regime's of the ``matrices [R, a, b]``."""
    return in_regime((vectors @ matrices.flatten(0, 1).T).unflatten(-1, matrices.shape[:2]), regime, 1)


class BootstrapGuide:
    """A guide for :class:`.SMCModel` that leaves every draw to the model, so that particles follow the dynamics.

    >>> start, walk = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, walk, ppadf.UniformPopulation(1.0, 1.0), 3.0)
    >>> model = ppadf.reference.SMCModel(process, torch.zeros(0, 3), [3.0])
    >>> smc = pyro.infer.SMCFilter(model, ppadf.reference.BootstrapGuide(), 5000, max_plate_nesting=0)
    >>> smc.init()
    >>> for k in range(len(model.times)):
    ...     smc.step(k)
    >>> round(smc.get_empirical()["state"].variance.item())  # 1 at the start, and 1 more each second
    4
    """

    def init(self, state: Any) -> None:
        """Propose nothing."""

    def step(self, state: Any, k: int) -> None:
        """Propose nothing."""


class ADFGuide(BootstrapGuide):
    """A guide for :class:`.SMCModel` that steers each particle to the next spike, by the filter's own update.

    It pays where tuning is narrow beside the distance that the state moves in a step. Requested times end
    steps too, so the fewer they are, the further it sees.

    >>> start, walk = dist.Normal(torch.zeros(1), 0.1).to_event(1), ppadf.LinearDynamics(0.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, walk, ppadf.UniformPopulation(1.0, 0.01**2), 1.0)
    >>> model = ppadf.reference.SMCModel(process, torch.tensor([[0.5, 0.0, 3.0]]), [1.0])  # a narrow field, at 3
    >>> smc = pyro.infer.SMCFilter(model, ppadf.reference.ADFGuide(model), 200, max_plate_nesting=0)
    >>> smc.init()
    >>> smc.step(0)
    >>> round(smc.get_empirical()["state"].mean.item(), 1)  # four standard deviations out, with 200 particles
    3.0
    """

    def __init__(self, model: SMCModel) -> None:
        self.model = model

    @torch.no_grad()
    def step(self, state: Any, k: int) -> None:
        """Propose the noise of step ``k``, if that ends at a spike."""
        trial, stretch = self.model.trial, self.model.steps[k].stretch
        if stretch.spike is None or not stretch.length:
            return
        center, loading = self.model.ending(state["state"], state["regime"], k)
        sensing, size = trial.problem.sensing, loading.size(-1)
        lift = concatenate([eye_like(loading), matmul(sensing, loading)], -2)  # noise -> (noise, sensed state)
        cov = matmul(lift, lift.mT)
        if trial.nonlinear is not None:
            cov[..., size:, size:] *= 1.1  # leaves room for the error of the linearisation
        sensed, tuning = center @ sensing.T, trial.tuning(stretch.spike)
        sensed = trial.images(sensed, tuning) if isinstance(tuning, Field) else sensed[:, None]
        joint, read = Belief(torch.nn.functional.pad(sensed, (size, 0)), cov[..., None, :, :]), eye_like(cov)[size:]
        if isinstance(tuning, Field):  # one component a field
            outcomes = field_outcomes(joint, read, Field(*(part[:, None] for part in tuning)))
        else:
            outcomes = curve_outcomes(joint, read, tuning[0], torch.tensor(tuning[1]))
        log_gain, log_floor = trial.spike_terms(stretch.spike, state["regime"])
        updated, log_rate = outcomes.together(), outcomes.log_rate + log_gain[..., None]
        pyro.sample("noise", _proposal(updated.mean[..., :size], updated.cov[..., :size, :size], log_rate, log_floor))


def _proposal(mean: Tensor, cov: Tensor, log_rate: Tensor, log_floor: Tensor) -> TorchDistributionMixin:
    """The mixture ``[P, K]`` together with the prior, which stands for a burst and for any component that failed."""
    identity = eye_like(cov)
    usable = (mean.sum(-1) + cov.sum((-2, -1)) + log_rate).isfinite()
    causes = concatenate([torch.where(usable, log_rate, -torch.inf), log_floor[None]], -1)
    share = causes.softmax(-1).nan_to_num(0.0) * (1 - DEFENSIVE_SHARE)
    share[..., -1] += DEFENSIVE_SHARE
    mean = torch.nn.functional.pad(torch.where(usable[..., None], mean, 0.0), (0, 0, 0, 1))
    cov = concatenate([torch.where(usable[..., None, None], cov, identity), identity[None]], -3)
    return dist.MixtureSameFamily(
        dist.Categorical(share, validate_args=False),
        dist.MultivariateNormal(mean, scale_tril=root(cov + 1e-12 * identity), validate_args=False),
        validate_args=False,
    )


def _standard(dim: int) -> TorchDistributionMixin:
    return dist.Normal(torch.zeros(dim, dtype=torch.float64), 1.0, validate_args=False).to_event(1)


def longest_move(trial: Trial, step: float | None) -> float:
    """A user's ``step``, checked. By default half a spike at the highest rate, or half the filter's own step."""
    problem = trial.problem
    horizon = float(problem.edges[-1])
    if step is None:
        spread = root(trial.cov).T
        peaks = trial.fields.center @ torch.linalg.pinv(problem.sensing).T
        probes = torch.cat([peaks, *(trial.mean + width * spread for width in (-2, -1, 0, 1, 2))])
        factors = trial.factors(None)
        rate = (trial.rates(probes) @ factors.T).max() + problem.intervals[:, 0].sum() * factors.max()
        velocity = matvec(problem.drift, trial.mean) + problem.forcing
        moment = sandwich(problem.drift, trial.cov) + outer(velocity, velocity)
        motion = inner(problem.metric, sandwich(problem.sensing, moment)).max()
        pace = problem.pace.maximum(motion / CROSSING**2) * urgency(problem.gain.max(), problem.laxity)
        step = 0.5 / max(float(rate), float(pace.sqrt()), 25 * trial.jump_rate, 50 / (horizon or 1.0))
    elif not 0 < step < math.inf:
        raise ValueError(f"step must be a positive time, not {step}")
    step = min(step, trial.nonlinear.step) if trial.nonlinear else step
    if not horizon <= MAX_MOVES * step:
        raise ValueError(
            f"a trial of length {horizon:g} takes over {MAX_MOVES:.0e} moves of {step:.2g}; shorten it, or raise step"
        )
    return step


def _plan(trial: Trial, step: float, moves_per_step: int) -> list[_Step]:
    """Cut long stretches into steps. The short one comes first, to give the guide its longest view of a spike."""
    if not isinstance(moves_per_step, int) or moves_per_step < 1:
        raise ValueError(f"moves_per_step must be a whole number of at least 1, not {moves_per_step}")
    steps = []
    for stretch in trial.stretches():
        eventful = stretch.gain or trial.nonlinear or trial.jump_rate
        left = max(math.ceil(stretch.length / step - 1e-3), 1) if eventful else 1
        elapsed = stretch.length / left
        while left:
            moves = (left - 1) % moves_per_step + 1
            left -= moves
            part = stretch._replace(end=stretch.end - left * elapsed, length=moves * elapsed)
            steps.append(_Step(part._replace(spike=None, slot=None) if left else part, moves))
    return steps
