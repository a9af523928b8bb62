"""The examples that `rlm --help` prints do what it says of them."""

import numpy as np
import pandas as pd
import pytest

import rlm
from rlm._cli import main


@pytest.fixture
def help_text(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    return capsys.readouterr().out


def write_inputs():
    rng = np.random.default_rng(0)

    def measured(truth):
        noisy = truth + 0.1 * rng.normal(size=truth.shape)
        return np.where(rng.random(truth.shape) < 0.15, np.nan, noisy)

    truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 20))
    users = pd.Index([f"user{x}" for x in range(60)], name="user")
    items = pd.Index([f"item{x}" for x in range(20)], name="item")
    table = pd.DataFrame(measured(truth), users, items)
    table.to_csv("table.csv")
    ratings = table.stack().dropna().rename("rating").reset_index()
    ratings.to_csv("ratings.csv", index=False)
    ratings[["user", "item"]].head(7).to_csv("pairs.csv", index=False)
    ratings[ratings.rating > 0.3][["user", "item"]].to_csv("clicks.csv", index=False)

    times = pd.date_range("2024-01-01", periods=120, freq="h", name="time")
    waves = np.sin(2 * np.pi * np.arange(120)[:, None] / 24 + np.arange(4))
    pd.DataFrame(measured(waves), times, list("abcd")).to_csv("readings.csv")
    np.save("tensor.npy", np.einsum("ir,jr,kr", *rng.normal(size=(3, 6, 3))))


def test_each_example_runs(help_text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    examples = [x.split()[1:] for x in help_text.splitlines() if x.startswith("    rlm ")]
    assert {x[0] for x in examples} == {"complete", "predict", "cp", "bench"}
    for example in examples:
        assert main(example) == 0, example

    low, filled, high = (pd.read_csv(f"filled{x}.csv", index_col=0) for x in ("-low", "", "-high"))
    assert ((low <= filled) & (filled <= high)).all(axis=None)
    assert len(pd.read_csv("predicted.csv")) == 7
    assert pd.read_csv("lists.csv").iloc[:, 0].value_counts().max() == 5
    assert pd.read_csv("extended.csv", index_col=0).dropna().shape == (120 + 24, 4)
    assert rlm.load("terms.rlm").rank == 3
    assert "rcg" in capsys.readouterr().out


def test_it_fits_a_narrow_terminal(help_text):
    assert max(map(len, help_text.partition("examples:")[2].splitlines())) < 80
