import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rlm
from rlm._cli import main
from rlm._optimize.monitor import Session

SMALL = "bench --shape 40,30 --rank 2 --oversampling 4 --methods rlm,rcg"
SAMPLE = Path(__file__).parents[1] / "files" / "bench-v1.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name="r.json"):
    return json.loads(Path(name).read_text())


def test_a_race_gives_a_table_a_file_and_a_plot(capsys):
    assert main(f"{SMALL} --seeds 4,7 --output r.json --plot r.png --threads 1".split()) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[:4] for line in lines[2:4]] == [
        [x, "2", "of", "2"] for x in ("rlm", "rcg")
    ]
    results = saved()
    assert results["seeds"] == [4, 7]
    assert results["environment"]["threads"] == "1"
    assert {"rlm", "numpy", "processor"} <= set(results["environment"])
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")

    planted = rlm.datasets.planted_matrix((40, 30), 2, 4, seed=7)
    model = rlm.complete(planted.triplets, 2, method="rcg", seed=7, threads=1)
    unseen = np.ones((40, 30), bool)
    unseen[planted.rows, planted.cols] = False
    truth = (planted.left @ planted.right.T)[unseen]
    error = np.linalg.norm(model.to_dense()[unseen] - truth) / np.linalg.norm(truth)
    assert results["runs"][3]["iterations"] == model.report.iterations
    assert results["runs"][3]["error"] == pytest.approx(error, rel=1e-3)


def test_an_interrupted_race_resumes(monkeypatch, capsys):
    publish, calls = Session.publish, []

    def interrupting(self, record, current):
        calls.append(record)
        if len(calls) == 100:
            raise KeyboardInterrupt
        publish(self, record, current)

    monkeypatch.setattr(Session, "publish", interrupting)
    assert main(f"{SMALL} --seeds 5 --max-iter 500 --output r.json".split()) == 130
    before = saved()["runs"]
    assert 0 < len(before) < 10
    assert all(run["converged"] for run in before)
    assert main(["bench", "--output", "r.json"]) == 0
    assert saved()["runs"][: len(before)] == before
    assert len(saved()["runs"]) == 10
    assert main(["bench", "--output", "r.json", "--methods", "rtr", "--seeds", "1"]) == 0
    assert len(saved()["runs"]) == 11


@pytest.mark.parametrize("start", ["random", "refined"])
def test_all_methods_share_a_start(start, capsys):
    main(f"{SMALL},rtr --start {start} --seeds 1 --max-iter 0 --json".split())
    runs = json.loads(capsys.readouterr().out)["runs"]
    assert runs[1]["cost"] == runs[2]["cost"]
    assert (runs[1]["grad_norm"] <= 1e-3) == (start == "refined")


def test_a_file_is_judged_on_held_out_entries(capsys):
    planted = rlm.datasets.planted_matrix((40, 30), 2, 6, noise=0.1)
    np.savez("m.npz", rows=planted.rows, cols=planted.cols, values=planted.values)
    command = "bench m.npz --rank 2 --methods rlm,rtr --output r.json --seeds"
    assert main(f"{command} 1".split()) == 0
    ours, theirs = (run["error"] for run in saved()["runs"])
    assert 0.08 < ours < 0.16
    assert ours == pytest.approx(theirs, rel=1e-4)
    np.savez("m.npz", rows=planted.rows, cols=planted.cols, values=2 * planted.values)
    assert main(f"{command} 2".split()) == 2
    assert "has changed" in capsys.readouterr().err


@pytest.mark.parametrize("problem", ["--shape 8,7,6 --missing-share 0.2", "t.npy --tensor"])
def test_tensors(problem):
    np.save("t.npy", rlm.datasets.planted_tensor((8, 7, 6), 2).tensor)
    assert (
        main(f"bench {problem} --rank 2 --methods rlm,rgn --seeds 1 --output r.json".split()) == 0
    )
    assert saved()["runs"][0]["error"] < 1e-8


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--methods rlm,newton", "'rtr'.*not 'newton'"),
        ("--shape 5,5,5 --methods rtr", "'rgn'.*not 'rtr'"),
        ("--shape 5", "two or more sides"),
        ("--difficulty 2", "does not apply to a planted matrix"),
        ("--header", "does not apply to a planted matrix"),
        ("data.csv", "needs its --rank"),
        ("--max-time 0", "above 0"),
        ("--oversampling 500", "change one of them"),
        ("--rank 3 --output v1.json", "holds runs with rank = 2, not 3"),
    ],
)
def test_bad_flags(flags, words, capsys):
    shutil.copy(SAMPLE, "v1.json")
    assert main(["bench", *flags.split()]) == 2
    assert re.search(words, capsys.readouterr().err)


def test_the_first_format_still_opens(capsys):
    shutil.copy(SAMPLE, "r.json")
    assert main(["bench", "--output", "r.json", "--json"]) == 0
    wanted = saved() | {"version": 2}
    wanted["runs"] = [x | {"message": ""} for x in wanted["runs"]]
    assert json.loads(capsys.readouterr().out) == wanted


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: "",
        lambda text: "[1]",
        lambda text: "[" * 10**5,
        lambda text: text.replace('"version": 1', '"version": 3'),
        lambda text: text.replace('"converged": true', '"converged": "yes"'),
        lambda text: text.replace('"seconds"', '"time"'),
        lambda text: text.replace('"rank": 2', '"rank": -2'),
        lambda text: text.replace('"curve": [', '"curve": [[1], '),
        lambda text: text.replace('"method": "rcg"', '"method": "rlm"'),
    ],
)
def test_a_damaged_file_is_named_and_left_alone(damage, capsys):
    Path("r.json").write_text(text := damage(SAMPLE.read_text()))
    assert main(["bench", "--output", "r.json"]) == 2
    assert "cannot resume from r.json" in capsys.readouterr().err
    assert Path("r.json").read_text() == text
