"""Features of rows and columns."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

from streamcss import ArgumentError, DataWarning, GreedySelection, RowStream, drive, select
from streamcss.model.factors import Factors, RowPrior, condition
from streamcss.numerics.ridge import Ridge
from support import Rig, answer, described, panel, r_squared, share_held

EVERYTHING, ALL_ROWS, COLS = described(0, (150, 70))
M, ROWS, NEW, NEW_ROWS = EVERYTHING[:90], ALL_ROWS[:90], EVERYTHING[90:], ALL_ROWS[90:]
FRAME = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)
ROW_TABLE = pd.DataFrame(ALL_ROWS, columns=["x", "y"]).rename(index="r{}".format)


def run(matrix=M, **options):
    return select(matrix, 3, **{"budget": 0.18, "center": True, "seed": 0} | options)


def error(result, where=np.s_[:]):
    return np.linalg.norm((result.complete().values - M)[where]) / np.linalg.norm(M[where])


PLAIN, BOTH = run(), run(row_features=ROWS, column_features=COLS)


@cache
def with_both(seed):
    return run(row_features=ROWS, column_features=COLS, seed=seed)


@pytest.mark.slow
def test_each_side_helps_and_the_result_says_so():
    assert error(BOTH) < 0.8 * error(PLAIN)
    assert 0.83 < share_held(BOTH.complete(), M) < 0.97
    assert set(BOTH.feature_gain) == {"rows", "columns"}
    gains = np.array([[*with_both(seed).feature_gain.values()] for seed in range(5)])
    value, low, high = gains.mean(axis=0).T
    assert ((low < value) & (value < high) & (high < 1) & (value > 0.1)).all()
    assert (gains[:, :, 1] > 0).mean() > 0.5  # most runs are sure of it
    assert PLAIN.feature_gain == {}


@pytest.mark.parametrize("side", ["row_features", "column_features"])
def test_useless_features_change_nothing(side):
    noise = np.random.default_rng(1).normal(size=(len(M if side == "row_features" else M.T), 5))
    holes = np.where(np.random.default_rng(0).random(M.shape) < 0.3, M, np.nan)
    result = run(holes, budget=1.0, **{side: noise})
    assert error(result) == pytest.approx(error(run(holes, budget=1.0)), rel=0.01)
    assert abs(next(iter(result.feature_gain.values())).value) < 0.02


def test_they_guide_what_is_measured():
    result = run(column_features=COLS)
    assert not np.array_equal(result.measured.rows, PLAIN.measured.rows)


def holes_in(points):
    return np.where(np.random.default_rng(0).random(points.shape) < 0.05, np.nan, points)


def bits(points):
    return np.hstack([points > step for step in np.linspace(-1, 1, 30)])


FORMS = {
    "any units": lambda x: x * [1e12, 1e-12] + [1e13, 0],
    "heavy tails": lambda x: np.exp(4 * x),
    "holes": holes_in,
    "masked": lambda x: np.ma.masked_invalid(holes_in(x)),
    "fingerprints": bits,
    "sparse": lambda x: csr_array(bits(x)),
    "text": lambda x: pd.DataFrame(np.floor(2 * x)).map("level {}".format),
    "declared categories": lambda x: pd.DataFrame(np.floor(2 * x)).astype("category"),
    "lists": lambda x: [[a, "up" if b > 0 else "down", b] for a, b in x],
    "dates": lambda x: pd.DataFrame({"day": pd.to_datetime(1e9 + 1e7 * x[:, 0], unit="s")}).assign(
        y=x[:, 1]
    ),
    "arrays in a series": lambda x: pd.Series(list(bits(x))),
    "records": lambda x: pd.DataFrame(x).to_records(index=False),
    "pandas' own holes": lambda x: pd.DataFrame(holes_in(x)).convert_dtypes().to_numpy(),
    "days": lambda x: (np.datetime64("2020-01-01") + (300 * x).astype(int)).astype(object),
    "one triangle": lambda x: np.tril(np.exp(-cdist(x, x))),
    "adjacency": lambda x: np.exp(-2 * cdist(x, x)) - np.eye(len(x)),
    "similarity": lambda x: np.exp(-cdist(x, x)),
    "distance": lambda x: cdist(x, x),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_features_need_no_preparation(form):
    result = run(row_features=FORMS[form](ROWS), column_features=FORMS[form](COLS))
    assert error(result) < 0.92 * error(PLAIN)


def test_lines_are_matched_by_label_in_any_order_and_among_others():
    result = run(FRAME, row_features=ROW_TABLE.sample(frac=1, random_state=0), column_features=COLS)
    np.testing.assert_allclose(result.complete().values, BOTH.complete().values, atol=1e-6)


async def test_an_oracles_labels_count_too():
    rig = Rig(M, row_labels=list(FRAME.index))
    options = {"row_features": ROW_TABLE[::-1], "column_features": COLS}
    result = await drive(
        GreedySelection(M.shape, 3, budget=0.18, center=True, seed=0, **options), rig
    )
    assert result == BOTH


def test_a_labelled_similarity_may_be_shuffled_and_half_empty():
    whole = pd.DataFrame(np.exp(-cdist(COLS, COLS)), FRAME.columns, FRAME.columns)
    half = whole.where(np.tri(len(whole), dtype=bool)).sample(frac=1, axis=1, random_state=0)
    expected = run(column_features=whole.to_numpy()).complete().values
    np.testing.assert_allclose(run(FRAME, column_features=half).complete().values, expected)


def test_rows_that_lack_a_line_are_named_and_get_honest_intervals():
    with pytest.warns(DataWarning, match="no line for the row 'r0', and 29 more"):
        table = run(FRAME, row_features=ROW_TABLE[30:]).complete()
    assert share_held(table, M, (np.arange(90) < 30)[:, None]) > 0.8


@pytest.mark.parametrize(
    ("features", "words"),
    [
        (ROWS[:5], "5 lines, for 90 rows"),
        (ROWS.T, "transpose it"),
        (ROWS[:, :0], "is empty"),
        ("rows.csv", "must be an array or a DataFrame"),
        ([[1, 2], [3]], "as many features in every line"),
        (ROWS * 1j, "real numbers"),
        (ROW_TABLE.replace(ROWS[3, 1], np.inf), "'y' is infinite in line r3"),
        (ROW_TABLE.rename(index={"r1": "r0"}), "the line 'r0' twice"),
        (ROW_TABLE.astype(object).replace(ROWS[3, 1], "n.d."), "mostly numbers, but one is 'n.d.'"),
        (ROW_TABLE.rename(index=str.upper), "none of the rows' labels"),
    ],
)
async def test_bad_features_are_refused_before_anything_is_measured(features, words):
    rig = Rig(M, row_labels=list(FRAME.index))
    with pytest.raises(ArgumentError, match=words):
        await drive(GreedySelection(M.shape, 3, budget=0.2, row_features=features), rig)
    assert not rig.calls


def test_text_that_never_repeats_is_named():
    with pytest.warns(DataWarning, match="'smiles' has different text in every line"):
        result = run(column_features=pd.DataFrame({"smiles": ["C" * (j + 1) for j in range(70)]}))
    assert result == PLAIN


def test_new_rows_are_predicted_better_with_their_features():
    cells = panel(NEW, BOTH)
    with pytest.warns(DataWarning, match="new row 0, and 59 more: the row_features are missing"):
        without = BOTH.predict(cells)
    helped = BOTH.predict(cells, row_features=NEW_ROWS)
    assert r_squared(NEW, helped.values, M) > r_squared(NEW, without.values, M) + 0.05
    assert BOTH.estimated_r2.low < r_squared(NEW, helped.values, M) < BOTH.estimated_r2.high
    assert min(share_held(each, NEW) for each in (helped, without)) > 0.83


@pytest.mark.slow
def test_a_row_without_any_cell_is_predicted_from_its_features():
    guess = BOTH.predict(row_features=NEW_ROWS)
    assert r_squared(NEW, guess.values, M) > 0.5
    held = [share_held(with_both(seed).predict(row_features=NEW_ROWS), NEW) for seed in range(5)]
    assert 0.83 < np.mean(held) < 0.98
    empty = BOTH.predict(np.full(NEW.shape, np.nan), row_features=NEW_ROWS)
    np.testing.assert_array_equal(empty.high, guess.high)


def test_new_rows_features_go_by_name_and_may_be_in_the_runs_own_table():
    table = ROW_TABLE.assign(half=np.where(ALL_ROWS[:, 0] > 0, "right", "left"))
    result = run(FRAME, row_features=table)
    cells = pd.DataFrame(NEW, table.index[90:], FRAME.columns)[result.labels]
    expected = result.predict(cells).values
    turned = table[90:].iloc[::-1, ::-1].assign(unused=1)
    np.testing.assert_allclose(result.predict(cells, row_features=turned).values, expected)
    assert np.isfinite(result.predict(cells, row_features=turned.assign(half="new")).values).all()
    for features, words in (
        (turned[["x"]], "lacks the feature 'y'"),
        (turned.assign(x="a"), "text"),
    ):
        with pytest.raises(ArgumentError, match=words):
            result.predict(cells, row_features=features)
    with pytest.raises(ArgumentError, match="the run had no row_features"):
        PLAIN.predict(NEW, row_features=NEW_ROWS)


def test_new_rows_by_their_similarity_to_the_old():
    result = run(row_features=np.exp(-cdist(ROWS, ROWS)))
    guess = result.predict(row_features=np.exp(-cdist(NEW_ROWS, ROWS)))
    assert r_squared(NEW, guess.values, M) > 0.3


@pytest.mark.parametrize(
    "features", [NEW_ROWS * [np.nan, 1], NEW_ROWS + 5, 1000 * NEW_ROWS], ids=["hole", "far", "unit"]
)
def test_features_that_say_little_give_wide_intervals_and_a_warning(features):
    with pytest.warns(DataWarning, match="missing, or unlike those of any old row"):
        assert share_held(BOTH.predict(row_features=features), NEW) > 0.8


@pytest.mark.slow
def test_labels_that_are_numbers_never_attach_features_to_other_rows():
    order, numbered = np.random.default_rng(0).permutation(90), pd.DataFrame(ALL_ROWS)
    for index in (order, order * 1.0, [f"{at:03}" for at in order]):
        result = run(pd.DataFrame(M[order], index), row_features=numbered)
        assert r_squared(NEW, result.predict(row_features=NEW_ROWS).values, M) > 0.4
    empty = pd.DataFrame(np.nan * NEW)
    with pytest.warns(DataWarning, match="row_features are missing"):
        assert share_held(result.predict(empty), NEW) > 0.8
    expected = result.predict(row_features=NEW_ROWS).values
    shuffled = pd.DataFrame(NEW_ROWS).sort_values(0)
    np.testing.assert_allclose(result.predict(empty, row_features=shuffled).values, expected)
    np.testing.assert_allclose(result.predict(empty.set_axis(range(90, 150))).values, expected)
    one = result.predict(empty.iloc[0], row_features=numbered.iloc[90])
    np.testing.assert_allclose(one.values, expected[:1])
    with pytest.raises(ArgumentError, match="numbers in another order"):
        run(row_features=numbered[:90].iloc[order])


def test_similarities_of_new_rows_need_only_be_to_the_matrixs_rows():
    whole = pd.DataFrame(np.exp(-cdist(ALL_ROWS, ALL_ROWS)), ROW_TABLE.index, ROW_TABLE.index)
    result = run(FRAME, row_features=whole[::-1])
    for features in (whole.iloc[90:, :90], whole.to_numpy()[90:, :90]):
        assert r_squared(NEW, result.predict(row_features=features).values, M) > 0.3


@pytest.mark.slow
def test_columns_without_any_cell_are_predicted_as_by_kernel_ridge_regression():
    empty, ratios, held = np.arange(50) >= 40, [], []
    grid = {"alpha": [0.01, 0.1, 1], "gamma": [0.3, 1, 3]}
    for seed in range(6):
        matrix, _, cols = described(seed, (60, 50))
        table = run(np.where(empty, np.nan, matrix), budget=0.4, column_features=cols).complete()
        peer = GridSearchCV(KernelRidge(kernel="rbf"), grid)
        theirs = peer.fit(cols[~empty], table.values.T[~empty]).predict(cols[empty]).T
        ours, truth = table.values[:, empty], matrix[:, empty]
        ratios.append(np.linalg.norm(ours - truth) / np.linalg.norm(theirs - truth))
        held.append(share_held(table, matrix, empty))
    assert np.mean(ratios) < 1.05
    assert 0.85 < np.mean(held) < 0.95


@pytest.mark.slow
def test_without_features_or_a_unit_an_empty_column_stays_unknown():
    matrix, features = M.copy(), COLS.copy()
    matrix[:, :2] = features[0] = np.nan
    unknown = np.isnan(run(matrix, column_features=features).complete().values).any(axis=0)
    assert np.flatnonzero(unknown).tolist() == [0]
    assert np.isnan(run(matrix, column_features=COLS, scale=True).complete().values[:, :2]).all()


def test_an_empty_column_leaves_a_reading_at_a_limit_a_bound():
    matrix, limit = M.copy(), np.quantile(M[:, 1], 0.6)
    matrix[:, 0], matrix[:, 1] = np.nan, np.minimum(M[:, 1], limit)
    options = {"include": [1], "limits": (None, {1: limit}), "max_rounds": 2}
    result = run(matrix, column_features=COLS, **options)
    rows = np.full((2, M.shape[1]), np.nan)
    rows[:, 1] = limit, limit - 1e-9
    at_least, exactly = result.predict(rows).values[:, 2:]
    assert np.abs(at_least - exactly).max() > 0.1 * M.std()


@pytest.mark.slow
def test_a_small_pickle_predicts_the_same():
    result = run(np.where(np.arange(70), M, np.nan), row_features=ROWS, column_features=COLS)
    stored = pickle.dumps(result.without_cells())
    assert b"streamcss.model" not in stored and b"streamcss.data.features" not in stored
    ours, theirs = (
        r.predict(panel(NEW, r), row_features=NEW_ROWS) for r in (result, pickle.loads(stored))
    )
    np.testing.assert_array_equal(ours.high, theirs.high)
    assert pickle.loads(stored).feature_gain == result.feature_gain


@pytest.mark.slow
def test_a_stream_uses_the_columns_features():
    def r2(result):
        stream, guesses = RowStream(result, cells_per_row=5, n_rows=20, seed=0), []
        while (request := stream.next_request()) is not None:
            request.fulfil(EVERYTHING[request.rows, request.cols])
            guesses.append(stream.latest.values[0])
        assert stream.result.complete().values.shape == (110, 70)
        return r_squared(NEW[:20], np.array(guesses), M)

    gains, features = [], {"row_features": ROWS, "column_features": COLS}
    for first in map(with_both, range(5)):
        cells = {"known": first.measured, "budget": 0, "include": first.columns}
        gains.append(r2(run(**features, **cells)) - r2(run(**cells)))
    assert np.mean(gains) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(10_500, 12), (12, 10_500)])
def test_a_long_side_needs_no_square_kernel(shape):
    matrix, rows, cols = described(1, shape)
    options = {"budget": 0.3, "max_rounds": 3, "center": True, "seed": 0}
    side = {"row_features": rows} if shape[0] > shape[1] else {"column_features": cols}
    tracemalloc.start()
    helped = select(matrix, 2, **options, **side).complete().values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_500**2 * 8 / 3
    plain = select(matrix, 2, **options).complete().values
    assert np.linalg.norm(helped - matrix) < 0.95 * np.linalg.norm(plain - matrix)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_any_other_options_predictions_are_ordered_and_budgets_kept(seed, data):
    random = np.random.default_rng(seed)
    matrix, rows, cols = described(seed, (24, 14), noise=random.choice([0, 0.3]))
    matrix = np.exp(matrix) * random.choice([1, 1e-12, 1e12]) * random.choice([1, 1, 1, 0], 14)
    matrix[random.random(matrix.shape) < 0.05] = matrix[:, seed % 14] = np.nan
    rows[random.random(24) < random.choice([0, 0.3, 0.9])] = np.nan
    every = {
        "center": True,
        "scale": True,
        "log": True,
        "whole_columns": False,
        "prices": random.uniform(1, 3, 14),
        "targets": [1, 2],
        "max_rounds": 3,
        "target_error": 0.3,
        "column_features": FORMS[random.choice(list(FORMS))](cols),
    }
    options = {name: value for name, value in every.items() if data.draw(st.booleans())}
    result = select(matrix[:20], 2, budget=190, seed=seed, row_features=rows[:20], **options)
    assert result.cells_measured <= 190
    if data.draw(st.booleans()):
        options |= {"known": result.measured, "grown_from": (result.shape, result.columns)}
        answer(
            more := GreedySelection((24, 14), 2, budget=40, row_features=rows, seed=0, **options),
            matrix,
        )
        result = more.result
    for each in (result.complete(), result.predict(panel(matrix, result), row_features=rows)):
        guessed = ~each.measured & ~np.isnan(each.values)
        assert ((each.low <= each.values) & (each.values <= each.high))[guessed].all()
    assert "rows" in result.feature_gain
    assert len(result.r2_by_column.value) == 14


def test_a_rows_prior_agrees_with_conditioning_a_normal_law():
    random = np.random.default_rng(0)
    loadings, noise, root = random.normal(size=(6, 4)), random.random(6), random.normal(size=(3, 3))
    cells, means = holes_in(random.normal(size=(20, 6))), random.normal(size=(20, 3))
    means[::3] = np.nan
    factors = Factors(np.ones((0, 4)), loadings, noise, np.zeros(6))
    found = condition(
        factors,
        cells,
        np.arange(6),
        prior=RowPrior(means, root @ root.T, np.isnan(means[:, 0]) * 1.0),
    )
    for at, (row, mean) in enumerate(zip(cells, means, strict=True)):
        mean, prior = (np.zeros(3), np.eye(3)) if at % 3 == 0 else (mean, root @ root.T)
        has = ~np.isnan(row)
        design = loadings[has, 1:]
        gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.diag(noise[has]))
        expected = mean + gain @ (row[has] - loadings[has, 0] - design @ mean)
        np.testing.assert_allclose(found.means[at, 1:], expected, atol=1e-9)
        covariance = found.covariances[found.pattern[at]]
        np.testing.assert_allclose(covariance, prior - gain @ design @ prior, atol=1e-9)


@pytest.mark.parametrize(("terms", "is_orthogonal"), [(4, False), (30, False), (12, True)])
def test_left_out_errors_agree_with_fitting_without_each_line(terms, is_orthogonal):
    random = np.random.default_rng(0)
    basis, targets = random.normal(size=(12, terms)), random.normal(size=(12, 2))
    if is_orthogonal:
        basis = basis @ np.linalg.svd(basis, full_matrices=False)[2].T
    errors = Ridge(basis, is_orthogonal).best(targets, np.array([2.0]), np.eye(2))[1]
    for line in range(12):
        rest, known = np.delete(basis, line, 0), np.delete(targets, line, 0)
        weights = np.linalg.solve(rest.T @ rest + 2 * np.eye(terms), rest.T @ known)
        np.testing.assert_allclose(errors[line], targets[line] - basis[line] @ weights)
        np.testing.assert_allclose(Ridge(rest).weights(known, 2.0), weights, atol=1e-12)
