import errno
import itertools
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import KILLED, holed

import rlm
from rlm._lowrank.checkpoint import Checkpoint
from rlm._optimize.monitor import Session
from rlm.datasets import planted_matrix

FILES = Path(__file__).parents[1] / "files"
PLAIN = {"ridge": 0, "biases": False}
NOISY = planted_matrix((200, 150), 4, 4, condition=30, noise=0.02).triplets
PROBLEMS = {
    "few entries": (
        planted_matrix((200, 200), 4, 1.7, condition=1e3).triplets,
        {"rank": 4, **PLAIN},
    ),
    "noisy": (NOISY, {"rank": 4, **PLAIN}),
    "ridge": (NOISY, {"rank": 6, "ridge": 0.3, "biases": True, "bias_ridge": 1.0}),
    "auto": (NOISY, {}),
    "auto, large": (planted_matrix((900, 600), 4, 4, noise=0.02).triplets, {}),
    "auto, exact": (planted_matrix((200, 150), 4, 4).triplets, {}),
    "rival": (NOISY, {"rank": 2, "method": "rtr"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_any_checkpoint_resumes_to_the_same_cost(name, tmp_path, monkeypatch):
    (data, named), path, write, copies = PROBLEMS[name], tmp_path / "c.rlm", Checkpoint.write, []

    def keeping(self, *arguments):
        write(self, *arguments)
        copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.rlm"))

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", keeping)
        whole = rlm.complete(data, checkpoint=path, checkpoint_interval=0, **named)
    assert whole.report.cost == rlm.complete(data, **named).report.cost
    assert len(copies) > 3
    for copy in (copies[k] for k in np.unique(np.linspace(0, len(copies) - 1, 6).astype(int))):
        resumed = rlm.complete(data, checkpoint=copy, **named)
        digits = (
            2e-4 if name in ("auto", "auto, large") else 1e-8
        )  # a learnt ridge is fitted to fewer
        assert resumed.report.cost == pytest.approx(whole.report.cost, rel=digits, abs=1e-14)
        assert (resumed.rank, resumed.ridge) == (whole.rank, whole.ridge)
    assert resumed.report.iterations <= 1


@pytest.fixture
def command(tmp_path):
    planted = planted_matrix((3000, 3000), 8, 1.6, condition=1e3, noise=1e-4)
    np.savez(tmp_path / "m.npz", rows=planted.rows, cols=planted.cols, values=planted.values)
    flags = "m.npz --rank 8 --ridge 0 --no-biases --checkpoint c.rlm --model m.rlm"
    return [sys.executable, "-m", "rlm", "complete", *flags.split()], planted


SIGNALLING_ITSELF = """
import os, signal, sys, threading, time
from rlm._cli import main
def watch():
    while not os.path.exists("c.rlm"):
        time.sleep(0.002)
    signal.raise_signal({number})
threading.Thread(target=watch, daemon=True).start()
sys.exit(main())
"""


def stopped(command, folder, number=None):
    """The exit code after that signal at the first checkpoint. With no signal it is killed."""
    if number and sys.platform == "win32":  # where one process can send another none of these
        program = SIGNALLING_ITSELF.format(number=int(number))
        return subprocess.run([command[0], "-c", program, *command[3:]], cwd=folder).returncode
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (folder / "c.rlm").exists():
            time.sleep(0.002)
        if number:
            process.send_signal(number)
        else:
            process.kill()
    return process.returncode


@pytest.mark.slow
def test_a_killed_run_resumes(command, tmp_path):
    command, planted = command
    assert stopped(command, tmp_path) == KILLED
    assert not rlm.load(tmp_path / "c.rlm").report.converged
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    expected = rlm.complete(planted.triplets, 8, **PLAIN).report.cost
    assert rlm.load(tmp_path / "m.rlm").report.cost == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_the_best_model(command, tmp_path, number):
    assert stopped(command[0], tmp_path, number) == 3
    model, saved = rlm.load(tmp_path / "m.rlm"), rlm.load(tmp_path / "c.rlm")
    assert model.report.status == "interrupted"
    assert model.report.cost == saved.report.cost < command[1].values @ command[1].values / 2


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path, savez, written = tmp_path / "c.rlm", np.savez, []

    def filling(file, **arrays):
        if path.exists():
            written.append(path.read_bytes())
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", filling)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        model = rlm.complete(NOISY, 4, checkpoint=path, checkpoint_interval=0, **PLAIN)
    assert model.report.converged
    assert len(caught) == 1
    assert path.read_bytes() == written[0]
    assert rlm.load(path).shape == (200, 150)
    assert list(tmp_path.iterdir()) == [path]


def test_another_problems_file_is_refused_and_left_alone(tmp_path):
    model = rlm.complete(NOISY, 4, checkpoint=(path := tmp_path / "c.rlm"), **PLAIN)
    model.save(tmp_path / "m.rlm")
    before, other = path.read_bytes(), (*NOISY[:2], np.append(NOISY[2][:-1], 0))
    for data, rank, name, words in [
        (NOISY, 3, "c.rlm", "rank = 4, and this has 3"),
        (other, 4, "c.rlm", "the data's hash"),
        (NOISY, 4, "m.rlm", "no checkpoint"),
    ]:
        with pytest.raises(ValueError, match=words):
            rlm.complete(data, rank, checkpoint=tmp_path / name, **PLAIN)
    assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="folder"):
        rlm.complete(NOISY, 4, checkpoint=tmp_path / "no" / "c.rlm", **PLAIN)
    shuffled = tuple(x[::-1] for x in NOISY)
    assert rlm.complete(shuffled, 4, checkpoint=path, **PLAIN).report.iterations <= 1


def test_progress_shows_the_stage_the_error_and_the_time(capsys):
    rlm.complete(NOISY, progress=True)
    shown = capsys.readouterr().err
    assert all(x in shown for x in ("sorting", "ridge path", "learning", "solving", "error", " s"))


def test_a_checkpoint_of_version_1_still_resumes(tmp_path):
    i, j = np.indices((14, 11))
    truth = (i % 5 + 1.0) * (j + 1) + (i - 6) * (j % 3 - 1)
    table = np.where((3 * i + 7 * j) % 4 == 0, np.nan, truth)
    path = shutil.copy(FILES / "checkpoint-v1.rlm", tmp_path)
    assert not rlm.load(path).report.converged
    model = rlm.complete(table, 2, checkpoint=path, **PLAIN)
    np.testing.assert_allclose(model.to_dense(), truth, atol=1e-6)


def test_learning_that_is_cut_short_goes_on_where_it_stood(tmp_path, monkeypatch):
    truth, table = holed((200, 150), 4, seen=0.3, noise=0.5, offsets=1)
    whole, path, steps = rlm.complete(table), tmp_path / "c.rlm", itertools.count()

    def interrupted(session):
        if next(steps) == 4:
            raise KeyboardInterrupt
        check(session)

    check = Session.check
    monkeypatch.setattr(Session, "check", interrupted)
    with pytest.warns(rlm.ConvergenceWarning):
        first = rlm.complete(table, checkpoint=path)
    assert np.std(rlm.load(path).to_dense() - truth) < 0.5 * np.std(truth)
    resumed = rlm.complete(table, checkpoint=path)
    assert first.report.als_steps + resumed.report.als_steps == whole.report.als_steps
    np.testing.assert_allclose(resumed.to_dense(), whole.to_dense(), atol=1e-2)


def test_a_resumed_run_warns_as_the_first_did(tmp_path):
    table = holed((60, 40), 2, seen=1, noise=1)[1]
    table[:8, -14:] = np.nan
    for _ in range(2):
        with pytest.warns(rlm.UnderdeterminedWarning, match="form a block"):
            rlm.complete(table, checkpoint=tmp_path / "c.rlm")


def test_a_checkpoint_of_version_2_still_resumes(tmp_path):
    i, j = np.indices((40, 30))
    truth = (i % 5 - 2.0) * (j % 7 - 3) + np.cos(i) + 3 * np.sin(i) * np.cos(j)
    # The truth with noise and gaps. The checkpoint has its hash, and sines differ by system.
    table = np.load(FILES / "checkpoint-v2-table.npy")
    path = shutil.copy(FILES / "checkpoint-v2.rlm", tmp_path)
    assert not rlm.load(path).report.converged
    with warnings.catch_warnings(action="ignore", category=rlm.UnderdeterminedWarning):
        assert np.std(rlm.complete(table, checkpoint=path).to_dense() - truth) < 0.2
