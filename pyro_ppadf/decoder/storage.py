"""The decoder file: a NumPy archive of plain arrays and one JSON header. Nothing in it is ever run."""

from __future__ import annotations

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..atomic import atomic_path
from ..recording.arrays import Floats
from .firing import Firing, History
from .latent_states import Ramps
from .marks import Cells
from .model import Model
from .motion import Motion
from .occupancy import Blobs
from .readout import Readout
from .regimes import Regimes
from .settings import SCORED, Settings
from .tracking import Frame
from .tuning import Tuning

FORMAT, VERSION = "pyro_ppadf decoder", 3
MAX_BYTES = 2**30

_TUNING = {"background": "N", "owner": "F", "height": "F", "center": "Fm", "slope": "Fm", "precision": "Fmm"}
_SHAPES = {
    "frame": {"center": "d", "scale": "d", "period": "d"},
    "tuning": _TUNING,
    "tempered": _TUNING,
    "motion": {"drift": "nn", "noise_cov": "nn", "spread": "nn"},
    "cells": {"group": "C", "units": "Ck", "share": "Ck", "center": "Cw", "scale": "Gw"},
    "support": {"weight": "K", "mean": "Km", "cov": "Kmm"},
    "arena": {"weight": "A", "mean": "Ad", "cov": "Add"},
    "model": {"power": "", "period": "n", "speed": "d"},
    "calibration": {"inflation": "2"},
    "history": {"weights": "NJ", "time_constants": "J"},
    "regimes": {"pace": "R", "share": "R", "switch_rate": "RR", "mean_speed": ""},
    "firing": {"gain": "RN"},
    "by_place": {name: letters.replace("F", "P").replace("m", "d") for name, letters in _TUNING.items()},
    "ramps": {"base_rate": "L", "loading": "Ln"},
    "readout": {"weights": "Xd", "scale": "d"},
}
_ADDED = {
    "history": (2, {"weights": 0.0, "time_constants": 0.0}),
    "regimes": (2, {"pace": 1.0, "share": 1.0, "switch_rate": 0.0, "mean_speed": 1.0}),
    "firing": (2, {"gain": 1.0}),
    "ramps": (3, {"base_rate": 0.0, "loading": 0.0}),
    "readout": (3, {"weights": 0.0, "scale": 1.0}),
}
"""The version that added each part, and what fills its arrays before: one regime, no time constants, no latents."""

_INDICES = {"owner": "N", "units": "N", "group": "G"}
_NONNEGATIVE = (*_INDICES, "background", "height", "share", "period", "weights", "switch_rate", "base_rate")
_POSITIVE = ("power", "scale", "speed", "inflation", "weight", "time_constants", "pace", "gain", "mean_speed")
_DEFINITE = ("noise_cov", "spread", "cov")


@dataclass(frozen=True)
class Fitted:
    """All that a decoder knows. ``names`` lists every source seen in training, and ``used`` those modelled.

    ``by_place`` is the tuning to the columns alone, without velocity or regimes.
    """

    columns: tuple[str, ...]
    names: tuple[str, ...]
    used: tuple[str, ...]
    marks: tuple[str, ...]
    frame: Frame
    model: Model
    arena: Blobs
    inflation: Floats
    report: dict[str, Any]
    by_place: Tuning
    readout: Readout


