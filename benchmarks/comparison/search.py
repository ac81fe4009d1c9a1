"""The search for settings that the baselines and the peers share."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any


def descend(loss: Callable[..., float], ladders: Mapping[str, Sequence[Any]], sweeps: int = 2) -> dict[str, Any]:
    """Start in the middle of every ladder, and move one setting at a time, a rung at a time, while the loss falls."""
    rungs = {name: (len(ladder) - 1) // 2 for name, ladder in ladders.items()}
    remembered = cache(loss)

    def settings(**moved: int) -> dict[str, Any]:
        return {name: ladders[name][rung] for name, rung in (rungs | moved).items()}

    for name in [*ladders] * sweeps:
        for direction in (1, -1):
            while 0 <= (rung := rungs[name] + direction) < len(ladders[name]):
                if remembered(**settings(**{name: rung})) >= remembered(**settings()):
                    break
                rungs[name] = rung
    return settings()
