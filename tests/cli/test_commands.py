import io
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse as sp
from support import holed, relative, triplets

import rlm
from rlm._cli import main

TRUTH, TABLE = holed((30, 8), 2, seen=0.85)
NAMES = ["=1+1", "007", "-x", *(f"p{i}" for i in range(27))]
PLAIN = "--rank 2 --ridge 0 --no-biases"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(TABLE, pd.Index(NAMES, name="name"), list("abcdefgh"))
    frame.insert(2, "note", "@home, 1.5")
    frame.to_csv("wide.csv")
    frame.to_csv("german.csv", sep=";", decimal=",")
    rows, cols, values = triplets(TABLE)
    pd.DataFrame({"user": rows + 1, "item": cols + 1, "rating": values}).to_csv(
        "long.csv", index=False
    )

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.xlsx", "out.parquet"])
@pytest.mark.parametrize("source", ["wide.csv", "german.csv"])
def test_a_filled_table_keeps_everything(run, source, name):
    code, out, err = run(f"complete {source} --output {name}")
    assert (code, "rank 2" in out, "a wide table" in err, "'note'" in err) == (0, True, True, True)
    filled = rlm.read(name)
    assert (list(filled.row_ids), list(filled.col_ids)) == (NAMES, list("abcdefgh"))
    assert "'note'" in filled.source
    values, seen = filled.values.reshape(30, 8), ~np.isnan(TABLE)
    np.testing.assert_allclose(values[seen], TABLE[seen], rtol=1e-15 * name.endswith("xlsx"))
    assert relative(values, TRUTH) < 1e-7


def test_labels_are_never_formulas(run):
    run(f"complete wide.csv {PLAIN} --output out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [(sheet[x].value, sheet[x].data_type) for x in ("A2", "A3", "D2")] == [
        ("=1+1", "s"),
        ("007", "s"),
        ("@home, 1.5", "s"),
    ]
    run(f"complete wide.csv {PLAIN} --output out.csv")
    assert list(pd.read_csv("out.csv").iloc[0, [0, 3]]) == ["'=1+1", "'@home, 1.5"]


@pytest.mark.parametrize("name", ["out.npy", "out.npz", "out.mtx", "out.mtx.gz", "out.csv"])
def test_a_long_table_as_a_matrix(run, name):
    code, out, _ = run(f"complete long.csv {PLAIN} --json --output {name}")
    facts = json.loads(out)
    assert (code, facts["shape"], facts["entries"], facts["converged"]) == (
        0,
        [30, 8],
        np.isfinite(TABLE).sum(),
        True,
    )
    assert facts["rmse"] < 1e-9
    assert relative(rlm.read(name).values.reshape(30, 8), TRUTH) < 1e-7


def test_predict(run, tmp_path):
    run(f"complete long.csv {PLAIN} --model m.rlm")
    (tmp_path / "pairs.csv").write_text("who,what\n3,2\n99,1\n")
    code, out, err = run("predict m.rlm pairs.csv")
    assert (code, "1 of 2 pairs" in err) == (0, True)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)), [[3, 2, TRUTH[2, 1]], [99, 1, 0]])
    assert run("predict m.rlm --top 1 --exclude long.csv --output top.xlsx")[0] == 0
    best = np.where(np.isnan(TABLE), TRUTH, -np.inf).max(axis=1)
    np.testing.assert_allclose(
        pd.read_excel("top.xlsx", engine="openpyxl")["prediction"], best[best > -np.inf], atol=1e-7
    )


def test_ids_in_pairs_take_the_models_type(run, tmp_path):
    run(f"complete wide.csv {PLAIN} --model m.rlm")
    (tmp_path / "pairs.txt").write_text("007 b\n")
    assert float(run("predict m.rlm pairs.txt")[1].split(",")[-1]) == pytest.approx(TRUTH[1, 1])


def test_several_inputs_and_a_shape(run, tmp_path):
    lines = (tmp_path / "long.csv").read_text().splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join(lines[:100]))
    (tmp_path / "b.csv").write_text("".join(lines[100:]))
    run(f"complete a.csv b.csv {PLAIN} --output all.npy")
    assert relative(np.load("all.npy"), TRUTH) < 1e-7
    run(f"complete long.csv {PLAIN} --shape 40,9 --output all.npy")
    assert relative(np.load("all.npy")[1:31, 1:], TRUTH) < 1e-7


@pytest.mark.parametrize("flags", ["", "--rank 1", "--rank 1 --ridge 1e9 --no-biases"])
def test_plot(run, tmp_path, flags):
    assert run(f"complete long.csv --plot p.png {flags}")[0] == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_not_converged_still_writes(run):
    code, _, err = run(f"complete long.csv {PLAIN} --max-iter 0 --model m.rlm")
    assert (code, "limit of 0 iterations" in err) == (3, True)
    assert not rlm.load("m.rlm").report.converged


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("complete nowhere.csv", "nowhere.csv: No such file"),
        ("complete long.csv --rank 9", "at most 8"),
        ("complete long.csv --rank two", "--rank"),
        ("complete long.csv long.csv", "is repeated"),
        ("complete long.csv --columns a,b,c", "columns has 'a'"),
        ("complete long.csv --output long.csv", "also an input"),
        ("complete long.csv --output no/out.csv", "folder does not exist"),
        ("complete long.csv --output out.doc", "cannot tell the format"),
        ("complete huge.npz --output out.csv", "--model.*rlm predict"),
        ("predict long.csv --top 3", "cannot load"),
        ("predict long.csv", "either"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_is_one_line(run, line, cause):
    sp.save_npz("huge.npz", sp.coo_array(([1.0], ([0], [0])), shape=(10**5, 10**5)))
    code, out, err = run(line)
    (message,) = [x for x in err.splitlines() if not x.startswith("rlm: read")]
    assert (code, out) == (2, "")
    assert pd.Series([message]).str.contains(cause).all()


def test_standard_input_through_python_m(run, tmp_path):
    command = [sys.executable, "-m", "rlm", "complete", "-", "--json"]
    done = subprocess.run(
        command, input=(tmp_path / "long.csv").read_bytes(), capture_output=True, check=True
    )
    summary = json.loads(done.stdout)
    assert summary["rank"] == 2
    assert [name for name in summary if name.startswith("_")] == []


@pytest.mark.parametrize(
    ("name", "rank", "best"), [("ratings/jester", 7, 3.678013), ("vision/giraffe", 6, 0.322795)]
)
def test_best_known_fits(run, data, name, rank, best):
    code, out, _ = run(f"complete {data / name}.npz --rank {rank} --ridge 0 --no-biases --json")
    assert (code, round(json.loads(out)["rmse"], 6)) == (0, best)
