"""Columns that change nothing must stop nothing, and a change that no column explains must stop reading."""

import numpy as np
import pandas as pd
import pytest

from pyro_ppadf.io import read_behavior, read_spikes, read_trials, write_csv
from pyro_ppadf.recording.coerce import as_spikes

RANDOM = np.random.default_rng(0)
TIMES, UNITS = np.sort(RANDOM.uniform(0, 100, 2000)), RANDOM.integers(0, 5, 2000)
CLOCK = np.arange(2000) / 30
X = 50 + 50 * np.sin(CLOCK)


@pytest.mark.parametrize(
    "spare",
    [
        {"trial": TIMES // 2},
        {"state": np.where(TIMES % 20 < 10, "run", "rest")},
        {"depth": 100 * UNITS},
        {"adc": RANDOM.normal(100, 15, 2000).round()},
        {"amplitude": RANDOM.integers(0, 9, 2000)},
    ],
    ids=lambda spare: next(iter(spare)),
)
def test_spare_columns_leave_the_spikes_alone(file, spare):
    spikes = read_spikes(file(pd.DataFrame({"time": TIMES, "unit": UNITS, **spare}).to_csv(index=False)))
    assert spikes.restarts is None and spikes.units.tolist() == UNITS.tolist()


@pytest.mark.parametrize(
    "spare",
    [
        {"lap": CLOCK // 6.28},
        {"zone": np.where(X > 50, "far", "near")},
        {"lick": RANDOM.integers(0, 2, 2000)},
        {"bin": X // 10},
        {"time": CLOCK.round(1), "lick": RANDOM.integers(0, 2, 2000)},
    ],
    ids=lambda spare: next(iter(spare)),
)
def test_spare_columns_leave_the_path_alone(file, spare):
    behavior = read_behavior(file(pd.DataFrame({"time": CLOCK, "x": X.round(), **spare}).to_csv(index=False)), "x")
    assert behavior.restarts is None and behavior.values[:, 0].tolist() == X.round().tolist()


def test_a_stated_unit_overrides_a_column_with_a_warning(file, caplog):
    path = file(pd.DataFrame({"time": TIMES, "unit": UNITS, "burst": np.arange(2000) % 2}).to_csv(index=False))
    with pytest.raises(ValueError, match=r"'burst'.*if it means neither, give 'unit' as --spike-units"):
        read_spikes(path)
    assert len(read_spikes(path, units="unit").unit_names) == 5 and "'burst'" in caplog.text


def test_trials_that_are_numbered_anew_in_each_session(file):
    table = pd.DataFrame({"session": TIMES // 50, "trial": TIMES % 50 // 25, "time": TIMES % 25, "unit": UNITS})
    assert read_spikes(file(table.to_csv(index=False))).restarts.names == ("0:0", "0:1", "1:0", "1:1")
    assert as_spikes(table.assign(trial=TIMES // 25)).restarts.names == ("0", "1", "2", "3")


def test_time_that_restarts_without_a_column_is_refused(file):
    with pytest.raises(ValueError, match=f"time restarts at row {np.searchsorted(TIMES, 50) + 2}"):
        read_spikes(file(pd.DataFrame({"time": TIMES % 50, "unit": UNITS}).to_csv(index=False)))
    with pytest.raises(ValueError, match="time restarts at row 902"):
        read_behavior(file(pd.DataFrame({"time": CLOCK % 30, "x": X}).to_csv(index=False)))
    with pytest.raises(ValueError, match="share a time but lie far apart"):
        read_behavior(file(pd.DataFrame({"time": CLOCK.repeat(2), "x": np.c_[X, 100 - X].ravel()}).to_csv(index=False)))


def test_counts_are_not_taken_for_times(file):
    counts = RANDOM.poisson(1, (3, 50))
    with pytest.raises(ValueError, match="counts rather than spike times"):
        as_spikes(list(counts))
    with pytest.raises(ValueError, match="counts rather than spike times"):
        read_spikes(
            file(pd.DataFrame(counts.T, columns=[*"abc"]).to_csv(index=False)), layout="columns", sample_rate=20
        )


def test_trials_keep_their_names_and_stay_apart(file):
    trials = read_trials(file("trial,start,stop\nb,1,2\na,0,1\n"))
    assert (trials.names, trials.spans.tolist()) == (("a", "b"), [[0, 1], [1, 2]])
    with pytest.raises(ValueError, match="'0' and '1' overlap"):
        read_trials(file("start,stop\n0,2\n1,3\n"))


def test_names_that_a_spreadsheet_would_change_stay_text(tmp_path):
    names = ["3:12", "1-2", "SEPT2", "007", "1e5", "1.10", "TRUE", "=A1", "'=A1", "a"]
    write_csv(tmp_path / "out.csv", {"time": np.arange(10) + 0.5, "unit": names})
    written = [line.partition(",")[2] for line in (tmp_path / "out.csv").read_text().splitlines()[1:]]
    assert written == [f"'{name}" for name in names[:-1]] + ["a"]
    spikes = read_spikes(tmp_path / "out.csv")
    assert [spikes.unit_names[unit] for unit in spikes.units] == names
