import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rlm
from rlm._cli import main
from rlm.datasets import planted_tensor

TENSOR = planted_tensor((5, 6, 4), 2).tensor
LINES = [f"{i + 1} {j + 1} {k + 1} {x!r}" for (i, j, k), x in np.ndenumerate(TENSOR.astype(object))]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", TENSOR)
    np.savez("t.npz", X=TENSOR, labels=np.arange(5))
    np.savez("two.npz", X=TENSOR, Y=2 * TENSOR)
    scipy.io.savemat("t.mat", {"X": TENSOR, "note": "text"}, do_compression=True)
    scipy.io.savemat("struct.mat", {"X": {"data": TENSOR, "size": TENSOR.shape}})
    Path("t.tns").write_text("# a comment\n" + "\n".join(LINES))
    Path("windows.tns").write_text("\r\n".join(LINES).replace(" ", "\t"), "utf-16")
    Path("t.tns.gz").write_bytes(gzip.compress(Path("t.tns").read_bytes()))
    return lambda command: (main(command.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    "source",
    [
        "t.npy",
        "t.npz",
        "two.npz --variable X",
        "t.mat",
        "struct.mat",
        "t.tns",
        "windows.tns",
        "t.tns.gz",
    ],
)
def test_every_format(run, source):
    code, out, _ = run(f"cp {source} --rank 2 --model m.rlm --json")
    facts = json.loads(out)
    assert (code, facts["shape"], facts["entries"], facts["converged"]) == (0, [5, 6, 4], 120, True)
    np.testing.assert_allclose(rlm.load("m.rlm").to_dense(), TENSOR, atol=1e-9)


def test_unlisted_cells_are_zeros_unless_called_missing(run):
    Path("part.tns").write_text("\n".join(x for n, x in enumerate(LINES) if n % 7))
    _, out, err = run("cp part.tns --rank 2 --json")
    assert json.loads(out)["rmse"] > 0.01
    assert "18 of its 120 cells are not listed" in err
    out = run("bench part.tns --tensor --unlisted missing --rank 2 --methods rlm --seeds 1")[1]
    assert "exact_fit 1" in out
    _, out, _ = run("cp part.tns --rank 2 --unlisted missing --model m.rlm --json")
    assert json.loads(out)["entries"] == 102
    np.testing.assert_allclose(rlm.load("m.rlm").to_dense(), TENSOR, atol=1e-8)
    assert json.loads(run("cp t.tns --rank 2 --shape 5,6,9 --json")[1])["shape"] == [5, 6, 9]


def test_a_run_cut_short_still_writes_and_can_go_on(run):
    code, _, err = run("cp t.npy --rank 2 --init random --max-iter 1 --model m.rlm --plot f.png")
    assert (code, Path("f.png").read_bytes()[:4]) == (3, b"\x89PNG")
    assert "limit of 1 iterations" in err
    assert run("cp t.npy --rank 2 --init m.rlm")[0] == 0
    assert "holds a CPDecomposition" in run("predict m.rlm --top 1")[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "lists no cells"),
        (b"1 1 1 2\n0 1 1 3", "line 2 .* from 1"),
        (b"1 1 1 2\n\n1 1.5 1 3", "line 3 .* whole numbers"),
        (b"1 1 1 2\n1 1 2 1\n1 1 1 3", "line 3 .* twice"),
        (b"1 1 1 2\n1 1 3", "line 2 .* expected 4 numbers"),
        (b"1 1 1 2,5", "line 1 .* as numbers"),
        (b"1 1 2", "not 2 indices"),
        (b"1 1 1 inf", "infinite"),
        (b"900000 900000 900000 1", "GB of memory"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"MATLAB 5.0 MAT-file", "damaged"),
        (b"\x93NUMPY\x01", "damaged"),
    ],
)
def test_bad_files(run, content, message):
    Path("bad").write_bytes(content)
    code, out, err = run("cp bad --rank 1")
    assert (code, out) == (2, "")
    assert re.search(message, err.splitlines()[-1])


