"""Programs and scripts written for release 0.1.0 keep working. Additions are allowed."""

import json

import pytest

from tests.release import interface
from tests.release.stored_cases import STORED, outputs

NAMES, COMMANDS, OUTPUTS = (json.loads((STORED / f"{n}.json").read_text()) for n in ("names", "commands", "outputs"))


@pytest.mark.parametrize("path", NAMES)
def test_a_public_name_takes_the_calls_that_it_took(path):
    thing, old = interface.resolve(path), NAMES[path]
    assert path in interface.public_paths()
    new = interface.describe(thing)
    assert not interface.broken_arguments(old.get("arguments", []), new.get("arguments", []))
    assert set(old.get("bases", [])) <= set(new.get("bases", []))
    for name, arguments in old.get("members", {}).items():
        assert interface.has_member(thing, name), name
        if arguments is not None:
            assert not interface.broken_arguments(arguments, interface.member(thing, name) or []), name


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_the_flags_that_it_took(command):
    now = interface.flags(command)
    for flag, old in COMMANDS[command].items():
        new = now[flag]
        assert (new["default"], new["values"]) == (old["default"], old["values"]), flag
        assert new["required"] <= old["required"], flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag
    assert not [flag for flag, new in now.items() if new["required"] and flag not in COMMANDS[command]]


def test_the_commands_write_the_files_columns_and_keys_that_they_wrote(tmp_path):
    now = outputs(tmp_path)
    for name, old in OUTPUTS.items():
        assert now[name][: len(old)] == old if name.endswith(".csv") else set(old) <= set(now[name]), name


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, False),
        (lambda a=0, b=1, c=2, *more, **options: None, False),
        (lambda b=1, a=0, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=2, *, c=2: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(later, broken):
    old = interface.arguments(lambda a, b=1, *, c=2: None)
    assert bool(interface.broken_arguments(old, interface.arguments(later))) == broken
