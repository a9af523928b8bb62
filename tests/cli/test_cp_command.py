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
    assert json.loads(run("cp part.tns --rank 2 --json")[1])["rmse"] > 0.01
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
