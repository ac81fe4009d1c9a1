import subprocess

from pyro_ppadf.decoder import selection
from pyro_ppadf.decoder.settings import Settings
from pyro_ppadf.engines.compiled import ahead, launch
from pyro_ppadf.engines.compiled.compile import filter_kernel, is_missing
from tests.decoder import simulated as sim


def test_a_filter_is_missing_until_it_has_been_compiled():
    filter_kernel(1, 1, False)
    assert not is_missing(1, 1, False)
    assert is_missing(31, 29, False)


def test_a_second_process_starts_only_for_missing_filters_and_does_not_outlive_its_caller(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *args, **options: started.append(start(*args, **options)) or started[-1]
    )
    filter_kernel(1, 1, False)
    with ahead.compiling_ahead([(1, 1, False)]):
        assert not started
    with ahead.compiling_ahead([(31, 29, False)]):
        assert started[0].poll() is None
    assert started[0].returncode not in (None, 0)

    monkeypatch.setattr(ahead, "is_missing", lambda *_: True)
    with ahead.compiling_ahead([(1, 1, False)]):
        assert started[1].wait(600) == 0


def test_the_filters_compiled_ahead_are_those_that_the_other_settings_use(monkeypatch):
    used, given = [], sim.WHOLE | {"components": 1}
    monkeypatch.setattr(launch, "filter_kernel", lambda *kind: used.append(kind) or filter_kernel(*kind))
    for name in ("directional", "velocity"):
        used.clear()
        sim.fit(**given | {name: False}, time_range=(0, 40))
        assert set(used) == set(selection._later_filters(Settings(**sim.FIXED | given), [name], 1))
