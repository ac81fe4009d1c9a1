"""Size limits, optional libraries, and clear errors for damaged files."""

from __future__ import annotations

import importlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

MAX_TEXT_BYTES = 2 * 2**30
MAX_ARRAY_BYTES = 4 * 2**30
MAX_COLUMNS = 20_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse more than ``limit`` of ``what``, a plural such as "bytes of text"."""
    if size > limit:
        raise ValueError(
            f"it holds more than the limit of {limit:,} {what}; save the part that you need in a smaller file"
        )


def check_archive(path: Path, limit: int) -> None:
    """Refuse a zip archive by its unpacked size. ``zipfile`` never unpacks more than is declared."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit, "bytes when unpacked")


def zip_members(path: Path, head: bytes) -> list[str]:
    """The names in a zip archive; none for another file."""
    if not head.startswith(b"PK\x03\x04"):
        return []
    with parsing("an xlsx or npz file"), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"this needs the package {module}, which cannot be imported ({error}); "
            f"run `pip install {module}`, or install pyro_ppadf with its '{extra}' extra"
        ) from error


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Give one message for the many errors that other libraries raise on a damaged or foreign file."""
    try:
        yield
    except (MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        if _raised_here(error):
            raise
        detail = " ".join(str(error).split())[-200:] or type(error).__name__
        raise ValueError(
            f"it cannot be read as {kind} ({detail}); if it is cut short or damaged, copy or export it again"
        ) from error


def _raised_here(error: Exception) -> bool:
    """Whether this is one of this package's own messages about bad input."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return type(error) is ValueError and module.startswith("pyro_ppadf.")
