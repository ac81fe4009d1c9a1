"""Recordings to try the decoder on: a simulated one, and public ones from their owners' repositories.

Each public file is pinned by commit and checksum, and is downloaded once. None is part of this package, and this
package's licence does not cover them.
"""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .io import read_behavior, read_spikes
from .io.guards import require
from .recording.containers import Behavior, SortedSpikes

__all__ = ["Dataset", "linear_track", "open_field", "simulated_track"]


class Dataset(NamedTuple):
    """A recording, which unpacks as ``spikes, behavior``. Both are timed in seconds on one clock.

    :ivar spikes: the :class:`.SortedSpikes`.
    :ivar behavior: the tracked :class:`.Behavior`, whose ``values`` are ``[samples, columns]``.

    >>> recording = ppadf.datasets.simulated_track(10.0)
    >>> recording.behavior.values.shape  # 10 s at 25 Hz
    (250, 1)
    """

    spikes: SortedSpikes
    behavior: Behavior


@dataclass(frozen=True)
class _Origin:
    url: str  # of the folder
    checksums: dict[str, str]  # SHA-256, by file name
    credit: str


_ORIGINS = {
    "open_field": _Origin(
        "https://raw.githubusercontent.com/iahncajigas/nSTAT/"
        "7a74a902621cf0793f48f28ff96aa0d90982720b/data/Place%20Cells/",
        {"PlaceCellDataAnimal1.mat": "8806ab38c62a04ee1bec9cabab907a8f9fa3d66e0799fa09de8acd01789fc77b"},
        "provided by R. Barbieri to the nSTAT toolbox (Cajigas, Malik and Brown 2012), "
        "https://github.com/iahncajigas/nSTAT",
    ),
    "linear_track": _Origin(
        "https://raw.githubusercontent.com/bbujfalussy/PlaceCellAnal/07e7ec36c618ce664057f8c57e17767f2184b3fb/",
        {
            "spikes.txt": "c1e5f5a306c731037a9d34cb3857f585630cccdcceb503e3776f82468de01e52",
            "position.txt": "9f2e384f580fd8aa9c5eea4af74c923b58671a2a38959586de247954bc07cc78",
        },
        "rat Achilles of the CRCNS data set hc-11, as extracted in https://github.com/bbujfalussy/PlaceCellAnal",
    ),
}


def simulated_track(duration: float = 240.0, seed: int = 0) -> Dataset:
    """20 simulated place cells, and the ``x`` of a rat that runs to and fro along 200 cm, tracked at 25 Hz.

    It needs no download. The cells are Poisson, with peaks of 10 to 25 Hz, so it is easier than a real recording.

    :param duration: in seconds.
    :param seed: the same seed gives the same cells, whatever the duration.

    >>> spikes, behavior = ppadf.datasets.simulated_track(60.0)
    >>> len(spikes.unit_names), behavior.columns
    (20, ('x',))
    """
    if not 1 <= duration <= 36_000:
        raise ValueError(f"duration must be from 1 to 36000 seconds, not {duration}")
    random, frames = np.random.default_rng(seed), np.arange(0, duration, 0.04)
    centers, widths, peaks = np.linspace(0, 200, 20), random.uniform(9, 16, 20), random.uniform(10, 25, 20)
    knots = np.arange(0, duration + 2, 2.0)
    phase = 0.04 * np.interp(frames, knots, random.uniform(0.1, 0.8, len(knots))).cumsum()
    x = 100 - 100 * np.cos(phase)
    units = np.repeat(np.arange(20), random.poisson(peaks * duration))
    times = random.uniform(0, duration, len(units))
    distance = (np.interp(times, frames, x) - centers[units]) / widths[units]
    fires = random.random(len(units)) < 0.01 + 0.99 * np.exp(-(distance**2) / 2)
    spikes = SortedSpikes(times[fires], units[fires], tuple(map(str, range(20))))
    return Dataset(spikes, Behavior(frames, x[:, None], ("x",)))


def open_field(folder: str | os.PathLike[str] | None = None) -> Dataset:
    """49 hippocampal units and the ``x`` and ``y`` of a foraging rat. One unit of length is about 35 cm.

    It is downloaded at the first call, which needs the extra ``datasets``. Times are in seconds.

    :param folder: where downloads are kept; by default ``$PPADF_DATA``, or else the user's cache.

    >>> spikes, behavior = ppadf.datasets.open_field()
    >>> len(spikes.unit_names), behavior.columns
    (49, ('x', 'y'))
    """
    (path,) = _fetch("open_field", folder)
    spikes = read_spikes(path, times="neuron.spikeTimes")
    assert isinstance(spikes, SortedSpikes)
    return Dataset(spikes, read_behavior(path, ["x", "y"], times="time"))


def linear_track(folder: str | os.PathLike[str] | None = None) -> Dataset:
    """120 hippocampal units and a rat's ``x`` along a track, in metres, with NaN where it was not tracked.

    Times are in seconds. Units are numbered from 0, where the original counts from 1. The download and its ``folder``
    are as in :func:`open_field`.

    >>> spikes, behavior = ppadf.datasets.linear_track()
    >>> spikes.unit_names[0], spikes.unit_names[-1], behavior.columns
    ('0', '119', ('x',))
    """
    spike_file, position_file = _fetch("linear_track", folder)
    spikes = read_spikes(spike_file, times="1", units="2")
    assert isinstance(spikes, SortedSpikes)
    names = tuple(str(int(name) - 1) for name in spikes.unit_names)
    return Dataset(replace(spikes, unit_names=names), read_behavior(position_file, times="1"))


def _fetch(name: str, folder: str | os.PathLike[str] | None) -> list[Path]:
    pooch = require("pooch", "datasets")
    origin = _ORIGINS[name]
    cache = Path(folder or os.environ.get("PPADF_DATA") or pooch.os_cache("pyro_ppadf")).expanduser() / name
    paths = []
    for file, checksum in origin.checksums.items():
        url = origin.url + file
        try:
            paths.append(Path(pooch.retrieve(url, f"sha256:{checksum}", fname=file, path=cache)))
        except ValueError as error:
            raise ValueError(
                f"what came from {url} does not have the expected checksum and was discarded; try again, "
                "on another network if this one shows a login page"
            ) from error
        except OSError as error:
            raise OSError(
                f"cannot download {url} ({error}); check the connection, or put that file in {cache}"
            ) from error
    print(f"{name}: {origin.credit}. Please cite the source.", file=sys.stderr)
    return paths
