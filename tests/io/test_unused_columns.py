"""Columns that change nothing must stop nothing, and a change that no column explains must stop reading."""

from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest

from pyro_ppadf.cli import inputs
from pyro_ppadf.io import read_behavior, read_intervals, read_spikes, read_trials, write_csv
from pyro_ppadf.recording.coerce import as_behavior, as_spikes

RANDOM = np.random.default_rng(0)
TIMES, UNITS = np.sort(RANDOM.uniform(0, 100, 2000)), RANDOM.integers(0, 5, 2000)
CLOCK = np.arange(2000) / 30
X = 50 + 50 * np.sin(CLOCK)


@pytest.mark.parametrize(
    "spare",
    [
        {"trial": TIMES // 2},
        {"state": np.where(TIMES % 20 < 10, "run", "rest")},
        {"trial": np.where(TIMES % 2 < 1, TIMES // 2 + 1, 0)},
        {"region": np.where(TIMES % 20 < 10, "left", "right")},
        {"area": RANDOM.normal(9, 1, 2000)},
        {"n_spikes": np.bincount(UNITS)[UNITS]},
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


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def test_a_short_lap_is_not_laid_over_a_long_one(file):
    times, clock = np.where(TIMES < 95, TIMES, TIMES - 95), np.where(CLOCK < 64, CLOCK, CLOCK - 63.99)
    assert read_spikes(file(csv(time=times, unit=UNITS, lap=TIMES // 95))).restarts.names == ("0", "1")
    with pytest.raises(ValueError, match="time restarts"):
        read_spikes(file(csv(time=times, unit=UNITS)))
    with pytest.raises(ValueError, match="time restarts"):
        read_behavior(file(csv(time=clock, x=X)))


def test_trials_are_found_where_many_rows_share_each_time():
    table = pd.DataFrame({"trial": np.arange(2000) // 100, "time": np.arange(2000) // 10 % 10 / 20, "unit": UNITS})
    assert len(as_spikes(table).restarts.names) == 20


def test_trials_that_are_numbered_anew_in_each_condition(file):
    path = file(csv(side=TIMES // 25 % 2, trial=TIMES // 50, time=TIMES % 25, unit=UNITS))
    with pytest.raises(ValueError, match=r"'side'.*give it as --spike-trials"):
        read_spikes(path)
    assert read_spikes(path, trials="side").restarts.names == ("0:0", "0:1", "1:0", "1:1")


def test_time_that_restarts_in_arrays(caplog):
    with pytest.raises(ValueError, match="time restarts at sample 900"):
        as_behavior((CLOCK % 30, X))
    as_spikes((TIMES, UNITS))
    assert not caplog.text
    as_spikes((TIMES % 50, UNITS))
    as_spikes([TIMES[unit == UNITS] % 50 for unit in range(5)])
    assert caplog.text.count("the times of most units restart") == 2


def test_an_animal_that_is_seen_briefly_is_no_part_of_the_path(file):
    rows = csv(time=np.r_[CLOCK, CLOCK[:100] + 0.01], who=[1] * 2000 + [2] * 100, x=np.r_[X, 100 - X[:100]])
    with pytest.raises(ValueError, match="different 'who' cover the same times"):
        read_behavior(file(rows))


def test_animals_without_times_are_not_laid_end_to_end(file):
    path = file(csv(animal=np.repeat(["a", "b"], 1000), x=X))
    with pytest.raises(ValueError, match=r"several 'animal'.*--animal"):
        read_behavior(path, sample_rate=30)
    assert read_behavior(path, sample_rate=30, animal="b").times[[0, -1]] == pytest.approx([0, 999 / 30])


def test_a_column_that_skips_frames_is_named(file, caplog):
    read_behavior(file(csv(stamp=(1000 * CLOCK).round(), x=X)), "x", sample_rate=30)
    assert not caplog.text
    read_behavior(file(csv(img=2 * np.arange(2000), x=X)), "x", sample_rate=30)
    assert "'img' rises by up to 2 a row" in caplog.text


@pytest.mark.parametrize(("name", "least"), [("rate", 0), ("count", 1)], ids=["every bin", "bins with spikes"])
def test_a_row_per_unit_and_bin_is_no_spike(file, name, least):
    table = pd.DataFrame({"time": np.arange(2000) // 4 / 20, "unit": np.arange(2000) % 4, name: UNITS})
    with pytest.raises(ValueError, match=f"bins of '{name}' rather than spikes"):
        read_spikes(file(table[least <= UNITS].to_csv(index=False)), units="unit")


def test_milliseconds_within_short_trials_are_no_counts(file):
    rows = csv(trial=TIMES // 0.25, time_ms=(TIMES % 0.25 * 1000).astype(int), unit=UNITS)
    assert len(read_spikes(file(rows)).times) == 2000


@pytest.mark.parametrize("animals", [2, 5])
def test_animals_without_names_are_refused_in_any_order(file, animals):
    paths = np.random.default_rng(0).permuted(50 * np.sin(CLOCK[:, None] + np.arange(animals)), axis=1)
    with pytest.raises(ValueError, match="share a time but lie far apart"):
        read_behavior(file(csv(frame_idx=np.arange(2000).repeat(animals), x=paths.ravel())), sample_rate=30)


def test_rates_are_not_silently_taken_for_times(caplog):
    as_spikes([TIMES[:500], TIMES[500:1000]])
    assert not caplog.text
    as_spikes(list(np.random.default_rng(0).gamma(2, 2, (3, 50))))
    assert "every unit has 50 values, in no order" in caplog.text


@pytest.mark.parametrize("header", ["start (ms),stop", "start,stop_ms", "lap_start_ms,lap_end_ms"])
def test_one_header_gives_the_unit_of_both_ends(file, header):
    assert read_intervals(file(f"{header},reward\n1000,3000,1\n7000,9000,2\n")).tolist() == [[1, 3], [7, 9]]


@pytest.mark.parametrize("name", ["probe", "trial", "unit"])
def test_stretches_of_several_owners_are_joined_with_a_warning(file, caplog, name):
    read_intervals(file(f"{name},start,stop\n1,0,50\n2,50,100\n"))
    read_intervals(file(f"{name},start,stop\n1,0,50\n2,0,50\n"))
    assert not caplog.text
    assert read_intervals(file(f"{name},start,stop\n1,0,100\n2,0,50\n")).tolist() == [[0, 100]]
    assert f"rows with different '{name}' cover the same times" in caplog.text


@pytest.mark.parametrize("clock", [{"time": CLOCK}, {"time_ms": (1000 * CLOCK).round()}], ids=["s", "ms"])
def test_a_rate_applies_to_the_frames_and_not_to_the_clock_beside_them(file, caplog, clock):
    assert read_behavior(file(csv(frame=np.arange(2000), **clock, x=X)), sample_rate=30).times == pytest.approx(CLOCK)
    assert "timed by 'frame'" in caplog.text
    read_behavior(file(csv(**clock, x=X)), sample_rate=30)
    assert "makes it count samples" in caplog.text


def test_frame_times_may_count_from_one(file):
    frames = file(csv(frame=np.arange(1, 2001), time=CLOCK + 5), "frames.csv")
    assert read_behavior(file(csv(x=X)), frame_times=frames).times == pytest.approx(CLOCK + 5)


def test_a_likelihood_that_is_not_used_is_named(file, caplog):
    assert read_behavior(file(csv(time=CLOCK, x1=X, likelihood1=UNITS / 4))).columns == ("x1",)
    assert "'likelihood1' is low in places" in caplog.text
    read_behavior(file(csv(time=CLOCK, x=X, p=UNITS / 4)), "x", min_likelihood=0.5)
    assert "(min_likelihood= in Python) has no effect" in caplog.text


def test_an_animal_may_be_chosen_by_a_number(file):
    rows = csv(time=np.r_[CLOCK, CLOCK], mouse=np.repeat([1, 2], 2000), x=np.r_[X, -X])
    assert read_behavior(file(rows), animal=2).values[:, 0] == pytest.approx(-X)


@pytest.mark.parametrize("option", ["observed", "exclude"])
def test_one_trials_stretch_is_not_applied_to_all(file, option):
    spikes, parser = as_spikes({"trial": TIMES // 50, "time": TIMES % 50, "unit": UNITS}), ArgumentParser()
    inputs.add_input_arguments(parser)
    parser.set_defaults(range=None)

    def scope(rows):
        return inputs.load_scope(parser.parse_args(["spikes.csv", f"--{option}", str(file(rows))]), spikes)

    for rows in ("start,stop\n2,5\n", "label,start,stop\ncue,2,5\n", "trial,start,stop\n0,2,5\n1,2,5\n"):
        assert scope(rows)[option].tolist() == [[2, 5]]
    with pytest.raises(ValueError, match="its stretches differ by trial"):
        scope("trial,start,stop\n1,2,5\n")
