"""A later frame is read by the names that the fit kept, wherever its columns stand."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rlm
from rlm.sklearn import IncompletePCA, LowRankImputer, PosteriorImputer

ROWS = 60
_rng = np.random.default_rng(0)
SIZES = _rng.normal(size=ROWS)
NUMBERS = pd.DataFrame(
    np.outer(SIZES, [1, -2, 3]) + 10 * np.arange(3) + _rng.normal(0, 0.1, (ROWS, 3)),
    columns=[*"abc"],
)
NUMBERS.loc[::4, "a"] = NUMBERS.loc[1::4, "c"] = np.nan
NAMES = [f"pet {x}" for x in range(ROWS)]
DAYS = pd.date_range("2024-01-01", periods=ROWS)
NAMED = NUMBERS.assign(name=NAMES)[["name", *NUMBERS]]
DATED = NAMED.assign(name=DAYS)
YEARS = NUMBERS.set_axis([2020, 2021, 2022], axis=1)
BACKWARDS = NAMED[::-1].reset_index(drop=True)
LIBRARIES = {"pandas": lambda x: x, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}
ESTIMATORS = [LowRankImputer, PosteriorImputer, IncompletePCA]

in_any_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=list(LIBRARIES))
without_an_index = pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])


def as_pandas(table):
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


def assert_filled_by_name(filled, model):
    filled = as_pandas(filled)
    gaps = filled[filled.name.isin(NAMES[::4])]
    assert_allclose(gaps.a, model.predict(gaps.name.tolist(), "a"))


@pytest.mark.parametrize("estimator", ESTIMATORS)
class TestNamesThatAreNotTexts:
    @pytest.mark.parametrize("names", [[2020, 2021, 2022], [0, 1, 2], [2, 0, 1], DAYS[:3]])
    def test_another_order_is_refused(self, estimator, names):
        frame = NUMBERS.set_axis(names, axis=1)
        fitted = pickle.loads(pickle.dumps(estimator().fit(frame)))
        with pytest.raises(ValueError, match=r"where the fit had .* same order"):
            fitted.transform(frame.iloc[:, [1, 2, 0]])

    def test_other_names_are_not_taken_in_silence(self, estimator):
        fitted = estimator().fit(YEARS)
        with pytest.raises(ValueError, match="2021 where the fit had 2020"):
            fitted.transform(YEARS.rename(columns=lambda x: x + 1))
        with pytest.warns(UserWarning, match="2030 where the fit had 2020"):
            fitted.transform(YEARS.rename(columns=lambda x: x + 10))

    @pytest.mark.filterwarnings("ignore:X has feature names")
    def test_their_spelling_in_polars_is_checked_too(self, estimator):
        with pytest.raises(ValueError, match="same order"):
            estimator().fit(YEARS).transform(pl.from_pandas(YEARS.iloc[:, ::-1]))

    def test_tables_without_names_go_by_position(self, estimator):
        array, by_years = YEARS.to_numpy(), estimator().fit(YEARS)
        expected = by_years.transform(YEARS)
        assert_allclose(by_years.transform(array), expected)
        assert_allclose(by_years.transform(pd.DataFrame(array)), expected)
        by_array = by_years.fit(array)
        assert_allclose(by_array.transform(pd.DataFrame(array)), expected)
        with pytest.warns(UserWarning, match="sort them"):
            by_array.transform(pd.DataFrame(array)[[2, 0, 1]])


def test_a_mixed_frame_with_integer_names_is_matched_by_them():
    frame = YEARS.copy()
    frame[2023] = np.where(SIZES > 0, "big", "small")
    fitted = PosteriorImputer().fit(frame)
    pd.testing.assert_frame_equal(fitted.transform(frame.iloc[:, ::-1]), fitted.transform(frame))
    with pytest.raises(ValueError, match="lacks the column 2020"):
        fitted.transform(frame.set_axis(range(4), axis=1))


@without_an_index
def test_a_model_knows_its_years_when_they_are_spelt_as_texts(convert):
    model, later = rlm.complete(YEARS, 1), convert(YEARS.iloc[:, ::-1].rename(columns=str))
    assert_allclose(as_pandas(model.fill(later)), model.fill(YEARS).iloc[:, ::-1])
    assert_allclose(model.fold_in(later).to_dense(), model.fold_in(YEARS).to_dense())
    with pytest.raises(ValueError, match="'2023', which the model lacks"):
        model.fill(convert(YEARS.rename(columns=lambda x: str(x + 1))))


@without_an_index
@pytest.mark.parametrize("fit", [rlm.complete, rlm.posterior])
class TestALabelColumnInAnotherPlace:
    def test_it_is_found_by_its_name(self, fit, convert, tmp_path):
        fitted = fit(convert(NAMED))
        fitted.save(tmp_path / "m.rlm")
        moved = BACKWARDS[["c", "a", "name", "b"]]
        with_decoy = convert(moved.assign(friend=NAMES)[["friend", *moved]])
        for model in (fitted, rlm.load(tmp_path / "m.rlm"), pickle.loads(pickle.dumps(fitted))):
            assert_filled_by_name(model.fill(with_decoy), model)
            assert model.fold_in(convert(moved)).row_ids.tolist() == NAMES[::-1]

    def test_it_is_found_by_its_ids_where_the_fit_had_no_name(self, fit, convert):
        model = fit(NUMBERS.set_axis(NAMES))
        moved = BACKWARDS[["c", "a", "name", "b"]]
        assert model.fold_in(convert(moved)).row_ids.tolist() == NAMES[::-1]
        assert_filled_by_name(model.fill(convert(moved.assign(note="x")[["note", *moved]])), model)
        with pytest.warns(UserWarning, match="'name' and 'friend' both hold ids"):
            model.fill(convert(moved.assign(friend=NAMES)))

    def test_it_may_be_a_pandas_index_of_integers(self, fit, convert):
        frame = NUMBERS.set_axis(pd.Index(range(100, 100 + ROWS), name="user"))
        model = fit(frame)
        filled = as_pandas(model.fill(convert(frame[::-1].reset_index())))
        assert_allclose(filled.set_index("user"), model.fill(frame)[::-1])

    def test_a_missing_label_is_refused(self, fit, convert):
        batch = NAMED.assign(name=[None, *NAMES[1:]])
        with pytest.raises(ValueError, match="the column 'name' has a missing label"):
            fit(convert(NAMED)).fold_in(convert(batch))


@without_an_index
def test_new_columns_outliers_and_rankings_find_the_label_column(convert):
    model = rlm.complete(convert(NAMED))
    new = NAMED[["name"]].assign(d=SIZES)
    expected, found = (
        model.fold_in(convert(x), axis="columns").to_dense()
        for x in (new, new[::-1].reset_index(drop=True)[["d", "name"]])
    )
    assert_allclose(found, expected)
    moved = convert(BACKWARDS[["c", "a", "name", "b"]])
    assert sorted(model.outliers(moved).rows) == sorted(model.outliers(convert(NAMED)).rows)
    scores = [rlm.evaluate.ranking(model, x, n=2).ndcg for x in (moved, convert(NAMED))]
    assert scores[0] == pytest.approx(scores[1])


@without_an_index
@pytest.mark.parametrize("label", ["name", "pet"])
def test_row_features_find_their_label_column(convert, label):
    features = pd.DataFrame({label: NAMES, "size": SIZES})
    moved = convert(features[::-1].reset_index(drop=True)[["size", label]])
    result = rlm.posterior(
        convert(NAMED), 1, row_features=moved if label == "name" else convert(features)
    )
    empty = convert(NAMED.assign(a=np.nan, b=np.nan, c=np.nan))
    for data in (empty, None):
        folded = result.fold_in(data, row_features=moved)
        assert_allclose(folded.predict(NAMES, "a"), SIZES, atol=0.5)


@in_any_library
def test_series_keep_their_column_of_times(convert):
    model = rlm.complete_series(convert(DATED))
    expected = as_pandas(model.fill(convert(DATED)))
    later = DATED.assign(sent=DAYS[::-1])[::-1].reset_index(drop=True)
    for order in (["name", "sent", *"abc"], ["sent", *"cba", "name"]):
        batch = convert(later[order])
        assert_allclose(as_pandas(model.fill(batch)).a[::-1], expected.a)
        assert_allclose(model.fold_in(batch).to_dense(), model.fold_in(convert(DATED)).to_dense())


@in_any_library
@pytest.mark.parametrize("estimator", [LowRankImputer, IncompletePCA])
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (DAYS, "dates or times"),
        (DAYS.date, "dates or times"),
        (DAYS - DAYS[0], "dates or times"),
        ([f"{x:05}" for x in range(ROWS)], "'00000', whose leading zeros"),
        ([f"s{x}" for x in range(ROWS)], "'s0', which is not a number"),
        (pd.Categorical(["cat", "dog"] * (ROWS // 2)), "'cat', which is not a number"),
    ],
    ids=["times", "dates", "durations", "padded ids", "ids", "categories"],
)
def test_a_column_that_is_not_of_numbers_is_named(estimator, convert, cells, cause):
    with pytest.raises(ValueError, match=f"the column 'odd' holds .*{cause}.*Drop it"):
        estimator().fit(convert(NUMBERS.assign(odd=cells)))


@in_any_library
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_later_batch_cannot_bring_dates_for_numbers(estimator, convert):
    with pytest.raises(ValueError, match="the column 'b' holds dates"):
        estimator().fit(convert(NUMBERS)).transform(convert(NUMBERS.assign(b=DAYS)))


@in_any_library
def test_numbers_in_other_types_are_still_read(convert):
    plain = NUMBERS.assign(flag=1.0 * (SIZES > 0))
    expected = LowRankImputer(1).fit_transform(plain)
    typed = plain.assign(a=NUMBERS.a.map(repr, na_action="ignore"), flag=SIZES > 0)
    with pytest.warns(UserWarning, match="the column 'a' holds texts .* read as numbers"):
        assert_allclose(LowRankImputer(1).fit_transform(convert(typed)), expected)


def labelled_table(library, frame):
    if library == "pandas":
        return frame.set_index("name")
    return LIBRARIES[library](frame)  # Arrow also stores the index of a subset of the rows


@cache
def filler(library, call):
    """The frame of a fit, and a function from a part of that frame to its fills."""
    frame = DATED if call == "series" else NAMED
    if call in ("LowRankImputer", "PosteriorImputer", "years"):
        frame = {"LowRankImputer": NUMBERS, "PosteriorImputer": NAMED, "years": YEARS}[call]
        if library != "pandas":
            frame = frame.rename(columns=str)
        imputer = PosteriorImputer() if call == "PosteriorImputer" else LowRankImputer()
        imputer.fit(LIBRARIES[library](frame))

        def transform(part):
            filled = imputer.transform(LIBRARIES[library](part))
            is_array = isinstance(filled, np.ndarray)
            return pd.DataFrame(filled, columns=part.columns) if is_array else as_pandas(filled)

        return frame, transform
    fit = {"complete": rlm.complete, "posterior": rlm.posterior, "series": rlm.complete_series}
    model = fit[call.removesuffix(".fold_in")](labelled_table(library, frame))

    def fill(part):
        table = labelled_table(library, part)
        return as_pandas((model.fold_in(table) if "fold_in" in call else model).fill(table))

    return frame, fill


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "call",
    [
        *("complete", "complete.fold_in", "posterior", "posterior.fold_in", "series"),
        *("LowRankImputer", "PosteriorImputer", "years"),
    ],
)
@settings(max_examples=12)
@given(data=st.data())
def test_any_order_of_columns_and_any_rows_get_the_same_fills(library, call, data):
    frame, fill = filler(library, call)
    order = data.draw(st.just(list(frame)) | st.permutations(list(frame)))
    some = st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=8, unique=True)
    rows = data.draw(some | st.permutations(range(ROWS)))
    part = frame.iloc[rows][order]
    if data.draw(st.booleans()):
        part = part.reset_index(drop=True)
    if order != list(frame) and call in ("LowRankImputer", "PosteriorImputer", "years"):
        with pytest.raises(ValueError, match="same order"):
            fill(part)
        return
    numbers = [x for x in frame if x != "name"]
    # New rows of a posterior get means over random draws, which depend a little on the batch.
    tolerance = 0.3 if call in ("posterior.fold_in", "PosteriorImputer") else 1e-8
    assert_allclose(fill(part)[numbers], fill(frame)[numbers].iloc[rows], atol=tolerance)