def test_several_tensors_need_a_name(run):
    assert "X (5, 6, 4), Y (5, 6, 4); name a tensor" in run("cp two.npz --rank 1")[2]


def test_a_tns_file_too_large_to_be_dense(run):
    cells = [(i, j, k) for i in (1, 2, 90_000) for j in (1, 5, 80_000) for k in (2, 70_000)]
    Path("huge.tns").write_text("".join(f"{i} {j} {k} {i * j * k}\n" for i, j, k in cells))
    assert "--unlisted missing" in run("cp huge.tns --rank 1")[2]
    _, out, _ = run("cp huge.tns --rank 1 --unlisted missing --json --model m.rlm")
    assert json.loads(out)["shape"] == [90_000, 80_000, 70_000]
    Path("asked.tns").write_text("90000 5 70000")
    *cell, value = run("predict m.rlm asked.tns")[1].splitlines()[1].split(",")
    assert (cell, float(value)) == (["90000", "5", "70000"], pytest.approx(90_000 * 5 * 70_000))


def test_a_table_to_predict_is_matched_by_its_columns_names(run):
    Path("long.csv").write_text("\n".join(["user,film,month,rating", *long_lines()]))
    run("cp long.csv --rank 2 --model m.rlm")
    Path("asked.csv").write_text("note,month,user,film\nx,2024-02,u1,30\n")
    assert float(run("predict m.rlm asked.csv")[1].split(",")[-1]) == pytest.approx(TENSOR[1, 3, 1])
    Path("asked.csv").write_text("film,user,time\n30,u1,2024-02\n")
    assert "name their columns" in run("predict m.rlm asked.csv")[2]


def long_lines(delimiter=","):
    cells = [x for n, x in enumerate(np.ndindex(TENSOR.shape)) if n % 7]
    return [
        delimiter.join([f"u{i}", str(10 * j), f"2024-0{k + 1}", repr(float(TENSOR[i, j, k]))])
        for i, j, k in cells
    ]


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        (["user,film,month,rating", *long_lines(), "u0,0,2024-01,NA"], ""),
        (long_lines("\t"), ""),
        ([",user,film,month,x", *(f"{n},{x}" for n, x in enumerate(long_lines()))], ""),
        (["a;b;c;v;time", *(f"{x};5" for x in long_lines(";"))], "--columns a,b,c,v"),
    ],
)
def test_a_long_table_is_fitted_and_predicted_by_its_ids(run, lines, flags):
    Path("long.csv").write_text("\n".join(lines))
    code, out, _ = run(f"cp long.csv --rank auto --model m.rlm --json --core-consistency {flags}")
    facts = json.loads(out)
    assert (code, facts["shape"], facts["entries"], facts["rank"]) == (0, [5, 6, 4], 102, 2)
    assert facts["core_consistency"] == pytest.approx(100)
    Path("asked.csv").write_text("user,film,month\nu0,0,2024-01\n")
    header, line = run("predict m.rlm asked.csv")[1].splitlines()
    assert header == "user,film,month,prediction"
    assert float(line.removeprefix("u0,0,2024-01,")) == pytest.approx(TENSOR[0, 0, 0])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["user,film,month,rating,time", "a,b,c,4,99"], "seem to be in 'rating'"),
        (["user,film,rating", "a,b,4"], "three or more columns of ids"),
        (["a,b,c,v", "x,y,z,1", "x,,w,2"], "line 3 .* lacks an id"),
        (["a,b,c,v", "x,y,z,1", "x,y,z,2"], r"\('x', 'y', 'z'\) is listed twice"),
        (["a,b,c,v", "x,y,z,1", "x,y,w,many"], "line 3"),
    ],
)
def test_bad_long_tables(run, lines, message):
    Path("bad.csv").write_text("\n".join(lines))
    code, _, err = run("cp bad.csv --rank 1")
    assert code == 2
    assert re.search(message, err.splitlines()[-1])
