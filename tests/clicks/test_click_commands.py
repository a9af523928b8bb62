import io
import json

import numpy as np
import pandas as pd
import pytest
from support import planted_clicks

import rlm
from rlm._cli import main

CLICKS = planted_clicks((100, 40))[0]
LOG = pd.DataFrame({"user": CLICKS.row, "item": [f"i{x:02}" for x in CLICKS.col]})


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = rlm.complete_implicit(rlm.Entries.from_frame(LOG, "user", "item"), 4)
    fitted.save("m.rlm")
    return fitted


def predicted(capsys, flags):
    assert main(["predict", "m.rlm", *flags.split()]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (lambda path: LOG.to_csv(path, index=False), ""),
        (lambda path: LOG.to_csv(path, index=False, header=False, sep="\t"), ""),
        (lambda path: LOG.to_csv(path), ""),
        (lambda path: LOG.to_parquet(path), ""),
        (lambda path: LOG.assign(event="view").to_csv(path, index=False), ""),
        (lambda path: LOG.assign(timestamp=LOG.index + 10**9).to_csv(path, index=False), ""),
        (lambda path: LOG.assign(price=2.5).to_csv(path, index=False), "--columns user,item"),
        (lambda path: pd.concat([LOG, LOG]).assign(n=0.5).to_csv(path, index=False), ""),
    ],
)
def test_a_log_gives_the_model_that_python_does(model, write, flags, capsys):
    write("log")
    assert main(f"complete log --implicit --rank 4 --model c.rlm --json {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["entries"] == len(LOG)
    np.testing.assert_array_equal(rlm.load("c.rlm").to_dense(), model.to_dense())


def test_a_large_file_of_pairs(tmp_path):
    pd.concat([LOG] * 300).to_csv(tmp_path / "log.csv", index=False)
    entries = rlm.read(tmp_path / "log.csv", layout="long", columns=["user", "item"])
    assert (len(entries), entries.shape, set(entries.values)) == (300 * len(LOG), (100, 40), {1})


def test_a_total_below_pairs_is_noticed(tmp_path):
    (tmp_path / "log.csv").write_text(LOG.to_csv(index=False) + "All users,i00\n")
    with pytest.warns(UserWarning, match="'All users' stands among numbers"):
        rlm.read(tmp_path / "log.csv", layout="long", columns=["user", "item"])


def test_lists_neighbours_and_vectors(model, capsys):
    stock = ["i03", "i07", "i11", "i20"]
    pd.Series(stock, name="item").to_csv("stock.csv", index=False)
    pd.Series([5]).to_csv("who.csv", index=False, header=False)
    lists = predicted(capsys, "who.csv --top 9 --among stock.csv --no-exclude")
    assert lists.column.tolist() == model.top(5, among=stock, exclude=False)[0].tolist()
    lists = predicted(capsys, "who.csv --top 40 --exclude stock.csv")
    assert lists.column.tolist() == model.top(5, 40, exclude=stock)[0].tolist()
    near = predicted(capsys, "--similar 1 --among i03,i07")
    assert (
        near.similar.tolist() == model.similar(model.col_ids, 1, among=stock[:2])[0][:, 0].tolist()
    )
    vectors = predicted(capsys, "--embeddings --axis rows").set_index("row")
    np.testing.assert_allclose(vectors, model.embeddings()[0], rtol=1e-6)
    LOG[LOG.user == 5].assign(user=500).to_csv("new.csv", index=False)
    lists = predicted(capsys, "--fold-in new.csv --top 2")
    assert (set(lists.row), lists.column.tolist()) == ({500}, model.top(5, 2)[0].tolist())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("complete log --implicit --output x.csv", "rlm predict --top"),
        ("complete log --implicit --posterior", "--posterior does not go"),
        ("complete log --unobserved-weight 1", "needs --implicit"),
        ("predict m.rlm --top 3 --among stok.csv", "names no id"),
        ("predict m.rlm --similar 3 --top 3", "give either"),
        ("predict m.rlm --embeddings --among i03", "goes with --top or --similar"),
    ],
)
@pytest.mark.usefixtures("model")
def test_flags_that_do_not_fit(command, words, capsys):
    assert main(command.split()) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--columns CustomerID,StockCode"])
def test_a_column_of_customers_is_not_passed_over_in_silence(flags, tmp_path, capsys):
    sales = pd.DataFrame(
        {"InvoiceNo": 5000 + LOG.index // 3, "StockCode": LOG["item"], "CustomerID": LOG["user"]}
    )
    sales.to_csv(path := tmp_path / "sales.csv", index=False)
    main(["complete", str(path), "--implicit", "--rank", "2", *flags.split()])
    assert ("not from 'CustomerID'" in capsys.readouterr().err) == (not flags)
