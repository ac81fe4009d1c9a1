import subprocess

from pyro_ppadf.engines.compiled import ahead
from pyro_ppadf.engines.compiled.compile import filter_kernel, is_missing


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
