"""What `rlm complete` says that it did, and what it writes."""

import argparse
import functools
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import WIDE, WIDE_TIMES_100, long, spelt, wide
from support import holed

import rlm
from rlm import _cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(content, flags="--output out.csv", command="complete in"):
        Path("in").write_bytes(content.encode() if isinstance(content, str) else content)
        return _cli.main(f"{command} {flags}".split()), *capsys.readouterr()

    return run


def cells(path, **options):
    return pd.read_csv(path, dtype=str, header=None, keep_default_na=False, **options).to_numpy()


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.parquet"])
def test_an_empty_column_stays_empty(run, name):
    frame = pd.DataFrame(holed((60, 5), 1, 0.9, 0.1)[1] * [1, 100, 1, 1, 1], columns=list("abcde"))
    code, out, errors = run(frame.assign(d=np.nan).to_csv(index=False), f"--output {name}")
    assert code == 0
    assert "such as 'd', means nothing" in out + errors
    read_excel = functools.partial(pd.read_excel, engine="openpyxl")
    readers = {"out.csv": pd.read_csv, "out.xlsx": read_excel, "out.parquet": pd.read_parquet}
    assert readers[name](name).isna().sum().tolist() == [0, 0, 0, 60, 0]


@pytest.mark.parametrize("form", [x for x in WIDE | WIDE_TIMES_100 if "both sides" not in x])
def test_every_form_is_filled_and_reads_back(run, form):
    content = (WIDE | WIDE_TIMES_100)[form](wide(0))
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        assert run(content, f"--rank 1 --ridge 0 --no-biases --output {name}")[0] == 0
        before, after = rlm.read("in"), rlm.read(name)
        assert (after.shape, len(after)) == ((12, 5), 60), name
        assert_allclose(after.values.reshape(12, 5)[np.isfinite(wide(0))], before.values)
        assert (
            list(map(str, after.col_ids)) == list(map(str, before.col_ids))
            or before.col_ids[0] == 0
        )


def test_it_says_what_it_did(run):
    _, out, err = run(WIDE["padded"](wide(0)), "--output out.csv --json")
    gaps, facts = wide(0).isna().to_numpy().sum(), json.loads(out)
    assert "fitted: 'sensor 0', " in err
    assert "not fitted: 'where'" in err
    assert f"filled {gaps} cells" in err
    assert (facts["filled"], facts["other_columns"], len(facts["fitted_columns"])) == (
        gaps,
        ["where"],
        5,
    )
    assert cells("out.csv")[1, 1] == "00000"
    assert "no cell is missing" in run(Path("out.csv").read_text(), "")[2]


def test_given_cells_stay_as_written_and_filled_ones_follow_them(run):
    run(WIDE_TIMES_100["euros"](wide(0)))
    before, after = cells("in", sep=";"), cells("out.csv", sep=";")
    assert (after == before)[before != ""].all()
    assert pd.Series(after[before == ""]).str.fullmatch(r"\d{3,4}(,\d{1,2})? €").all()


def test_an_exact_fit_is_written_without_its_rounding_errors(run):
    truth = np.outer(np.arange(1, 9) ** 2, [4, 7, 9, 41])
    run(
        spelt(pd.DataFrame(truth, columns=[*"abcd"]).mask(np.eye(8, 4, -2) > 0), "{:.0f}".format),
        "--rank 1 --ridge 0 --no-biases --output out.csv",
    )
    assert cells("out.csv")[1:, 1:].tolist() == truth.astype(str).tolist()


def test_a_detection_limit_stays_in_text_and_bounds_a_number(run):
    content, gaps = spelt(wide(0), gap="<0.5"), wide(0).isna().to_numpy()
    assert "detection limit" in run(content)[2]
    assert set(cells("out.csv")[1:, 1:][gaps]) == {"<0.5"}
    run(content, "--output out.npy")
    assert set(np.load("out.npy")[gaps]) == {0.5}


