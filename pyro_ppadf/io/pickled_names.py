"""The names that pandas and pynapple store inside pickles, which are scanned as bytes and never loaded."""

from __future__ import annotations

import pickletools

from . import guards

MAX_BYTES = 2**24


def strings_in(data: bytes) -> list[str]:
    """Every string that the pickle spells out or refers back to, in order."""
    guards.check_size(len(data), MAX_BYTES, "bytes of names")
    found: list[str] = []
    remembered: dict[object, str | None] = {}
    last = None
    for opcode, argument, _ in pickletools.genops(data):
        if opcode.name == "MEMOIZE" or opcode.name.endswith("PUT"):
            remembered[len(remembered) if argument is None else argument] = last
            continue
        if opcode.name.endswith("GET"):
            last = remembered.get(argument)
        else:
            last = str(argument) if "UNICODE" in opcode.name or "STRING" in opcode.name else None
        if last is not None:
            found.append(last)
    return found
