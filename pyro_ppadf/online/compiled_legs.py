"""Legs on the kernel, with its arguments laid out once so that an update costs microseconds."""

import numpy as np

from ..adf.problem import Problem, Settings
from ..kernels.compile import forward_kernel
from ..kernels.engine import kernel_inputs
from ..kernels.forward import BELIEF, PLACE
from ..kernels.trial import HEAD, OPENS, Move, tape_width
from ..model.transition import TERMS
from .legs import Leg, Reached

_BUDGET = 256  # moves a call
_MEAN, _COV, _GAIN, _FORCING, _STOP_TIME, _SPIKES = (
    Problem._fields.index(name) for name in ("mean", "cov", "gain", "forcing", "stop_time", "spikes")
)


class CompiledLegs:
    """As :class:`~.legs.TorchLegs`. The start of the last step is read off the tape."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.m, self.n = problem.sensing.shape
        arrays, *self.rest = kernel_inputs(problem, settings)
        self.arrays = [array.copy() for array in arrays]
        self.tape = np.empty((_BUDGET + settings.spikes_per_step + 1, tape_width(self.n, self.m)))
        self.series, self.trials = np.empty(2 * TERMS * self.n**2), np.zeros(1, np.intp)

    def __call__(self, leg: Leg) -> tuple[Reached, Reached]:
        n, arrays = self.n, self.arrays
        arrays[_MEAN][0], arrays[_COV][0], arrays[_FORCING][0] = leg.mean, leg.cov.ravel(), leg.forcing
        arrays[_GAIN][0], arrays[_STOP_TIME][0], arrays[_SPIKES] = leg.gain, leg.length, leg.spikes.reshape(1, -1)
        cursor, outputs = np.zeros(BELIEF + n + n * n), (np.empty((1, n)), np.empty((1, n * n)), np.empty((1, 1)))
        settled = Reached(leg.mean, leg.cov, 0, 0.0, 0.0)
        while not cursor[PLACE]:
            rows = forward_kernel(n, self.m)(
                tuple(arrays), *self.rest, self.trials, cursor, self.tape, _BUDGET, self.series, outputs
            )
            for entry in self.tape[:rows][::-1]:
                move = Move(*entry[:HEAD].tolist())
                if int(move.flags) & OPENS:
                    belief = entry[HEAD : HEAD + n + n * n].copy()
                    settled = Reached(
                        belief[:n], belief[n:].reshape(n, n), int(move.spike), move.time, move.log_likelihood
                    )
                    break
        return settled, Reached(outputs[0][0], outputs[1].reshape(n, n), len(leg.spikes), leg.length, outputs[2].item())
