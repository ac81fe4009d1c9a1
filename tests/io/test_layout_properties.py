"""A recording in any layout, with spare columns, shuffled rows and any unit of time, comes back or is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pyro_ppadf.io import read_behavior, read_spikes

repeatable = settings(max_examples=120, suppress_health_check=list(HealthCheck))
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
UNITS = {"time": 1, "time (ms)": 1e3, "t_us": 1e6, "Time [min]": 1 / 60}
KNOWN = {"trial", "Lap", "session_id", "probe", "Shank", "region"}
TRIALS, SITES = (None, "trial", "Lap", "session_id", "k", "go"), (None, "probe", "Shank", "region", "q", "box")


def saved(data, random, columns, tmp_path):
    """Write the columns but those called None, among spare ones, in some order of the rows and columns."""
    header = data.draw(st.sampled_from(list(UNITS)))
    table = pd.DataFrame({name: values for name, values in columns.items() if name})
    spare = {"note": "ok", "index": random.permutation(len(table)), "phase": random.normal(size=len(table))}
    table = table.assign(**{name: spare[name] for name in data.draw(st.sets(st.sampled_from(sorted(spare))))})
    order = data.draw(st.sampled_from(["as made", "by time", "shuffled"]))
    table = table.sort_values("time") if order == "by time" else table
    table = table.sample(frac=1, random_state=random) if order == "shuffled" else table
    table = table.assign(time=table.time * UNITS[header]).rename(columns={"time": header})
    table = table[random.permutation(table.columns)]
    table.to_csv(tmp_path / "table.csv", index=False, sep=data.draw(st.sampled_from(",;\t")))
    return tmp_path / "table.csv"


def read_or_mend(read, path, unknown, **options):
    """Where a header says nothing, reading must stop and name it; the options then settle it."""
    if not unknown:
        return read(path)
    event("refused")
    with pytest.raises(ValueError, match="|".join(f"'{name}'" for name in unknown)):
        read(path)
    return read(path, **options)


def own_clock(found):
    """Each row's trial, counted from 0, and its time in it."""
    if found.restarts is None:
        return np.zeros(len(found.times), int), found.times
    trial = np.array(found.restarts.names, int)[found.restarts.at(found.times)] - 1
    return trial, found.restarts.own_time(found.times)


@repeatable
@given(st.data(), seeds, st.sampled_from(TRIALS), st.sampled_from(SITES), st.booleans())
def test_spikes_come_back(tmp_path, data, random, trial, site, marked):
    count = data.draw(st.integers(150, 400))
    trials = np.sort(random.integers(0, data.draw(st.integers(2, 20)), count)) if trial else np.zeros(count, int)
    sites, units = random.integers(0, 1 + bool(site), count), random.integers(0, 3, count)
    times = np.round(random.permutation(count) / 100 + 0.00137, 6)
    source = "tetrode" if marked else "unit"
    columns = {"time": times, source: units, trial: trials + 1, site: sites}
    if marked and site == "Shank":
        columns["probe"], site = columns.pop(site), "probe"
    path = saved(data, random, columns | ({"amp": times + 1} if marked else {}), tmp_path)
    options = {"trials": trial, "groups" if marked else "units": [site, source] if site else source}
    spikes = read_or_mend(read_spikes, path, {trial, site} - KNOWN - {None}, **options)
    names = np.array(spikes.group_names)[spikes.groups] if marked else np.array(spikes.unit_names)[spikes.units]
    found, own = own_clock(spikes)
    order, true = np.argsort(own), np.argsort(times)
    assert_allclose(own[order], times[true], atol=2e-6)
    assert found[order].tolist() == trials[true].tolist()
    assert names[order].tolist() == [
        f"{s}:{u}" if site else str(u) for s, u in zip(sites[true], units[true], strict=True)
    ]


@repeatable
@given(st.data(), seeds, st.sampled_from(TRIALS), st.sampled_from([None, "animal", "who", "q"]), st.booleans())
def test_behavior_comes_back(tmp_path, data, random, trial, animal, jitter):
    shape = (data.draw(st.integers(2, 20)) if trial else 1, 2 if animal else 1, data.draw(st.integers(20, 50)))
    trials, animals, frames = np.indices(shape).reshape(3, -1)
    times = np.round(frames / 30 + jitter * random.uniform(0, 0.01, (*shape[:2], 1)).repeat(shape[2]), 6)
    places = random.permutation(shape[0] * shape[1]).reshape(*shape[:2], 1)
    x = (20 * places + random.normal(0, 0.3, shape).cumsum(-1)).ravel()
    columns = {"time": times, "x": x, trial: trials + 1, animal: np.array(["ann", "bob"])[animals]}
    path, unknown = saved(data, random, columns, tmp_path), {trial, animal} - KNOWN - {None}
    options = {"trials": trial, "animal": "bob" if animal else None}
    behavior = read_or_mend(lambda path, **more: read_behavior(path, "x", **more), path, unknown, **options)
    rows = animals == animals.max()
    assert_allclose(np.column_stack([*own_clock(behavior), behavior.values]), np.c_[trials, times, x][rows], atol=2e-6)


@settings(repeatable, max_examples=40)
@given(st.data(), seeds, st.sampled_from(TRIALS))
def test_counts_come_back(tmp_path, data, random, trial):
    trials, bins = np.indices((data.draw(st.integers(2, 9)) if trial else 1, 30)).reshape(2, -1)
    counts, times = random.poisson(2, (len(bins), 3)), 0.025 + 0.05 * bins
    path = saved(data, random, {"time": times, trial: trials + 1, **dict(zip("abc", counts.T, strict=True))}, tmp_path)
    try:
        spikes = read_or_mend(read_spikes, path, {trial} - KNOWN - {None}, trials=trial)
    except ValueError as error:  # A spare column of fractions cannot be told from a unit's rates.
        assert "'phase'" in str(error)
        return
    assert_allclose(np.column_stack(own_clock(spikes)), np.c_[trials, times], atol=2e-6)
    assert spikes.counts[:, np.argsort(spikes.unit_names)].tolist() == counts.tolist()


@settings(repeatable, max_examples=40)
@given(seeds, st.sampled_from(["columns", "npz", "mat"]), st.sampled_from([("s", 1), ("ms", 1e3), ("us", 1e6)]))
def test_a_train_for_each_unit_comes_back(tmp_path, random, layout, unit):
    from scipy.io import savemat

    trains = {f"unit{k}": np.sort(random.uniform(0, 50, random.integers(2, 30))) for k in range(random.integers(2, 6))}
    path, scaled = tmp_path / f"trains.{layout}", {name: train * unit[1] for name, train in trains.items()}
    if layout == "columns":
        pd.DataFrame({name: pd.Series(train) for name, train in scaled.items()}).to_csv(path, index=False)
    else:
        np.savez(path, **scaled) if layout == "npz" else savemat(path, scaled)
    spikes = read_spikes(path, time_unit=unit[0])
    assert spikes.unit_names == tuple(trains)
    for k, train in enumerate(trains.values()):
        assert_allclose(spikes.times[spikes.units == k], train)
