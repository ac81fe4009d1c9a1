"""The code in the README, the manual and the tutorials runs as written."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest
import torch

import pyro_ppadf as ppadf

ROOT = Path(__file__).parent.parent
PAGES = [
    "README.md",
    "docs/explanation/filter.md",
    "docs/explanation/model.md",
    "docs/how_to/inference.md",
    "docs/how_to/latents.md",
    "docs/how_to/scaling.md",
    "docs/explanation/mixture.md",
    "docs/how_to/check_the_filter.md",
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PPADF_QUICK", "1")
    matplotlib.use("agg")
    dtype = torch.get_default_dtype()
    yield
    torch.set_default_dtype(dtype)


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("tutorials/*.py")))
def test_a_tutorial_runs_and_draws(script, tmp_path):
    runpy.run_path(str(ROOT / "tutorials" / script), run_name="__main__")
    assert list(tmp_path.rglob("*.png"))


@pytest.mark.parametrize("page", PAGES)
def test_the_code_on_a_page_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "page"})


def test_every_link_between_pages_leads_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_every_public_name_exists_and_is_documented():
    assert not [name for name in ppadf.__all__ if not getattr(ppadf, name).__doc__]
