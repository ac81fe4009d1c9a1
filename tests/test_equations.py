"""The page that leads from the paper's equations to the code names things that exist, and leaves no equation out."""

import pkgutil
import re
from pathlib import Path

PAGE = (Path(__file__).parent.parent / "docs/reference/equations.md").read_text(encoding="utf-8")
NAMES = sorted(set(re.findall(r"`(pyro_ppadf(?:\.\w+)+)`", PAGE)))


def test_every_dotted_name_imports():
    assert NAMES
    missing = []
    for name in NAMES:
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            missing.append(name)
    assert not missing


def test_every_numbered_equation_has_one_row():
    tables = PAGE.partition("## Slips in the paper")[0]
    labels = re.findall(r"^\| (\(\d+\)(?:, \(\d+\))*) \|", tables, re.MULTILINE)
    assert [int(number) for number in re.findall(r"\d+", " ".join(labels))] == list(range(1, 37))
