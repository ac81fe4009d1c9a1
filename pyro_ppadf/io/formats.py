"""Tell a source's format from its contents, since suffixes are often wrong."""

from __future__ import annotations

import zipfile
from pathlib import Path

from . import guards
from .matlab import MatlabFile
from .neuroscope import NeuroscopeSession, WhlFile, is_neuroscope
from .numpy_files import NumpyFile
from .nwb import NwbFile
from .phy import PhyFolder, is_phy
from .source import Source, TextFile
from .xlsx import Workbook

_PICKLE = "a pickle, which could run code if it were loaded; save its arrays with numpy.savez"
_REFUSED = {
    b"\x80\x02": _PICKLE,
    b"\x80\x03": _PICKLE,
    b"\x80\x04": _PICKLE,
    b"\x80\x05": _PICKLE,
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the frame, or save it as CSV",
}


def open_source(path: Path) -> Source:
    if is_phy(path):
        return PhyFolder(path if path.is_dir() else path.parent)
    if is_neuroscope(path):
        return NeuroscopeSession(path)
    if path.is_dir():
        raise ValueError(
            "this folder has neither Phy's spike_times.npy nor Neuroscope's .res and .clu files; "
            "give the folder that has them, or a file"
        )
    if not path.is_file():  # A pipe can be read only once.
        return TextFile(path)
    with path.open("rb") as file:
        head = file.read(128)
    suffix = path.suffix.lower()
    if head.startswith(b"MATLAB") and head[-2:] in (b"IM", b"MI"):
        return MatlabFile(path)
    if head.startswith(b"\x89HDF"):
        return NwbFile(path)
    if head.startswith(b"\x93NUMPY"):
        return NumpyFile(path)
    if head.startswith(b"PK\x03\x04"):
        return _archive(path)
    for start, what in _REFUSED.items():
        if head.startswith(start):
            raise ValueError(f"it is {what}")
    if suffix == ".mat" and b"\0" in head:
        return MatlabFile(path)
    return WhlFile(path) if suffix == ".whl" else TextFile(path)


def _archive(path: Path) -> Source:
    with guards.parsing("an xlsx or npz file"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names):
        return Workbook(path)
    if all(name.endswith(".npy") for name in names):
        return NumpyFile(path)
    raise ValueError("it is a zip archive but neither xlsx nor npz; unpack it, or save the table as xlsx or CSV")
