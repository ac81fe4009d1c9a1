"""Describe the public interface as plain data, and find what a later one has broken.

Only documented import paths appear, so the modules behind them may move.
"""

import argparse
import dataclasses
import importlib
import inspect
from contextlib import suppress
from unittest import mock

import torch
from pyro.distributions import Normal

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main

PACKAGES = ("", ".reference", ".encoding", ".plots", ".datasets", ".io")
DOCUMENTED = {"pyro_ppadf.decoder.coerce": ("as_behavior", "as_spikes"), "pyro_ppadf.cli.main": ("main",)}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "<required>"


def public_paths():
    modules = {f"pyro_ppadf{part}": importlib.import_module(f"pyro_ppadf{part}").__all__ for part in PACKAGES}
    return [f"{module}:{name}" for module, names in (modules | DOCUMENTED).items() for name in sorted(names)]


def resolve(path):
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


def arguments(function):
    """Each argument as ``"name KIND default"``."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {_default(p)}" for p in found if p.name != "self"]


def _default(parameter):
    return REQUIRED if parameter.default is parameter.empty else repr(parameter.default)


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pyro_ppadf")


def examples():
    """An object of each class whose attributes are set by its constructor."""
    cells = ppadf.Neurons(10.0, 0.5, torch.zeros(2, 1))
    dynamics = ppadf.ornstein_uhlenbeck(1.0, 1.0)
    process = ppadf.PointProcessHMM(Normal(torch.zeros(1), 1.0).to_event(1), dynamics, cells, 1.0)
    uniform = ppadf.UniformPopulation(10.0, 0.5)
    made = [cells, dynamics, process, uniform, ppadf.GaussianPopulation(10.0, 0.5, 0.0, 1.0)]
    made += [ppadf.IntervalPopulation(10.0, 0.5, -1.0, 1.0), ppadf.MixturePopulation([cells, uniform])]
    made += [ppadf.AutoADF(lambda: None)]
    return {type(thing): thing for thing in made}


def members(cls):
    """The public methods, with their arguments, and attributes, with None, that this package gives a class."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    names |= set(getattr(examples().get(cls), "__dict__", ()))
    return {name: member(cls, name) for name in sorted(names) if not name.startswith("_") or name == "__call__"}


def member(cls, name):
    found = getattr(cls, name, None)
    return arguments(found) if inspect.isfunction(found) or inspect.ismethod(found) else None


def has_member(cls, name):
    declared = getattr(cls, "__dataclass_fields__", ())
    return hasattr(cls, name) or name in declared or hasattr(examples().get(cls), name)


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    entry = {"members": members(thing), "bases": [base.__name__ for base in thing.__mro__[1:-1] if not _is_ours(base)]}
    with suppress(ValueError):  # A warning has no signature.
        entry["arguments"] = arguments(thing.__new__ if issubclass(thing, tuple) else thing.__init__)
    return entry


def broken_arguments(old, new):
    """Why a call that suited the ``old`` arguments may not suit the ``new`` ones."""
    old, new = ([entry.split(" ", 2) for entry in entries] for entries in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    problems = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            problems += [f"{name} is gone"] * all(kind != other for _, other, _ in new)
        elif name not in now:
            problems.append(f"{name} is gone")
        elif kind in POSITIONAL and (now[name][0] != place or now[name][1] not in POSITIONAL):
            problems.append(f"{name} has moved")
        elif default not in (REQUIRED, now[name][2]):
            problems.append(f"{name} defaults to {now[name][2]}, not {default}")
    known = {name for name, _, _ in old}
    added = [(name, kind, default) for name, kind, default in new if name not in known]
    return problems + [f"{n} is required" for n, kind, default in added if default == REQUIRED and "VAR_" not in kind]


def flags(command):
    """What the command's parser takes, by flag or by the place of a positional argument."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown, suppress(SystemExit):
        main([command, "--help"] if command else ["--help"])
    actions = shown.call_args.args[0]._actions
    places = iter(range(len(actions)))
    return {
        flag: {
            "default": action.default,
            "required": action.required,
            "values": action.nargs,
            "choices": action.choices and sorted(action.choices),
        }
        for action in actions
        for flag in action.option_strings or [f"argument {next(places)}"]
    }
