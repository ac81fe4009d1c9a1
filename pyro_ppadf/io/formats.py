"""Tell a source's format from its contents, since suffixes are often wrong."""

from __future__ import annotations

from pathlib import Path

from .deeplabcut import DeepLabCutCsv, DeepLabCutHdf5
from .matlab import MatlabFile
from .neuroscope import NeuroscopeSession, WhlFile
from .numpy_files import NumpyFile
from .nwb import NwbFile
from .phy import PhyFolder
from .sleap import SleapAnalysis
from .source import Source, TextFile
from .xlsx import Workbook

FORMATS: tuple[type[Source], ...] = (
    PhyFolder,
    NeuroscopeSession,
    NwbFile,
    SleapAnalysis,
    DeepLabCutHdf5,
    MatlabFile,
    Workbook,
    NumpyFile,
    DeepLabCutCsv,
    WhlFile,
)
"""The first that recognises a path reads it. What none does is a text table."""

_HEAD_BYTES = 4096
_PICKLE = "a pickle, which could run code if it were loaded; save its arrays with numpy.savez"
_REFUSED = {
    b"\x80\x02": _PICKLE,
    b"\x80\x03": _PICKLE,
    b"\x80\x04": _PICKLE,
    b"\x80\x05": _PICKLE,
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the frame, or save it as CSV",
    b"PK\x03\x04": "a zip archive but neither xlsx nor npz; unpack it, or save the table as xlsx or CSV",
    b"\x89HDF": "an HDF5 file but not NWB 2, DeepLabCut's output or SLEAP's analysis export; "
    "export a SLEAP project as analysis HDF5 or CSV, and save other arrays with numpy.savez, or as CSV",
}


def open_source(path: Path) -> Source:
    head = b""
    if path.is_file():  # A pipe can be read only once.
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    for kind in FORMATS:
        if kind.recognises(path, head):
            return kind(path)
    if path.is_dir():
        raise ValueError(
            "this folder has neither Phy's spike_times.npy nor Neuroscope's .res and .clu files; "
            "give the folder that has them, or a file"
        )
    for start, what in _REFUSED.items():
        if head.startswith(start):
            raise ValueError(f"it is {what}")
    return TextFile(path)
