"""Every public name has an example that runs as written, and a place in the API reference.

`pytest tests/test_docstrings.py -k OnlineFilter` runs one name's examples.
"""

import doctest
import functools
import importlib
import inspect
import re
import shutil
import sys
import textwrap
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from scipy.io import savemat

import pyro_ppadf as ppadf
from tests.test_documents import example_files, scratch  # noqa: F401

ROOT = Path(__file__).parent.parent
NAMESPACE = {"np": np, "pyro": pyro, "dist": pyro.distributions, "torch": torch, "ppadf": ppadf}  # as api.rst says
BEYOND_THE_TOP_LEVEL = {
    "pyro_ppadf.io": None,
    "pyro_ppadf.decoder.coerce": None,
    "pyro_ppadf.distributions.binned": ["BinnedHMM"],
}


def public_names():
    """Each public class and function, by its import path."""
    top = {name: getattr(ppadf, name) for name in ppadf.__all__}
    packages = [thing.__name__ for thing in top.values() if inspect.ismodule(thing)]
    found = {f"pyro_ppadf.{name}": thing for name, thing in top.items() if not inspect.ismodule(thing)}
    for path, names in (dict.fromkeys(packages) | BEYOND_THE_TOP_LEVEL).items():
        module = importlib.import_module(path)
        found |= {f"{path}.{name}": getattr(module, name) for name in names or module.__all__}
    return found


def find_doctests():
    """All that the package holds, public or not. Only the modules that have any are imported."""
    for path in sorted((ROOT / "pyro_ppadf").rglob("*.py")):
        if prompts := len(re.findall(r"^\s*>>> ", path.read_text(encoding="utf-8"), re.MULTILINE)):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            tests = doctest.DocTestFinder().find(importlib.import_module(name), globs=NAMESPACE)
            assert sum(len(test.examples) for test in tests) == prompts, f"doctest misses an example in {path}"
            yield from (test for test in tests if test.examples)


@pytest.fixture
def no_network(tmp_path, monkeypatch):
    """Files with the layout and the units of the public recordings stand in for the downloads."""

    def fetch(name, folder):
        cells = np.array([{"spikeTimes": [0.5, 2.5], "xN": [0.0, 0.0]}] * 49)
        savemat(tmp_path / "PlaceCellDataAnimal1.mat", {"neuron": cells, "time": [0, 3.0], "x": [1, 2], "y": [3, 4]})
        (tmp_path / "spikes.txt").write_text("".join(f"{unit / 64} {unit}\n" for unit in range(1, 121)))
        (tmp_path / "position.txt").write_text("1.5 NA\n2 0.25\n")
        return [tmp_path / file for file in ppadf.datasets._ORIGINS[name].checksums]

    monkeypatch.setattr(ppadf.datasets, "_fetch", fetch)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    yield
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


@pytest.mark.usefixtures("scratch", "no_network")
@pytest.mark.parametrize("test", list(find_doctests()), ids=lambda test: test.name.removeprefix("pyro_ppadf."))
def test_an_example_prints_what_it_shows(test, request):
    assert not any(example.options for example in test.examples), "no directive may skip or loosen an example"
    if re.search(r"spikes\.csv|behavior\.csv|decoder\.npz", test.docstring):
        shutil.copytree(request.getfixturevalue("example_files"), Path.cwd(), dirs_exist_ok=True)
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    if failed:
        pytest.fail("".join(report), pytrace=False)


@pytest.mark.usefixtures("scratch")
def test_the_api_page_makes_what_the_examples_take_for_granted(monkeypatch, request):
    page = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8")
    imports, files = map(textwrap.dedent, re.findall(r"code-block:: python\n((?:\n|   .*\n)+)", page))
    exec(imports, namespace := {})
    assert NAMESPACE.items() <= namespace.items()
    settings = ppadf.Decoder.load(request.getfixturevalue("example_files") / "decoder.npz").settings
    monkeypatch.setattr(ppadf.Decoder, "fit", functools.partial(ppadf.Decoder.fit, **settings))  # spares the search
    exec(files, namespace)
    assert sorted(path.name for path in Path.cwd().iterdir()) == ["behavior.csv", "decoder.npz", "spikes.csv"]


def test_every_public_name_has_an_example_with_output():
    examples = {path: doctest.DocTestParser().get_examples(it.__doc__ or "") for path, it in public_names().items()}
    assert not [path for path, found in examples.items() if not any(example.want for example in found)]


def test_every_public_method_and_property_has_a_docstring():
    """An override may leave it to the method that it overrides."""
    kinds = property, functools.cached_property, classmethod, staticmethod
    assert not [
        f"{path}.{name}"
        for path, owner in public_names().items()
        if inspect.isclass(owner)
        for name, member in vars(owner).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
        if not inspect.getdoc(getattr(owner, name))
    ]


def test_the_api_reference_lists_every_public_name_once():
    names, described = public_names(), []
    index = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8")
    for page in (ROOT / "docs/reference/api").glob("*.rst"):
        text = page.read_text(encoding="utf-8")
        entries = re.findall(r"^\.\. auto(?:class|function):: ([\w.]+)", text, re.MULTILINE)
        assert f"   api/{page.stem}\n" in index
        assert re.findall(r"^   ~([\w.]+)$", text, re.MULTILINE) == entries, f"the table of {page.name} is out of step"
        described += [names[entry] for entry in entries]
    assert not [path for path, thing in names.items() if described.count(thing) != 1]
