"""What a command writes to a pipe, and what it does once that is closed."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from support import PLAIN, holed

import rlm
from rlm._cli import main

# Linux then has ASCII for its encoding. Windows has its code page anyway.
NO_UTF_8 = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = ["北京", "é", "two\nlines", *(f"p{x}" for x in range(997))]
    frame = pd.DataFrame(holed((1000, 6), 1, seen=1)[1], ids, list("abcdef"))
    rlm.complete(frame, 1, **PLAIN).save("m.rlm")


def run(line, variables, **streams):
    return subprocess.run(
        [sys.executable, "-m", "rlm", *line.split()],
        env=os.environ | {"PYTHONUNBUFFERED": ""} | variables,
        check=False,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


def test_a_pipe_gets_the_bytes_of_the_output_file(tmp_path):
    assert main(["predict", "m.rlm", "--embeddings", "--axis", "rows", "--output", "o.csv"]) == 0
    piped = run("predict m.rlm --embeddings --axis rows", NO_UTF_8).stdout
    assert piped == (tmp_path / "o.csv").read_bytes()
    assert "北京".encode() in piped


def test_an_encoding_that_the_user_names_is_kept():
    piped = run("predict m.rlm --top 1", {"PYTHONIOENCODING": "latin-1"}).stdout
    assert b"\n\xe9," in piped
    assert b"\n\\u5317\\u4eac," in piped


@pytest.mark.parametrize(
    ("line", "closed"),
    [
        ("predict m.rlm --top 6", "stdout"),  # it fills the buffer
        ("complete table.csv --rank 1 --json", "stdout"),  # it stays in the buffer
        ("predict nowhere.rlm --top 1", "stderr"),
    ],
)
def test_a_closed_pipe_ends_it_quietly(line, closed):
    pd.DataFrame(holed((30, 6), 1, seen=0.9)[1], columns=list("abcdef")).to_csv("table.csv")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = run(line, {}, **{closed: pipe})
    assert done.returncode == 141
    assert b"error" not in (done.stderr or b"").lower()
