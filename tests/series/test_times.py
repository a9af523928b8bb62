"""Times as people have them."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from series_samples import rmse, sensors, with_gaps

import rlm
from rlm._data.labels import Labels
from rlm._series.timeline import Timeline

HOURS = pd.date_range("2024-03-10", periods=720, freq="h", tz="Europe/Paris")


def shop_hours():
    every = pd.date_range("2024-03-01", periods=24 * 60, freq="h", tz="Europe/London")
    return every[(every.hour >= 9) & (every.hour < 17) & (every.day_of_week < 6)][:300]


INDEXES = {
    "hours": pd.date_range("2024-01-01", periods=300, freq="h"),
    "spring": pd.date_range("2024-03-25", periods=300, freq="h", tz="Europe/Paris"),
    "autumn": pd.date_range("2024-10-20", periods=300, freq="30min", tz="Europe/Paris")
    + pd.Timedelta("3D"),
    "local days": pd.date_range("2024-01-08", periods=300, freq="D", tz="America/New_York"),
    "working days": pd.bdate_range("2023-01-02", periods=300),
    "shop hours": shop_hours(),
    "weeks": pd.date_range("2020-01-05", periods=300, freq="W"),
    "month starts": pd.date_range("1990-01-01", periods=300, freq="MS"),
    "month ends": pd.date_range("1990-01-01", periods=300, freq=pd.offsets.MonthEnd()),
    "quarters": pd.date_range("1900-01-01", periods=300, freq="QS"),
    "periods": pd.period_range("1990-01", periods=300, freq="M"),
    "nanoseconds": pd.date_range("2024-01-01", periods=300, freq="250ns"),
    "durations": pd.timedelta_range(0, periods=300, freq="5s"),
    "dates": pd.Index(pd.date_range("2024-01-01", periods=300).date),
    "years": pd.Index(np.arange(1700, 2000)),
    "epochs": pd.Index(1_700_000_000 + 60 * np.arange(300)),
    "digits": pd.date_range("2023-11-01", periods=300).strftime("%Y%m%d").astype(int),
    "text": pd.date_range("2024-01-01", periods=300, freq="h").strftime("%Y/%m/%d %H:%M:%S"),
    "day first": pd.date_range("2000-01-01", periods=300, freq="MS").strftime("%d/%m/%Y"),
    "zoned text": pd.date_range("2024-01-01", periods=300, freq="h", tz="+02:00").astype(str),
    "short years": pd.date_range("2024-03-01", periods=300, freq="h").strftime("%m/%d/%y %H:%M"),
    "minutes": pd.date_range("2023-12-25", periods=300, freq="h")
    .strftime("%Y%m%d%H%M")
    .astype(int),
    "day numbers": pd.date_range("2023-11-01", periods=300).strftime("%Y%j").astype(int),
    "week numbers": pd.date_range("2019-01-07", periods=300, freq="7D")
    .strftime("%G%V")
    .astype(int),
    "quarter numbers": pd.Index([19500 + 10 * (x // 4) + x % 4 + 1 for x in range(300)]),
    "quarter names": pd.period_range("1950", periods=300, freq="Q").astype(str),
    "fractions": pd.Index(np.arange(300) / 8 + 0.125),
}


def timeline_of(index):
    return Timeline.of(Labels.listed("index", index.to_numpy(), may_repeat=True))


@pytest.mark.parametrize("name", INDEXES)
def test_absent_rows_are_put_back_and_the_times_go_on(name):
    index, rng = INDEXES[name], np.random.default_rng(0)
    kept = rng.permutation(np.r_[0, 279, rng.choice(np.arange(1, 279), 230, replace=False)])
    timeline, rows = timeline_of(index[kept])
    np.testing.assert_array_equal(rows, kept)
    assert pd.Index(timeline.labels.array).tolist() == index[:280].tolist()
    assert pd.Index(timeline.following(20, 0)).tolist() == index[280:].tolist()


@pytest.mark.parametrize(
    ("name", "calendar", "period", "rows"),
    [
        ("spring", (24, 168), "1D", 24),
        ("hours", (24, 168), np.timedelta64(720, "m"), 12),
        ("working days", (5, 261), "1W", 5),
        ("shop hours", (8, 48), datetime.timedelta(days=1), 8),
        ("month ends", (12,), "1Y", 12),
        ("weeks", (52,), "1Y", 52),
        ("durations", (17280, 120960), pd.Timedelta("1min"), 12),
    ],
)
def test_durations_become_rows(name, calendar, period, rows):
    timeline, _ = timeline_of(INDEXES[name])
    assert timeline.grid.calendar(timeline.times) == calendar
    assert timeline.grid.rows_of_period(period, timeline.times) == rows


def test_last_working_days_and_rounded_years_are_monthly():
    ends = pd.date_range("2000-01-01", periods=60, freq=pd.offsets.BMonthEnd())
    assert timeline_of(ends.delete(7))[0].labels.size == 60
    assert (
        timeline_of(pd.Index((2000 + np.arange(60) / 12).round(2)).delete(7))[0].labels.size == 60
    )


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(with_gaps(sensors(720, 4)), HOURS, list("abcd"))


@pytest.fixture(scope="module")
def model(frame):
    return rlm.complete_series(frame)


def test_order_and_absent_rows_change_nothing(frame):
    blanked = frame.copy()
    blanked.iloc[100:110] = np.nan
    shuffled = blanked.drop(HOURS[100:110]).sample(frac=1, random_state=0)
    expected, model = rlm.complete_series(blanked).fill(blanked), rlm.complete_series(shuffled)
    pd.testing.assert_frame_equal(model.fill(shuffled), expected.loc[shuffled.index])
    assert model.predict(HOURS[105], "b") == expected.iloc[105, 1]
    assert model.predict(HOURS[105].tz_convert("UTC"), "b") == expected.iloc[105, 1]


def test_other_forms_give_the_same_fill(frame, model):
    expected = model.to_dense()
    with_column = frame.rename_axis("time").reset_index()
    long = with_column.melt("time", var_name="sensor").dropna().sample(frac=1, random_state=0)
    entries = rlm.Entries.from_frame(long, "time", "sensor", "value")
    np.testing.assert_array_equal(rlm.complete_series(entries).to_dense(), expected)
    for table in (
        with_column,
        pl.from_pandas(with_column),
        with_column[["a", "b", "time", "c", "d"]],
    ):
        filled = rlm.complete_series(table).fill(table)
        assert list(filled.columns) == list(table.columns)
        np.testing.assert_array_equal(filled[list("abcd")].to_numpy(), expected)
    with pytest.raises(TypeError, match=r"from_frame.*'time' as the row"):
        rlm.complete_series(long)


def test_a_column_of_text_may_hold_the_times_in_any_spelling(frame, model):
    table = frame.set_axis(pd.date_range("2024-01-01", periods=720, freq="h").astype(str))
    table = table.rename_axis("when").reset_index()
    read = rlm.complete_series(table)
    np.testing.assert_array_equal(read.fill(table)[list("abcd")], model.to_dense())
    assert read.predict("2024-01-02 08:00", "a") == model.to_dense()[32, 0]
    assert read.predict(pd.Timestamp("2024-01-02 08:00"), "a") == model.to_dense()[32, 0]


def test_a_pandas_series_stays_one(frame):
    filled = rlm.complete_series(frame.a, periods="1D").fill(frame.a)
    assert (filled.name, filled.isna().sum()) == ("a", 0)
    assert filled.index.equals(HOURS)


def test_earlier_rows_lead_in_to_a_new_stretch(frame):
    model, day = rlm.complete_series(frame[:600]), frame[624:648].copy()
    day.iloc[4:20] = np.nan
    truth, outage = sensors(720, 4)[624:648], slice(4, 20)
    led_in = model.fold_in(day[::-1][["d", "c", "b", "a"]])
    assert led_in.row_ids.tolist() == day.index.tolist()
    assert led_in.forecast(1).row_ids[0] == HOURS[648]
    alone = model.fold_in(day.to_numpy())
    assert rmse(led_in.to_dense(), truth, outage) < 0.7 * rmse(alone.to_dense(), truth, outage)
    assert led_in.std(HOURS[636], "a") > 0 == led_in.std(day.a.dropna().index[0], "a")


@pytest.mark.parametrize("name", ["spring", "working days", "periods", "text", "fractions"])
def test_a_saved_forecast_keeps_its_times(name, tmp_path):
    index = INDEXES[name]
    ahead = rlm.complete_series(pd.Series(sensors(290, 1)[:, 0], index[:290])).forecast(4)
    ahead.save(tmp_path / "model.rlm")
    for copy in (rlm.load(tmp_path / "model.rlm"), pickle.loads(pickle.dumps(ahead))):
        assert pd.Index(copy.forecast(6).row_ids).tolist() == index[294:].tolist()


def test_repeated_times_are_named_or_merged(frame):
    twice = pd.concat([frame, frame.iloc[[5]] + 2])
    with pytest.raises(ValueError, match=r"2024-03-10 05:00:00\+01:00 is repeated.*duplicates"):
        rlm.complete_series(twice)
    merged = rlm.complete_series(twice, duplicates="mean").to_dense()[5]
    np.testing.assert_allclose(merged[frame.iloc[5].notna()], frame.iloc[5].dropna() + 1)
    naive = pd.Series(np.arange(300.0), INDEXES["autumn"].tz_localize(None))
    with pytest.raises(ValueError, match=r"2024-10-27 02:00:00 is repeated.*tz_localize"):
        rlm.complete_series(naive)


@pytest.mark.parametrize(
    ("position", "shift", "named"),
    [(50, "30min", "03-12 02:30"), (0, "-17min", "03-09 23:43"), (719, "9000D", "2048-")],
)
def test_an_irregular_time_is_named(frame, position, shift, named):
    moved = frame.rename(index={HOURS[position]: HOURS[position] + pd.Timedelta(shift)})
    with pytest.raises(ValueError, match=f"not evenly spaced: .*{named}.*resample"):
        rlm.complete_series(moved)


def test_labels_that_are_not_times_get_a_warning(frame):
    named = frame.set_axis([f"row {x}" for x in range(720)])
    with pytest.warns(UserWarning, match="'row 0', are not times"):
        model = rlm.complete_series(named)
    assert model.forecast(2).row_ids.tolist() == ["+1", "+2"]


def test_times_and_series_that_the_model_lacks_are_refused(frame, model):
    with pytest.raises(ValueError, match=r"no time 2025.*forecast"):
        model.predict(pd.Timestamp("2025-01-01", tz="UTC"), "a")
    with pytest.raises(ValueError, match="no series 'z'"):
        model.std(HOURS[0], "z")
    with pytest.raises(ValueError, match="fold_in"):
        model.fill(frame.shift(700, freq="h"))
    with pytest.raises(ValueError, match="none of the model's series"):
        model.fold_in(frame.add_prefix("x"))
    with pytest.raises(ValueError, match="not spaced as the model"):
        model.fold_in(frame.resample("40min").mean())
    with pytest.raises(ValueError, match=r"1.5 rows"):
        rlm.complete_series(frame, periods="90min")
