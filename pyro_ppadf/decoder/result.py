"""A decoded path, and its other forms."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..recording.arrays import Floats
from ..recording.coerce import as_behavior
from .events import Window
from .scores import squared_distance, threshold
from .tracking import centered, samples_in


@dataclass(frozen=True, eq=False)
class Decoded:
    """The behaviour as decoded at ``T`` times, in the units of the training data.

    :ivar times: ``[T]``, in seconds on the recording's clock.
    :ivar mean: ``[T, columns]``.
    :ivar covariance: ``[T, columns, columns]``.
    :ivar columns: their names.
    :ivar period: ``[columns]``, 0 where a column is not circular.
    """

    times: Floats
    mean: Floats
    covariance: Floats
    columns: tuple[str, ...]
    period: Floats

    @property
    def stddev(self) -> Floats:
        """The standard deviation of each column, ``[T, columns]``."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def to_dict(self) -> dict[str, Floats]:
        """The columns of ``decoded.csv``: ``time``, the means, then ``cov_x_x``, ``cov_x_y`` and so on."""
        pairs = [("time", self.times), *zip(self.columns, self.mean.T, strict=True)]
        for i, j in zip(*np.triu_indices(len(self.columns)), strict=True):
            pairs.append((f"cov_{self.columns[i]}_{self.columns[j]}", self.covariance[:, i, j]))
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError(f"the behaviour's columns {self.columns} give two outputs one name; rename them")
        return table

    def to_pynapple(self) -> Any:
        """A ``TsdFrame`` with the columns of :meth:`to_dict`."""
        table = self.to_dict()
        times = table.pop("time")
        return _library("pynapple").TsdFrame(t=times, d=np.column_stack(list(table.values())), columns=list(table))

    def to_xarray(self) -> Any:
        """A ``Dataset`` of ``estimate [time, column]`` and ``covariance [time, column, other_column]``."""
        return _library("xarray").Dataset(
            {
                "estimate": (("time", "column"), self.mean),
                "covariance": (("time", "column", "other_column"), self.covariance),
            },
            coords={"time": self.times, "column": list(self.columns), "other_column": list(self.columns)},
        )

    def score(self, behavior: Any) -> dict[str, Any]:
        """Compare every tracked sample in the range, rests included, with the row nearest in time.

        Gives the ``median`` and ``rmse`` of the distance, the ``coverage`` of the 95% region, and ``r2`` by column.
        """
        window = Window(self.times[0], self.times[-1] - self.times[0], np.empty((0, 2)))
        times, truth = samples_in(as_behavior(behavior, self.columns), window)
        clock = window.clock(self.times)
        rows = np.searchsorted((clock[1:] + clock[:-1]) / 2, times)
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
