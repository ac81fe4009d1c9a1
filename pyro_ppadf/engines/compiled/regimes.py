"""Which regime a component is in, and the factors that regimes and covariates put on the rates."""

from .algebra import formula, routine
from .layout import Pointer
from .matrix import LANES


@formula
def regime_of(run: Pointer, k: int) -> int:
    """A component's regime."""
    return int((run.bank + k).regime)


@routine
def slot_of(run: Pointer, k: int) -> int:
    """Where a component stands in a reading, among the slots of its regime."""
    if run.sizes.regimes == 1:
        return k
    slot = regime_of(run, k)
    for i in range(k):
        slot += run.sizes.regimes * (regime_of(run, i) == regime_of(run, k))
    return slot


@formula
def _width(run: Pointer) -> int:
    return run.sizes.fields * LANES + run.sizes.intervals


@formula
def _place(run: Pointer, owned: int) -> int:
    """Where the factor of a field or an interval lies. The fields are padded to whole blocks."""
    return owned if owned < run.sizes.owned - run.sizes.intervals else owned + _width(run) - run.sizes.owned


@formula
def _timed(run: Pointer, source: int) -> float:
    return run.problem.source_gain[run.edge * run.sizes.gains + source] if run.sizes.pieces else 1.0


@routine
def factors_of(run: Pointer, regime: int) -> Pointer:
    """The factors of the fields, and then of the intervals, in a regime and up to the present edge."""
    sizes = run.sizes
    if run.factored != (run.edge if sizes.pieces else 0):
        run.factored = run.edge if sizes.pieces else 0
        for r in range(sizes.regimes):
            for owned in range(sizes.owned):
                source = run.problem.owners[owned]
                factor = run.problem.regime_gain[r * sizes.gains + source] * _timed(run, source) if sizes.gains else 1.0
                run.factors[r * _width(run) + _place(run, owned)] = factor
    return run.factors + regime * _width(run)


@routine
def factors_adjoint(run: Pointer, regime: int) -> None:
    """Carry ``run.factors_bar`` back to the gains."""
    for owned in range(run.sizes.owned if run.sizes.gains else 0):
        source, bar = run.problem.owners[owned], run.factors_bar[_place(run, owned)]
        place = regime * run.sizes.gains + source
        run.problem_bar.regime_gain[place] += bar * _timed(run, source)
        if run.sizes.pieces:
            run.problem_bar.source_gain[run.edge * run.sizes.gains + source] += bar * run.problem.regime_gain[place]
