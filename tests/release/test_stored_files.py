"""Files that release 0.1.0 stored still open, hold the same, and give nearly the same.

What a file holds is compared exactly. What follows from it depends on the integrator, and is compared in posterior sd.
"""

import json

import numpy as np
import pytest

import pyro_ppadf as ppadf
from tests.release import stored_cases as cases

DECODED_SD = 0.05
"""On average over the rows, for the mean and for the sd itself."""

ONLINE_SD, ONLINE_NATS = 0.01, 0.02


@pytest.mark.parametrize("kind", cases.DECODERS)
def test_a_decoder_holds_what_it_held(kind, tmp_path):
    decoder = ppadf.Decoder.load(cases.STORED / f"{kind}.npz")
    decoder.save(tmp_path / "again.npz")
    with np.load(cases.STORED / f"{kind}.npz") as old, np.load(tmp_path / "again.npz") as new:
        header = json.loads(old["header"].tobytes())
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(new[name], old[name], name)
    assert header["version"] == 1 and list(decoder.columns) == header["columns"]
    assert header["settings"].items() <= decoder.settings.items()
    assert header["report"].items() <= decoder.report.items()


@pytest.mark.parametrize("kind", cases.DECODERS)
def test_a_decoder_gives_what_it_gave(kind):
    spikes, old = cases.recorded(kind)
    new = cases.results(ppadf.Decoder.load(cases.STORED / f"{kind}.npz"), spikes)
    for name in ("packed", "drift", "peak_rate", "center", "filter.times", "filter.period"):
        np.testing.assert_allclose(new[name], old[name], rtol=1e-12, atol=1e-12, err_msg=name)
    for name in ("filter", "smoother"):
        error, sd = new[f"{name}.mean"] - old[f"{name}.mean"], old[f"{name}.stddev"]
        if kind == "circle":
            error = np.angle(np.exp(1j * error))
        assert np.abs(error / sd).mean() < DECODED_SD, name
        assert np.abs(new[f"{name}.stddev"] / sd - 1).mean() < DECODED_SD, name


def test_an_online_state_saved_in_mid_step_resumes():
    with np.load(cases.STORED / "online.npz") as state:
        assert state["settled_time"] < state["time"]
    online = ppadf.OnlineFilter.load(cases.STORED / "online.npz", cases.online_process())
    with np.load(cases.STORED / "online.given.npz") as given:
        assert cases.present(online) == given["saved"].tolist()
        old, new = given["resumed"].T, cases.resume(online, given["spikes"]).T
    np.testing.assert_array_equal(new[0], old[0])
    assert np.abs((new[1] - old[1]) / old[2] ** 0.5).max() < ONLINE_SD
    assert np.abs((new[2] / old[2]) ** 0.5 - 1).max() < ONLINE_SD
    assert np.abs(new[3] - old[3]).max() < ONLINE_NATS
