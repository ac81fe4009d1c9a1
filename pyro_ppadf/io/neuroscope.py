"""Neuroscope and Klusters sessions: BASE.xml, with BASE.res.N and BASE.clu.N for each shank."""

from __future__ import annotations

import glob
import io
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..recording.choices import Choices, log
from ..recording.containers import SortedSpikes
from ..recording.headers import listing
from ..recording.labels import keep_labelled
from ..recording.table import Table
from . import guards
from .source import Source, TextFile, ignore
from .text import read_utf8

_SHANK_FILE = re.compile(r"(?P<base>.+)\.(res|clu)\.(?P<shank>\d+)")
_RESERVED = {0: "noise", 1: "mua"}


def _shank_files(path: Path) -> list[re.Match[str]]:
    """The files of a folder, or of the session that a .xml, .res or .clu file belongs to."""
    if path.is_dir():
        files = list(path.iterdir())
    elif path.suffix == ".xml" or _SHANK_FILE.fullmatch(path.name):
        base = re.sub(r"\.(xml|(res|clu)\.\d+)$", "", path.name)
        files = [file for file in path.parent.glob(glob.escape(base) + ".*") if Path(file.stem).stem == base]
    else:
        return []
    return [found for file in files if file.name[0] != "." and (found := _SHANK_FILE.fullmatch(file.name))]


class NeuroscopeSession(Source):
    kind = "a Neuroscope session"
    subjects = ("spike",)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(_shank_files(path))

    def contents(self) -> list[str]:
        return sorted(found[0] for found in _shank_files(self.path))

    def spikes(self, choices: Choices) -> SortedSpikes:
        ignore(choices, "source", "times", "units", "groups", "marks", "layout", "trials")
        files = _shank_files(self.path)
        bases = sorted({found["base"] for found in files})
        if len(bases) > 1:
            raise ValueError(f"it holds the sessions {listing(bases)}; give the .xml file of one")
        base = (self.path if self.path.is_dir() else self.path.parent) / bases[0]
        samples, units, names, labels = [], [], list[str](), list[str]()
        for shank in sorted({found["shank"] for found in files}, key=int):
            times, clusters = (_integers(Path(f"{base}.{kind}.{shank}"), choices) for kind in ("res", "clu"))
            clusters = clusters[1:]  # The first line is the number of clusters.
            if len(times) != len(clusters):
                raise ValueError(
                    f"shank {shank} has {len(times)} spikes in its .res file but {len(clusters)} in its .clu "
                    "file; take both, whole, from the same sorting"
                )
            ids, codes = np.unique(clusters, return_inverse=True)
            samples.append(times)
            units.append(codes + len(names))
            names += [f"{shank}:{cluster}" for cluster in ids]
            labels += [_RESERVED.get(cluster, "good") for cluster in ids]
        times = _seconds(np.concatenate(samples).astype(np.float64), Path(f"{base}.xml"), choices)
        spikes = SortedSpikes(times, np.concatenate(units), tuple(names))
        return keep_labelled(spikes, labels, choices, drop=("noise", "mua"))


class WhlFile(TextFile):
    """Tracked lights, a row per video frame, with -1 where a light was lost."""

    kind = "a Neuroscope position file"
    subjects = ("behavior",)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return path.suffix.lower() == ".whl" and path.is_file() and not head.startswith(b"PK")

    def table(self, choices: Choices) -> Table:
        if choices.sample_rate is None and choices.frame_times is None:
            raise ValueError(f"a .whl file has no times; give the frame rate with {choices.option('sample_rate')}")
        table = super().table(choices)
        frame = table.frame.mask(table.frame == -1)
        frame.insert(0, "frame", np.arange(len(frame)))
        names = ["x", "y", "x2", "y2"][: len(table.names)] if len(table.names) <= 4 else table.names
        return Table(frame, ["frame", *names])


def _integers(path: Path, choices: Choices) -> np.ndarray:
    if not path.is_file():
        raise ValueError(f"{path.name} is missing; every shank needs both its .res and its .clu file")
    text = read_utf8(path, choices)
    if not text.strip():
        return np.empty(0, dtype=np.int64)
    with guards.parsing(f"a Neuroscope session, because of {path.name}"):
        return np.loadtxt(io.BytesIO(text), dtype=np.int64, ndmin=2).squeeze(axis=1)


def _seconds(samples: np.ndarray, xml: Path, choices: Choices) -> np.ndarray:
    if choices.sample_rate or choices.time_unit:
        return choices.to_seconds(samples, "")
    try:
        text = read_utf8(xml, replace(choices, encoding="latin-1")).decode()  # Only digits are needed.
        rate = float(ElementTree.fromstring(text.strip()).findtext("acquisitionSystem/samplingRate", ""))
    except (FileNotFoundError, ElementTree.ParseError, ValueError):
        rate = np.nan
    if not 0 < rate < np.inf:
        cause = "gives no readable sampling rate" if xml.exists() else "is missing"
        raise ValueError(f"{xml.name} {cause}; give the rate in hertz with {choices.option('sample_rate')}")
    log.info("times are sample numbers at %g Hz, from %s", rate, xml.name)
    return samples / rate
