"""`rlm complete --series`, and `rlm predict` with its model."""

import io
import json
import os

import numpy as np
import pandas as pd
import pytest
from series_samples import sensors, with_gaps

import rlm
from rlm._cli import main

TIMES = pd.date_range("2024-01-01", periods=504, freq="h", name="time")
FRAME = pd.DataFrame(with_gaps(sensors(500, 3)).round(2), TIMES[:500], ["001", "002", "003"])
LONG = FRAME.reset_index().melt("time", var_name="sensor").dropna()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("in.csv")


@pytest.fixture(scope="module")
def model():
    return rlm.complete_series(FRAME)


def run(flags, source="in.csv"):
    return main(["complete", "--series", str(source), *flags.split()])


def written(name):
    return pd.read_csv(name, index_col=0, parse_dates=True)


def test_the_output_has_fills_forecasts_intervals_and_draws(model):
    assert run("--output o.csv --forecast 4 --interval --imputations 1 --plot o.png") == 0
    filled, low, high, draw = (written(f"o{x}.csv") for x in ("", "-low", "-high", "-1"))
    assert filled.index.tolist() == TIMES.tolist()
    expected = np.r_[model.to_dense(), model.forecast(4).to_dense()]
    np.testing.assert_allclose(filled, expected, atol=1e-3)
    is_gap = FRAME.reindex(TIMES).isna()
    assert (((low < filled) & (filled < high)) == is_gap).all(axis=None)
    assert (draw != filled).sum(axis=None) > 0.99 * is_gap.sum(axis=None)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: LONG.to_csv(path, index=False),
        lambda path: LONG[["sensor", "time", "value"]].to_csv(path, index=False),
        lambda path: FRAME.sample(frac=1, random_state=0).to_csv(path),
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.to_excel(path + ".xlsx") or os.rename(path + ".xlsx", path),
    ],
    ids=["long", "series first", "unsorted", "parquet", "workbook"],
)
def test_other_layouts_give_the_same_table(model, write):
    write("other")
    assert run("--output o.csv --forecast 4", "other") == 0
    filled = written("o.csv")
    filled = filled.set_axis(pd.to_datetime(filled.index, format="ISO8601")).sort_index()
    assert filled.index.tolist() == TIMES.tolist()
    np.testing.assert_allclose(filled[:500], model.to_dense(), atol=1e-3)


def test_the_times_may_stand_beside_a_counter_or_in_parts():
    FRAME.drop(TIMES[5]).reset_index().to_csv("counted.csv")
    assert run("--output o.csv --forecast 1", "counted.csv") == 0
    assert pd.read_csv("o.csv").time.iloc[-1] == str(TIMES[500])
    parts = {x: getattr(FRAME.index, x) for x in ("year", "month", "day", "hour")}
    pd.concat([pd.DataFrame(parts, FRAME.index), FRAME], axis=1).to_csv("parts.csv", index=False)
    assert run("--output o.csv --forecast 1", "parts.csv") == 0
    assert pd.read_csv("o.csv").iloc[-1, :4].tolist() == [2024, 1, 21, 20]
    FRAME.set_axis(pd.Index(45292 + np.arange(500) / 24, name="time")).to_csv("serial.csv")
    assert run("--output o.csv --forecast 1", "serial.csv") == 0
    assert pd.read_csv("o.csv").time.iloc[-1] == pytest.approx(45292 + 500 / 24, abs=1e-6)
    FRAME["001"].to_csv("bare.csv", index=False)
    assert run("", "bare.csv") == 2


@pytest.mark.parametrize("width", [1, 2])
def test_a_narrow_table_is_no_long_one(width, capsys):
    FRAME.iloc[:, :width].interpolate().bfill().to_csv("narrow.csv")
    assert run("--forecast 2 --periods 1D --json", "narrow.csv") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["shape"], facts["periods"]) == ([500, width], [24])
    assert np.shape(facts["forecast"]) == (2, width)


def test_a_forecast_is_printed_if_it_has_no_other_place(capsys):
    assert run("--forecast 2") == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("2024-01-21 21:00:00,")


def test_a_saved_model_serves_pairs(model, capsys):
    assert run("--model m.rlm") == 0
    time = FRAME.index[FRAME["002"].isna()][0]
    pd.DataFrame({"time": [time], "sensor": ["002"]}).to_csv("pairs.csv", index=False)
    capsys.readouterr()
    assert main(["predict", "m.rlm", "pairs.csv", "--interval"]) == 0
    answer = pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[0]
    assert answer.low < answer.prediction == pytest.approx(model.predict(time, "002"))
    assert main(["predict", "m.rlm", "--top", "2"]) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: pd.concat([x, x[7:8]]), "2024-01-01 07:00:00 is repeated"),
        (lambda x: x.rename(index={TIMES[9]: TIMES[9] + pd.Timedelta("9min")}), "09:09:00 is out"),
        (lambda x: x.rename(index={TIMES[9]: "noon"}), "'noon' is not written as"),
    ],
)
def test_faulty_times_are_named(change, message, capsys):
    change(FRAME).to_csv("in.csv")
    assert run("") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags", ["--series --ridge 1", "--series --posterior", "--forecast 3", "--series --forecast 0"]
)
def test_flags_that_do_not_go_together_are_refused(flags):
    assert main(["complete", "in.csv", *flags.split()]) == 2


@pytest.mark.slow
def test_a_published_file_with_a_date_and_an_hour_and_blank_lines(data):
    source = data / "series" / "air-quality.csv.gz"
    assert run("--missing -200 --output o.csv --forecast 2 --rank 2", source) == 0
    filled = pd.read_csv("o.csv", sep=";", decimal=",").dropna(subset="Date")
    assert len(filled) == 9357 + 2
    assert filled.iloc[-1, :2].tolist() == ["04/04/2005", "16.00.00"]
    assert filled.loc[:, "CO(GT)":"AH"].min(axis=None, skipna=False) > -5


@pytest.mark.slow
def test_an_array_of_days_is_read_as_series(data, capsys):
    assert run("--missing 0 --rank 2 --json", data / "series" / "birmingham.npz") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["shape"], facts["periods"]) == ([77 * 18, 30], [18, 126])


@pytest.mark.slow
def test_the_standard_air_quality_test(data):
    given, truth = (data / "series" / f"pm25-{x}.csv.gz" for x in ("given", "truth"))
    assert run("--output o.csv", given) == 0
    given, truth, filled = map(written, (given, truth, "o.csv"))
    errors = (filled - truth)[given.isna()][truth.index.month % 3 == 0]
    assert np.nanmean(errors.abs()) < 10
