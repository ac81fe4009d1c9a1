"""Find and choose the parts of an open NWB file."""

from __future__ import annotations

from typing import Any

from ..recording.choices import Choices, log
from ..recording.headers import listing


def is_a(item: Any, kind: str) -> bool:
    return any(base.__name__ == kind for base in type(item).__mro__)


def find(nwb: Any, kind: str) -> dict[str, Any]:
    """The parts of one neurodata type, by their paths in the file."""
    io = nwb.get_read_io()
    parts = [item for item in nwb.all_children() if is_a(item, kind)]
    paths = {io.manager.get_builder(item).path.removeprefix("root/"): item for item in parts}
    return dict(sorted(paths.items()))


def ending_in(parts: dict[str, Any], name: str) -> list[str]:
    """The paths whose last steps are this name."""
    return [path for path in parts if f"/{path}".endswith(f"/{name.strip('/')}")]


def choose(parts: dict[str, Any], likely: list[str], what: str, name: str | None, choices: Choices) -> Any:
    """The one part with this name, or inside a group of this name; without a name, the one ``likely`` part."""
    if not parts:
        raise ValueError(f"it holds no {what}; give another file, and see `ppadf inspect` for what this one holds")
    found = likely
    if name is not None:
        found = ending_in(parts, name) or [p for p in parts if f"/{name.strip('/')}/".casefold() in f"/{p}/".casefold()]
    if len(found) != 1:
        several = ", or join several with commas" if what == "series" else ""
        raise ValueError(f"choose a {what} among {listing(list(parts), 30)} with {choices.option('source')}{several}")
    log.info("%s: %r", what, found[0])
    return parts[found[0]]
