"""The kernel as a stream, laid out once so that an update costs microseconds."""

import numpy as np

from ..engines.compiled.compile import filter_kernel
from ..engines.compiled.layout import Sizes
from ..engines.compiled.workspace import Layout, Workspace, address_of, pin, record
from ..engines.problem import Clock, Plan, Problem
from .stream import Carried, Inputs, Reading

_PLACES = [Problem._fields.index(name) for name in Inputs._fields]
_REPORTED = Clock._fields.index("reported")


class CompiledStream:
    """As :class:`~.stream.TorchStream`. The problem must have one time, and a row of spikes."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.given = problem, plan
        layout = Layout.of(problem, plan)
        self.pinned, (self.addresses,) = pin(Problem(*(part.detach().clone() for part in problem)), layout)
        work, self.kernel = Workspace(layout), filter_kernel(*layout.kind)
        self.work, self.sizes, self.clock = work, record(work.array("sizes"), Sizes), work.array("clock")
        self.bank = work.array("bank").reshape(-1, layout.row_words)[: work.run["room"]]
        self.solution, self.solutions = layout.solution.allocate()
        self.components = [layout.solution.part(self.solution, k, ())[0] for k in range(3)]
        work.run["problem"], work.run["solution"] = address_of(self.addresses), address_of(self.solutions)
        work.run["trials"], work.run["budget"] = 1, 2**22
        self._inputs: list[np.ndarray | None] = [None] * len(_PLACES)
        self.advance(None, Inputs(*(self.pinned[place].numpy() for place in _PLACES)))  # works out the constants

    def __reduce__(self) -> tuple[type, tuple[Problem, Plan]]:
        return type(self), self.given  # a copy must have addresses of its own

    def advance(self, carried: Carried | None, inputs: Inputs) -> tuple[Carried, Reading]:
        """Run on, or from the start, up to the one time of the inputs or else to their last edge."""
        run, sizes, bank = self.work.run, self.sizes, self.bank
        for k, array in enumerate(inputs):
            if array is not self._inputs[k]:
                self.addresses[_PLACES[k]], self._inputs[k] = address_of(array), array
        sizes["spikes"], sizes["edges"] = len(inputs.spikes), len(inputs.edges)
        sizes["scaled"], sizes["floored"] = len(inputs.spike_gain), len(inputs.spike_floor)
        if len(inputs.source_gain):
            sizes["pieces"], run["factored"] = len(inputs.source_gain), -1
        run["trial"] = run["spike"] = run["edge"] = run["reading"] = run["status"] = 0
        if carried is not None:
            self.clock[:], bank[:] = carried
            run["moves"], run["count"] = 1, np.count_nonzero(bank[:, 0] > -np.inf) if len(bank) > 1 else 1
        else:
            run["moves"] = 0
        weights, means, covs = self.components
        weights[:] = 0.0
        while not run["trial"]:
            run["top"] = 0
            self.kernel(self.work.address)
        if (count := run["count"]) < len(bank):  # as in the torch engine, an empty slot holds a copy of a full one
            bank[count:], bank[count:, 0] = bank[0], -np.inf
        reading = Reading(weights.copy(), means.copy(), covs.copy(), float(self.clock[_REPORTED]), int(run["status"]))
        return Carried(self.clock.copy(), bank.copy()), reading
