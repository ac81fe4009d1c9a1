"""Tell a source's format."""

from __future__ import annotations

from pathlib import Path

from .source import Source, TextFile


def open_source(path: Path) -> Source:
    return TextFile(path)