@pytest.mark.parametrize(
    ("flag", "low", "high"),
    [
        ("30 40", 30, 40),
        ("none 20", 0, 20),
        ("-1,-1,-1,-1,-1 9,9,9,9,9", 0, 9),
        ("observed", wide(0).min().min(), wide(0).max().max()),
    ],
)
def test_clip(run, flag, low, high):
    assert run(wide(0).to_csv(), f"--clip {flag} --output out.npy --model m.rlm")[0] == 0
    filled, gaps = np.load("out.npy"), wide(0).isna().to_numpy()
    assert low <= filled[gaps].min() <= filled[gaps].max() <= high
    assert_allclose(filled[~gaps], wide(0).to_numpy()[~gaps])
    top = run("", "--top 5", f"predict --clip {flag} m.rlm")[1]
    assert pd.read_csv(io.StringIO(top)).prediction.between(low, high).all()


def test_a_far_fill_gets_a_warning(run):
    assert (
        "far outside"
        in run("n,a,b\nx,1,2\ny,2,4\nz,900,\n", "--rank 1 --ridge 0 --no-biases --output out.csv")[
            2
        ]
    )


@pytest.mark.parametrize(
    "name", ["o.npz.gz", "o.xlsx.gz", "o.parquet.gz", "o.npy.gz", "o.mat", "o.mat.gz"]
)
def test_packed_outputs(run, name):
    assert run(wide(0).to_csv(), f"--output {name}")[0] == 0
    assert len(rlm.read(name)) == 60
    assert not name.endswith("gz") or gzip.decompress(Path(name).read_bytes())


@pytest.mark.parametrize("fault", ["16,384", "32,767"])
def test_what_a_workbook_cannot_hold_is_refused_before_the_solve(run, monkeypatch, fault):
    monkeypatch.setattr(rlm, "complete", None)
    table = wide(0, 4, 16_383).rename(columns="c{}".format) if fault == "16,384" else wide(0)
    code, _, err = run(
        table.assign(note="x" * (9 if fault == "16,384" else 40_000)).to_csv(), "--output o.xlsx"
    )
    assert (code, fault in err) == (2, True)


def test_a_part_without_rows(run):
    long(0)[:0].to_parquet("none.parquet")
    Path("none.csv").write_text("user,item,rating\n")
    code, out, _ = run(long(0).to_parquet(), "none.parquet none.csv --json")
    assert (code, json.loads(out)["entries"]) == (0, len(long(0)))
    assert "no observed entries" in run("", "", "complete none.parquet")[2]


def test_typed_ids_reach_the_output_and_the_predictions(run):
    times = pd.date_range("2024-01-01", periods=12, freq="7ns", tz="Asia/Tokyo", name="at")
    table = wide(0).rename(columns=str).set_axis(times).assign(id=np.arange(12, dtype="u8") + 2**63)
    assert run(table.to_parquet(), "--output out.parquet --model m.rlm")[0] == 0
    written = pd.read_parquet("out.parquet")
    assert (written.index.tolist(), written["id"].tolist()) == (
        times.tolist(),
        table["id"].tolist(),
    )
    pairs = pd.DataFrame({"at": times[:3], "year": "2015"})
    for content in (pairs.to_parquet(), pairs.to_csv(index=False)):
        _, out, err = run(content, "", "predict m.rlm in")
        assert (len(out.splitlines()), err) == (4, "")


@pytest.mark.parametrize("name", ["o.npy", "o.npz", "o.mat", "o.tns.gz"])
def test_cp_writes_the_filled_tensor(run, name):
    from rlm._io.tensors import read_tensor

    truth = np.einsum("i,j,k", *np.random.default_rng(0).uniform(1, 2, (3, 4)))
    np.save(file := io.BytesIO(), np.where(np.arange(64).reshape(4, 4, 4) % 7, truth, np.nan))
    assert "filled 10 cells" in run(file.getvalue(), f"--rank 1 --output {name}", "cp in")[2]
    assert_allclose(read_tensor(name), truth)


def test_every_flag_has_help():
    commands = argparse.ArgumentParser().add_subparsers()
    for command in (_cli.complete, _cli.predict, _cli.cp, _cli.bench):
        command.register(commands)
    for parser in commands.choices.values():
        assert [x.dest for x in parser._actions if not x.help] == []
        assert parser.format_help()
