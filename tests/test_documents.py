"""Every command and block of code in the README and the manual runs as written. `make docs` runs the tutorials.

A page's blocks run in order, in one namespace and in one scratch folder that starts with the files of
example_files.py. `pytest tests/test_documents.py -k live` runs one page, and `-s` shows what it prints.
"""

import argparse
import configparser
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import _parser, main
from tests.example_files import write_all

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if not page.is_relative_to(ROOT / "docs/tutorials")  # which sphinx-gallery writes
]
FENCE = re.compile(r"^[ \t]*(`{3,}|~{3,})(.*)\n((?:.*\n)*?)[ \t]*\1[ \t]*$", re.MULTILINE)
NOT_CODE = {"text", "math", "{toctree}", "{math}", "{figure}", "{image}"}


def blocks(text):
    """The first line's number, the language and the code of each block that must run."""
    assert not re.search(r"^[\s>]*(```|~~~)", FENCE.sub("", text), re.MULTILINE), "a fence is unclosed or in a quote"
    for match in FENCE.finditer(text):
        line, language = text.count("\n", 0, match.start()) + 2, match[2].strip().split(" ")[0]
        if language not in NOT_CODE and not (language == "{eval-rst}" and match[3].startswith(".. argparse::")):
            assert language in ("python", "bash"), f"line {line - 1}: mark the block python, bash or, for output, text"
            yield line, language, textwrap.dedent(match[3])


def commands(script):
    """The commands of a block. One may take several lines, as a loop or a here-document does."""
    command = ""
    for line in script.replace("\\\n", "").splitlines(keepends=True):
        command += line
        if not subprocess.run(["bash", "-n"], input=command, capture_output=True, text=True).stderr:
            if command.strip() and not command.lstrip().startswith("#"):
                yield command.strip()
            command = ""
    assert not command, f"the shell cannot read: {command}"


# Commands that install or that take too long are checked instead of run.


def check_install(words):
    """`.ci/check-install` installs from git and runs the demo. Here, the extras must exist."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    for target in (word for word in words[words.index("install") + 1 :] if not word.startswith("-")):
        found = re.fullmatch(r"\.(?:\[(.+)\])?|pyro[_-]ppadf(?:\[(.+)\])? ?@ ?git\+\S+|git\+\S+", target)
        assert found, f"{target} is neither a clone nor a git URL"
        extras = re.findall(r"[\w-]+", found[1] or found[2] or "")
        assert set(extras) <= set(setup["options.extras_require"])


def check_setup(words):
    """`.ci/check-install` makes an environment of its own. Here, the folders must be the right ones."""
    if words[:2] == ["git", "clone"]:
        assert words[-1].removesuffix(".git").endswith("pyro_ppadf"), "the clone must land in pyro_ppadf"
    elif words[0] != "cd":
        assert words[-1] in (".venv", ".venv/bin/activate"), "the Makefile keeps the environment in .venv"


def check_make(words):
    """`.ci/run` runs the targets, and the demo from an install. Here, make must know how to build them."""
    subprocess.run([words[0], "--dry-run", *words[1:]], cwd=ROOT, check=True, stdout=subprocess.DEVNULL)


def check_demo(words):
    """`.ci/check-install` runs the demo. Here, its options must exist."""
    _parser(["demo"]).parse_args(words[1:])


class Parsed(BaseException):
    pass


def check_benchmark(words):
    """The script is run as far as its parser, which must accept the arguments."""
    script, parse = ROOT / words[1], argparse.ArgumentParser.parse_args
    assert "parse_args" in script.read_text(encoding="utf-8"), f"{words[1]} needs an argparse parser to stop at"

    def parse_and_stop(*arguments):
        parse(*arguments)
        raise Parsed

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", parse_and_stop),
        mock.patch.object(sys, "argv", words[1:]),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        pytest.raises(Parsed),
    ):
        runpy.run_path(str(script), run_name="__main__")


CHECKED_INSTEAD = {
    r"(python3? -m )?pip install ": check_install,
    r"git clone |cd pyro_ppadf$|python3? -m venv |(source|\.) \S+/activate$": check_setup,
    r"make ": check_make,
    r"ppadf demo\b": check_demo,
    r"python3? benchmarks/": check_benchmark,
}


def run_command(command):
    print(f"$ {command}")
    simple = not re.search(r"[|&;<>$`*\n]", re.sub(r"'[^']*'|\s#.*", "", command))
    words = shlex.split(command, comments=True) if simple else [""]
    for pattern, check in CHECKED_INSTEAD.items():
        if re.match(pattern, " ".join(words) or command):
            assert simple, "give this command a line of its own, with no shell syntax"
            return check(words)
    if words[0] == "ppadf":  # in this process, which has done the imports
        try:
            status = main(words[1:])
        except SystemExit as stop:
            status = stop.code
    else:
        status = subprocess.run(["bash", "-euo", "pipefail", "-c", command], stdin=subprocess.DEVNULL).returncode
    assert status == 0, f"exit status {status} from: {command}"


def run_page(text, name="page"):
    namespace = {"__name__": "__main__"}
    for line, language, code in list(blocks(text)):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, name, "exec"), namespace)  # so that errors give the page's line
        else:
            for command in commands(code):
                run_command(command)


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    write_all(folder := tmp_path_factory.mktemp("example"))
    return folder


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "agg")
    plt.switch_backend("agg")
    dtype = torch.get_default_dtype()
    yield tmp_path
    torch.set_default_dtype(dtype)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_runs(page, scratch, request):
    text = page.read_text(encoding="utf-8")
    if list(blocks(text)):
        shutil.copytree(request.getfixturevalue("example_files"), scratch, dirs_exist_ok=True)
        run_page(text, str(page))


@pytest.mark.parametrize(
    "text",
    [
        "```\nppadf demo\n```\n",
        "```sh\nppadf demo\n```\n",
        "```python\nnever_closed = True\n",
        "1. In a list:\n\n   ```python\n   assert False\n   ```\n",
        "```bash\nppadf inspect absent.csv\n```\n",
        "```bash\nppadf demo --absent\n```\n",
        "```bash\nfalse | true\n```\n",
        "```bash\nfor word in a b; do\n  false\ndone\n```\n",
        '```bash\npip install ".[absent]"\n```\n',
        "```bash\npip install pyro_ppadf\n```\n",
        "```bash\nmake absent\n```\n",
        "```bash\nmake docs && false\n```\n",
        "```bash\npython benchmarks/devices.py --absent\n```\n",
    ],
)
def test_a_wrong_block_fails(text, scratch):
    with pytest.raises((AssertionError, subprocess.CalledProcessError, SystemExit)):
        run_page(text)


def test_every_link_to_a_file_leads_somewhere():
    """Sphinx checks the manual's links and their headings too, but it does not read the README."""
    prose = {page: FENCE.sub("", page.read_text(encoding="utf-8")) for page in PAGES}
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", prose[page])]
    assert links
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_every_public_name_exists_and_is_documented():
    assert not [name for name in ppadf.__all__ if not getattr(ppadf, name).__doc__]
