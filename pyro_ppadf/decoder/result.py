"""A decoded path, and its other forms."""

from __future__ import annotations

import importlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..recording.angles import centered
from ..recording.arrays import Floats
from ..recording.coerce import as_behavior
from ..recording.trials import Trials
from .scores import squared_distance, threshold
from .tracking import find_lost, samples_in
from .window import Window


@dataclass(frozen=True, eq=False)
class Decoded:
    """The behaviour as decoded at ``T`` times, in the units of the training data.

    :ivar times: ``[T]``, in seconds on the recording's clock.
    :ivar mean: ``[T, columns]``, the estimate.
    :ivar covariance: ``[T, columns, columns]``, its uncertainty, in those units squared.
    :ivar columns: the names of the columns.
    :ivar period: ``[columns]``, 0 where a column is not circular.
    :ivar trial: ``[T]``, the name of each row's trial, if there are trials. Then ``times`` may restart in each.
    :ivar trials: their ``names``, and their ``spans [k, 2]`` in seconds on one clock.
    :ivar log_likelihood: in nats, of all the spikes in use under the fitted model, and of the confinement's checks, as
        the decoder's filter finds it. None for a decoder that tempers, and for a path averaged over draws.
    :ivar regime_probs: ``[T, regimes]``, slowest first, if the decoder has several.
    :ivar regimes: their names, where they were asked for. Then :meth:`to_dict` lists their probabilities.

    >>> decoder, spikes = ppadf.Decoder.load("decoder.npz"), ppadf.read_spikes("spikes.csv")
    >>> decoded = decoder.decode(spikes, time_range=(120, 122), step=0.5)
    >>> decoded.times.tolist()
    [120.0, 120.5, 121.0, 121.5, 122.0]
    >>> decoded.mean.shape, decoded.at(decoded.times > 121).stddev.shape
    ((5, 1), (2, 1))
    >>> list(decoded.to_dict())
    ['time', 'x', 'cov_x_x']
    """

    times: Floats
    mean: Floats
    covariance: Floats
    columns: tuple[str, ...]
    period: Floats
    trial: NDArray[np.str_] | None = None
    trials: Trials | None = None
    log_likelihood: float | None = None
    regime_probs: Floats | None = None
    regimes: tuple[str, ...] = ()

    def on_one_clock(self) -> Floats:
        """The ``times [T]``, in seconds; or if they restart, those of the trials laid end to end."""
        if self.trial is None or self.trials is None or self.trials.zeros is None:
            return self.times
        return np.round(self.times + self.trials.zeros[pd.Index(self.trials.names).get_indexer(self.trial)], 6)

    def at(self, rows: Any) -> Decoded:
        """The same at some ``rows``: a mask, an index or a slice."""
        parts = {name: getattr(self, name) for name in ("times", "mean", "covariance", "trial", "regime_probs")}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})

    @property
    def stddev(self) -> Floats:
        """The standard deviation of each column, ``[T, columns]``, in its units."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def to_dict(self, trial: str = "trial") -> dict[str, Any]:
        """The columns of ``decoded.csv``: ``time``, the means, ``cov_x_x``, ..., any ``p_<regime>`` and ``trial``.

        :param trial: the name to give the column of trials.
        :return: an array ``[T]`` under each name.
        """
        pairs: list[tuple[str, Any]] = [("time", self.times), *zip(self.columns, self.mean.T, strict=True)]
        for i, j in zip(*np.triu_indices(len(self.columns)), strict=True):
            pairs.append((f"cov_{self.columns[i]}_{self.columns[j]}", self.covariance[:, i, j]))
        if self.regime_probs is not None:
            pairs += [(f"p_{name}", self.regime_probs[:, k]) for k, name in enumerate(self.regimes)]
        pairs += [] if self.trial is None else [(trial, self.trial)]
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError(f"the behaviour's columns {self.columns} give two outputs one name; rename them")
        return table

    def to_pynapple(self) -> Any:
        """A ``TsdFrame`` with the numbers of :meth:`to_dict`, at the times of :meth:`on_one_clock`."""
        table = self.to_dict()
        names = list(table)[1 : None if self.trial is None else -1]
        values = np.column_stack([table[name] for name in names])
        return _library("pynapple").TsdFrame(t=self.on_one_clock(), d=values, columns=names)

    def to_xarray(self) -> Any:
        """A ``Dataset`` of ``estimate [time, column]`` and ``covariance [time, column, other_column]``."""
        return _library("xarray").Dataset(
            {
                "estimate": (("time", "column"), self.mean),
                "covariance": (("time", "column", "other_column"), self.covariance),
            },
            coords={"time": self.times, "column": list(self.columns), "other_column": list(self.columns)}
            | ({} if self.trial is None else {"trial": ("time", self.trial)}),
        )

    def score(self, behavior: Any) -> dict[str, Any]:
        """Compare every tracked sample of ``behavior`` in the range with the row nearest in time.

        Samples at which the animal is still count too. Lost tracking is left out, as in fitting.

        :return: the number of ``samples``; the ``median`` and ``rmse`` of the distance, in the behaviour's units; the
            ``coverage``, which is the share of samples inside the 95% region; and ``r2`` by column.

        >>> spikes, behavior = ppadf.datasets.simulated_track()
        >>> score = ppadf.Decoder.load("decoder.npz").decode(spikes, time_range=(120, 240)).score(behavior)
        >>> round(score["r2"]["x"], 1), score["coverage"] > 0.8
        (1.0, True)
        """
        clock = self.on_one_clock()
        window = Window(
            clock[0], clock[-1] - clock[0], np.empty((0, 2)), self.trials and self.trials.counted_from(clock[0])
        )
        samples = samples_in(as_behavior(behavior, self.columns), window)
        good, clock = ~find_lost(*samples, self.period), window.clock(clock)
        if not good.any():
            raise ValueError("tracking is lost throughout the range, so there is nothing to score; choose another")
        times, truth, trial = (part[good] for part in samples)
        first, stop = (np.searchsorted(window.trial(clock), trial, side) for side in ("left", "right"))
        rows = np.searchsorted((clock[1:] + clock[:-1]) / 2, times).clip(first, stop - 1)
        error = centered(self.mean[rows] - truth, self.period)
        distance = np.linalg.norm(error, axis=1)
        varying = np.flatnonzero((self.period == 0) & (np.ptp(truth, axis=0) > 0))
        return {
            "samples": len(rows),
            "median": float(np.median(distance)),
            "rmse": float(np.sqrt(np.mean(distance**2))),
            "coverage": float(np.mean(squared_distance(error, self.covariance[rows]) <= threshold(len(self.columns)))),
            "r2": {self.columns[k]: float(1 - np.mean(error[:, k] ** 2) / truth[:, k].var()) for k in varying},
        }


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"this needs {name}; install it with: pip install {name}") from None