def save(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the file atomically."""
    header = {"format": FORMAT, "version": VERSION, "settings": asdict(fitted.model.settings)}
    header |= {name: getattr(fitted, name) for name in ("columns", "names", "used", "marks", "report")}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8), **_arrays(fitted))


def fingerprint(fitted: Fitted) -> int:
    """A checksum of the model that decodes, which saving, loading and a newer version of the file all keep."""
    unused = ("by_place", *(() if fitted.model.settings.latents else ("ramps", "readout")))
    arrays = (array for name, array in _arrays(fitted).items() if not name.startswith(unused))
    parts = [np.ascontiguousarray(array, np.float64).tobytes() for array in arrays]
    return zlib.crc32(b"".join([repr(fitted.model.settings).replace(", latents=0", "").encode(), *parts]))


def _arrays(fitted: Fitted) -> dict[str, Any]:
    owners = vars(fitted) | vars(fitted.model) | fitted.model.firing._asdict() | {"calibration": fitted}
    return {f"{part}.{name}": getattr(owners[part], name) for part, shapes in _SHAPES.items() for name in shapes}


def load(path: str | os.PathLike[str]) -> Fitted:
    """Read the file, and check every array in it."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, OSError)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES} bytes")
                header = json.loads(_array(archive, "header").tobytes())
                if header["format"] != FORMAT:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    return _assemble(header, archive)
        except damage as error:
            raise ValueError(
                f"{path} is not a whole decoder file ({error}); copy it again, or make one with ppadf fit"
            ) from None
    raise ValueError(
        f"{path} has format version {header['version']}, and this pyro_ppadf reads up to {VERSION}; "
        "upgrade pyro_ppadf, or fit again"
    )


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    """Read no more than the member holds, whatever size it declares."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        data = member.read()
    if dtype.kind not in "iuf" or len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{name} is not a plain array of numbers")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _assemble(header: dict[str, Any], archive: zipfile.ZipFile) -> Fitted:
    settings = Settings(**header["settings"] | (SCORED if header["version"] == 1 else {}))
    columns, names, used, marks = (tuple(map(str, header[key])) for key in ("columns", "names", "used", "marks"))
    d, latent = len(columns), bool(settings.latents)
    n, m = d * (1 + settings.velocity) + settings.latents, d * (1 + settings.senses_velocity)
    sizes = {"2": 2, "d": d, "n": n, "m": m, "G": len(used), "w": len(marks), "R": settings.regimes}
    sizes |= {"L": len(used) * latent, "X": (1 + n + d * n) * latent} | ({"N": len(used)} if latent else {})
    parts: dict[str, dict[str, Any]] = {}
    for part, shapes in _SHAPES.items():
        for name, letters in shapes.items():
            if part in _ADDED and header["version"] < _ADDED[part][0]:
                array = np.full([sizes.setdefault(letter, 0) for letter in letters], _ADDED[part][1][name])
            elif header["version"] < 3 and part == "by_place":
                array = getattr(Tuning(**parts["tuning"]).profile(len(columns)), name)
            else:
                array = _array(archive, f"{part}.{name}").astype(np.int64 if name in _INDICES else np.float64, "C")
            wanted = tuple(sizes.setdefault(letter, size) for letter, size in zip(letters, array.shape, strict=False))
            if array.ndim != len(letters) or array.shape != wanted or not np.isfinite(array).all():
                raise ValueError(f"{part}.{name} has the wrong shape, or is not finite")
            nonnegative = name in _NONNEGATIVE and part != "readout"
            if (nonnegative and (array < 0).any()) or (name in _POSITIVE and (array <= 0).any()):
                raise ValueError(f"{part}.{name} is too low")
            if name in _INDICES and array.max(initial=0) >= sizes[_INDICES[name]]:
                raise ValueError(f"{part}.{name} names a unit that is not there")
            if name in _DEFINITE:
                np.linalg.cholesky(array)
            parts.setdefault(part, {})[name] = array
    model = Model(
        settings,
        firing=Firing(Tuning(**parts["tuning"]), History(**parts["history"]), **parts["firing"]),
        regimes=Regimes(**parts["regimes"]),
        tempered=Tuning(**parts["tempered"]),
        motion=Motion(**parts["motion"]),
        cells=Cells(**parts["cells"]),
        support=Blobs(**parts["support"]),
        power=float(parts["model"]["power"]),
        period=parts["model"]["period"],
        speed=parts["model"]["speed"],
        ramps=Ramps(**parts["ramps"]),
    )
    frame, arena, inflation = Frame(**parts["frame"]), Blobs(**parts["arena"]), parts["calibration"]["inflation"]
    report, by_place = dict(header["report"]), Tuning(**parts["by_place"])
    return Fitted(
        columns, names, used, marks, frame, model, arena, inflation, report, by_place, Readout(**parts["readout"])
    )
