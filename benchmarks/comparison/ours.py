"""Our decoder with its default settings, through its public interface."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import pyro_ppadf as ppadf

from .clock import running_time
from .methods import Entry
from .recording import Recording
from .scoring import Estimates


@dataclass(frozen=True)
class Session:
    """A recording as our readers give it: the sorted spikes, or with ``marks`` the same spikes by tetrode."""

    recording: Recording
    marks: bool = False

    @cached_property
    def spikes(self) -> Any:
        if self.marks:
            return ppadf.read_spikes(self.recording.folder / "marks.csv", groups="tetrode", marks=self._amplitudes())
        return ppadf.read_spikes(self.recording.spike_file)

    def _amplitudes(self) -> list[str]:
        with (self.recording.folder / "marks.csv").open() as file:
            return [name for name in file.readline().strip().split(",") if name.startswith("amp")]

    @cached_property
    def behavior(self) -> Any:
        return ppadf.read_behavior(self.recording.folder / "behavior.csv", self.recording.columns)

    @cached_property
    def observed(self) -> Any:
        return self.recording.interval_file and ppadf.read_intervals(self.recording.interval_file)

    def fitting(self, **settings: Any) -> Callable[[], ppadf.Decoder]:
        """Read the files, and give the call that fits."""
        spikes, behavior, recording = self.spikes, self.behavior, self.recording
        scope = {"time_range": recording.train, "observed": self.observed, "circular": ["angle"] * recording.circular}
        return lambda: ppadf.Decoder.fit(spikes, behavior, **scope, **settings)

    def decoding(self, decoder: ppadf.Decoder, smooth: bool = False) -> Callable[[], Estimates]:
        """Read the files, and give the call that decodes the test range at the times of every other method."""
        spikes, recording = self.spikes, self.recording
        span = recording.times(recording.test)[0], recording.test[1]
        scope = {"time_range": span, "observed": self.observed, "step": recording.step}

        def decode() -> Estimates:
            decoded = decoder.decode(spikes, **scope, smooth=smooth)
            return Estimates(decoded.times, decoded.mean, decoded.covariance)

        return decode


class OurEntry(Entry):
    """The method ``ours``, or ``marks``. Its model is an ordinary decoder file; the smoother's path is kept too."""

    @cached_property
    def session(self) -> Session:
        return Session(self.recording, marks=self.method == "marks")

    @property
    def model_file(self) -> Path:
        return self.file("npz")

    def _import(self) -> ModuleType:
        """Our package loads its parts at first use."""
        importlib.import_module("pyro_ppadf.io")
        return importlib.import_module("pyro_ppadf.decoder.decoder")

    def decoder(self) -> ppadf.Decoder:
        return ppadf.Decoder.load(self.model_file)

    def fit(self) -> dict[str, Any]:
        decoder, seconds = running_time(self.session.fitting(workers=1))
        decoder.save(self.model_file)
        return {"settings": decoder.settings, "seconds": seconds}

    def decoding(self) -> Callable[[], Estimates]:
        return self.session.decoding(self.decoder())

    def write_estimates(self) -> None:
        self.session.decoding(self.decoder(), smooth=True)().save(self.file("smoothed.npz"))
        super().write_estimates()
