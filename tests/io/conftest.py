import pytest


@pytest.fixture
def file(tmp_path):
    """Write text or bytes, and return the path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def named():
    """List sorted spikes as (time, name of the unit)."""
    return lambda spikes: [
        (round(float(time), 9), spikes.unit_names[unit]) for time, unit in zip(spikes.times, spikes.units, strict=True)
    ]
