"""The folders that Kilosort and Phy write."""

from __future__ import annotations

import ast
import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..recording.choices import Choices, log
from ..recording.containers import SortedSpikes
from ..recording.headers import unit_labels
from ..recording.labels import first_label, keep_labelled
from ..recording.table import label_codes
from . import guards
from .numpy_files import load_npy
from .source import Source, ignore
from .text import read_utf8

_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")
#: Each cluster takes its first label. Saving in Phy leaves only the labels given there in cluster_group.tsv.
_LABEL_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")


class PhyFolder(Source):
    kind = "a Phy or Kilosort folder"
    subjects = ("spike",)

    def __init__(self, path: Path) -> None:
        super().__init__(path if path.is_dir() else path.parent)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        if path.name == "spike_times.npy":
            return any(path.with_name(name).exists() for name in _CLUSTER_FILES)
        return ((path.parent if path.name == "params.py" else path) / "spike_times.npy").exists()

    def contents(self) -> list[str]:
        names = ("spike_times.npy", *_CLUSTER_FILES, *_LABEL_FILES, "params.py")
        return [name for name in names if (self.path / name).exists()]

    def spikes(self, choices: Choices) -> SortedSpikes:
        ignore(choices, "source", "times", "units", "groups", "marks", "layout", "trials")
        name = next((name for name in _CLUSTER_FILES if (self.path / name).exists()), None)
        if name is None:
            raise ValueError("spike_clusters.npy is missing; copy it from the sorter's output")
        samples, clusters = (self._vector(file) for file in ("spike_times.npy", name))
        if len(samples) != len(clusters):
            raise ValueError(
                f"spike_times.npy has {len(samples)} spikes but {name} has {len(clusters)}; "
                "take both from the same run of the sorter"
            )
        times = self._seconds(samples.astype(np.float64), choices)
        files = [self._labels(name, choices) for name in _LABEL_FILES if (self.path / name).is_file()]
        # Labelled clusters without a spike are silent units. Later files may still list clusters that were merged.
        ids = np.concatenate([clusters.astype(np.int64), np.array(list(files[0] if files else ()), dtype=np.int64)])
        codes, names = label_codes(pd.Series(ids))
        spikes = SortedSpikes(times, codes[: len(times)], names)
        labels = [first_label(*(file.get(int(name), "") for file in files)) for name in names]
        return keep_labelled(spikes, labels, choices)

    def _vector(self, name: str) -> np.ndarray:
        values = load_npy(self.path / name)
        numbers = values.dtype.kind in "iu" or (values.dtype.kind == "f" and (values % 1 == 0).all())
        if not numbers or values.size != max(values.shape, default=0):
            raise ValueError(f"{name} must hold one whole number per spike; take it from the sorter's output")
        return values.ravel()

    def _seconds(self, samples: np.ndarray, choices: Choices) -> np.ndarray:
        rate = self._stated_rate(choices)
        if choices.sample_rate or choices.time_unit:
            if rate and rate != choices.sample_rate:
                log.warning("params.py gives a sample rate of %g Hz, which the option overrides", rate)
            return choices.to_seconds(samples, "")
        if rate is None:
            cause = "gives no sample_rate as a plain number" if "params.py" in self.contents() else "is missing"
            raise ValueError(f"params.py {cause}; give the rate in hertz with {choices.option('sample_rate')}")
        log.info("times are sample numbers at %g Hz, from params.py", rate)
        return samples / rate

    def _stated_rate(self, choices: Choices) -> float | None:
        """Parse the one line, never running it. The rest often is not valid Python, for its Windows paths."""
        if not (self.path / "params.py").is_file():
            return None
        text = read_utf8(self.path / "params.py", replace(choices, encoding="latin-1")).decode()
        values = re.findall(r"^sample_rate[ \t]*=([^#;\n]{1,100})", text, re.M)
        try:
            literal = re.sub(r"^(?:np\.|numpy\.)?float(?:32|64)?\((.*)\)$", r"\1", values[-1].strip())
            rate = float(ast.literal_eval(literal))
        except (IndexError, SyntaxError, TypeError, ValueError):
            return None
        return rate if 0 < rate < np.inf else None

    def _labels(self, name: str, choices: Choices) -> dict[int, str]:
        lines = [line for line in read_utf8(self.path / name, choices).decode().split("\n") if line.strip()]
        if not lines:
            return {}
        separator = next((sign for sign in "\t;," if sign in lines[0]), " ")
        with guards.parsing(f"a Phy folder, because of {name}"):
            header, *rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator))
            header = [cell.lower() for cell in header]
            ids = [header.index(key) for key in ("cluster_id", "id") if key in header]
            groups = [header.index(key) for key in ("group", "kslabel") if key in header]
            if not ids or not groups:
                raise ValueError(f"{name} needs the columns 'cluster_id' and 'group'; save it again from Phy")
            rows = [row + [""] * len(header) for row in rows if any(row)]
            clusters = unit_labels([row[ids[0]] for row in rows])
            if wrong := [cluster for cluster in clusters if not re.fullmatch(r"-?\d{1,18}", cluster)]:
                raise ValueError(f"{name} has {wrong[0]!r} for a cluster's number; correct it")
        log.info("labels are from %s", name)
        return {
            int(cluster): first_label(*(row[index] for index in groups))
            for cluster, row in zip(clusters, rows, strict=True)
        }
