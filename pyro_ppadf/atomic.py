"""Write outputs so that an interrupt or a full disk leaves the earlier ones whole."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` if the block ends without an error.

    The temporary file has the same suffix, so writers that choose a format by it work unchanged::

        with atomic_path("decoder.npz") as temporary:
            np.savez(temporary, **arrays)
    """
    path = Path(path)
    with atomic_folder(path.parent) as stage:
        yield stage(path.name)


@contextmanager
def atomic_folder(folder: str | os.PathLike[str]) -> Iterator[Callable[[str], Path]]:
    """Yield a function from a file's name in ``folder`` to the temporary path to write it at.

    No file replaces an earlier one until the block has ended and all are on disk; each is then renamed in
    turn. Missing folders are made, and other files in the folder stay::

        with atomic_folder("decoded") as stage:
            stage("summary.json").write_text(summary)
            figure.savefig(stage("decoded.png"))
    """
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "This is a file, so choose another folder", str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    staged: dict[Path, Path] = {}

    def stage(name: str) -> Path:
        wanted = folder / name
        if wanted.is_dir():
            raise IsADirectoryError(errno.EISDIR, "This is a folder, so give a file's name", str(wanted))
        if wanted.exists() and not wanted.is_file():
            return wanted  # A device or a pipe is written to, never replaced.
        target = wanted.resolve()
        if target not in staged:
            staged[target] = _reserve(target, wanted)
        return staged[target]

    try:
        yield stage
        for target, temporary in staged.items():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                with suppress(OSError):  # Some network and USB drives have no permissions to set.
                    shutil.copymode(target, temporary)
        for target, temporary in staged.items():
            temporary.replace(target)
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _reserve(target: Path, wanted: Path) -> Path:
    """Make an empty file beside the target, since a rename is atomic only within one file system."""
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{wanted.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(wanted)) from None
    return temporary
