"""Running each method on a recording, and keeping its model and its estimates for the next time."""

from __future__ import annotations

import importlib
import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .clock import running_time
from .recording import Recording
from .scoring import Estimates

TITLES = {
    "ours": "ours",
    "grid": "tuned grid",
    "gru": "causal GRU",
    "rtc": "replay_trajectory_classification",
    "pynapple": "pynapple",
    "dynamax": "dynamax",
}
"""The methods of the tables. Two more, ``marks`` and the centred baselines, are variants of these."""
CENTRED = {"grid_centred": 0.04, "gru_centred": 0.1}
"""The baselines as they are often run: on bins of these seconds, with each estimate dated at its bin's centre."""
IN_PEERS_ENVIRONMENT = ("rtc", "dynamax")
MODULES = {"rtc": "peer_rtc", "pynapple": "peer_pynapple", "dynamax": "peer_dynamax"}


def applies(method: str, recording: Recording) -> bool:
    if method == "marks":
        return (recording.folder / "marks.csv").exists()
    # replay_trajectory_classification fits to spikes marked as 0 or 1, which counts in wide bins cannot give.
    return not (method == "rtc" and recording.counted)


@dataclass(frozen=True)
class Entry:
    """One method on one recording. Its files are a model, a record of its fit, and its estimates."""

    method: str
    recording: Recording
    keep: Path

    def file(self, ending: str) -> Path:
        return self.keep / self.recording.name / f"{self.method}.{ending}"

    @property
    def model_file(self) -> Path:
        return self.file("pickle")

    def _import(self) -> ModuleType:
        name = self.method.removesuffix("_centred")
        return importlib.import_module(f".{MODULES.get(name, name)}", __package__)

    def fit(self) -> dict[str, Any]:
        """Write the model. Give its settings, and the CPU seconds of the whole and of the last fit alone."""
        module, training = self._import(), self.recording.training(CENTRED.get(self.method))
        settings, choosing = running_time(lambda: module.choose(training))
        model, fitting = running_time(lambda: module.fit(training, **settings))
        self.model_file.write_bytes(pickle.dumps(model))
        return {"settings": settings, "seconds": choosing + fitting, "last_fit_seconds": fitting}

    def decoding(self) -> Callable[[], Estimates]:
        """Read the files, and give the call that goes from spikes in memory to the estimates of the test range."""
        module, model, recording = self._import(), pickle.loads(self.model_file.read_bytes()), self.recording
        recording.bins(recording.test)

        def decode() -> Estimates:
            bins = recording.bins(recording.test, CENTRED.get(self.method))
            return Estimates(bins.times, module.decode(model, bins))

        return decode

    def write_estimates(self) -> None:
        self.decoding()().save(self.file("estimates.npz"))

    def complete(self) -> None:
        """Compute whatever is missing. The record is written after the model, and the estimates last of all."""
        self.model_file.parent.mkdir(parents=True, exist_ok=True)
        if not self.model_file.exists():
            self.forget()
            self.file("json").write_text(json.dumps(self.fit()))
        if not self.is_complete():
            self.write_estimates()

    def is_complete(self) -> bool:
        return self.model_file.exists() and self.file("estimates.npz").exists()

    def forget(self) -> None:
        for file in self.model_file.parent.glob(f"{self.method}.*"):
            file.unlink()

    def record(self) -> dict[str, Any]:
        """What :meth:`fit` gave; nothing for a model that was fitted elsewhere and copied in."""
        return json.loads(self.file("json").read_text()) if self.file("json").exists() else {}

    def estimates(self, kind: str = "estimates") -> Estimates:
        with np.load(self.file(f"{kind}.npz")) as stored:
            return Estimates(**stored)

    def decoding_seconds(self) -> float:
        """The least of three runs; one is enough for a method that takes over 5 s."""
        decode = self.decoding()
        first = running_time(decode)[1]
        return first if first > 5 else min(first, *(running_time(decode)[1] for _ in range(2)))

    def decoding_bytes(self) -> int:
        """The peak of memory above the imports, with the model and the spikes. It needs a new process, on Linux."""
        from measure import forget_peak, resident_bytes

        self._import()
        imported, decode = resident_bytes(), self.decoding()
        forget_peak()
        decode()
        return resident_bytes("VmHWM") - imported
