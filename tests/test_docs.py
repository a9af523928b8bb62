"""The examples in the README and the docs run as written."""

import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from public_data import files_read_by

import rlm
from rlm._cli import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


def examples_of(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


def pages_with_examples():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        if examples_of(page):
            marks = [pytest.mark.slow] if page.parent.name == "tutorials" else []
            yield pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


@pytest.fixture
def closed_figures():
    """The examples leave their figures open, and matplotlib warns once there are many."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.usefixtures("closed_figures")
@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples(page, tmp_path, monkeypatch, request):
    blocks = examples_of(page)
    for file in files_read_by("".join(blocks)):
        shutil.copy(request.getfixturevalue("data") / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text, names = page.read_text("utf-8"), {}
    for block in blocks:
        if saved := re.match(r"# (\w+\.py)\n", block):
            Path(saved[1]).write_text(block, "utf-8")
            monkeypatch.syspath_prepend(tmp_path)
        if "jax" in block and not importlib.util.find_spec("jax"):
            continue  # it needs a newer NumPy than the oldest that we test with
        if "mpi4py" in block and not importlib.util.find_spec("mpi4py"):
            continue  # the tests of the wheels have no MPI
        exec(block, names)
    for command in re.findall(r"^rlm ((?:complete|predict|cp|bench) .*)", text, re.MULTILINE):
        assert main(shlex.split(command)) == 0


def test_the_commands_behind_the_papers_tables_run():
    page = (ROOT / "docs" / "paper.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^python -m rlm (bench .*)", page, re.MULTILINE)
    assert len(commands) == 3
    for command in commands:
        assert main(shlex.split(f"{command} --seeds 1 --max-time 0.01 --start random")) == 0


def test_the_examples_of_guides_and_tutorials_are_found():
    found = {page.id for page in pages_with_examples()}
    assert {"README.md", "docs/completion.md", "docs/tutorials/table.md"} <= found


@pytest.mark.parametrize(
    "module", ["", ".datasets", ".evaluate", ".manifolds", ".plot", ".sklearn"]
)
def test_every_public_name_is_listed(module):
    """In full, since that is the form which the site links to the name's own page."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(rf"`rlm{re.escape(module)}\.(\w+)", page))
    assert set(importlib.import_module(f"rlm{module}").__all__) - listed == set()


def test_every_public_name_resolves():
    for name in rlm.__all__:
        assert getattr(rlm, name).__name__.split(".")[-1] == name
    assert set(rlm.__all__) <= set(dir(rlm))
    assert not hasattr(rlm, "compete")


def test_importing_is_light(tmp_path):
    heavy = "{'pandas', 'pyarrow', 'sklearn', 'matplotlib', 'tqdm', 'openpyxl', 'narwhals'}"
    heavy += " | {'python_calamine', 'rlm._least_squares'}"
    code = f"import sys, rlm; assert not ({heavy}) & set(sys.modules); rlm.show_config()"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    assert b"vector path" in done.stdout


def test_the_readmes_example_runs_in_the_checkout_and_far_from_it(tmp_path):
    code = examples_of(ROOT / "README.md")[0]
    for folder in (ROOT, tmp_path):
        for command in (["-c", code], ["-m", "rlm", "--version"]):
            subprocess.run([sys.executable, *command], cwd=folder, check=True)
