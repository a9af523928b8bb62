"""The examples in the README and the docs run as written."""

import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rlm
from rlm._cli import main

ROOT = Path(__file__).parents[1]
GUIDES = [
    "completion",
    "cp",
    "least-squares",
    "files",
    "scale",
    "paper",
    "posterior",
    "racing",
    "recommending",
    "series",
]
PAGES = [ROOT / "README.md", *(ROOT / "docs" / f"{x}.md" for x in GUIDES)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, request):
    if page.stem == "recommending":
        shutil.copy(request.getfixturevalue("data") / "clicks" / "retail-november.csv.gz", tmp_path)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text, names = page.read_text("utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        if saved := re.match(r"# (\w+\.py)\n", block):
            Path(saved[1]).write_text(block, "utf-8")
            monkeypatch.syspath_prepend(tmp_path)
        if "jax" in block and not importlib.util.find_spec("jax"):
            continue  # it needs a newer NumPy than the oldest that we test with
        exec(block, names)
    for command in re.findall(r"^rlm ((?:complete|predict|cp|bench) .*)", text, re.MULTILINE):
        assert main(shlex.split(command)) == 0


def test_the_commands_behind_the_papers_tables_run():
    page = (ROOT / "docs" / "paper.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^python -m rlm (bench .*)", page, re.MULTILINE)
    assert len(commands) == 3
    for command in commands:
        assert main(shlex.split(f"{command} --seeds 1 --max-time 0.01 --start random")) == 0


def test_no_page_has_examples_that_do_not_run():
    assert {x for x in (ROOT / "docs").glob("*.md") if "```python" in x.read_text("utf-8")} <= set(
        PAGES
    )


def test_every_public_name_is_listed():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    words = {word for span in re.findall(r"`([^`]+)`", page) for word in re.findall(r"\w+", span)}
    assert [name for name in rlm.__all__ if name not in words] == []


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
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    for folder in (ROOT, tmp_path):
        for command in (["-c", code], ["-m", "rlm", "--version"]):
            subprocess.run([sys.executable, *command], cwd=folder, check=True)
