"""Readings that look wrong, in a run and in new rows, and columns that gave no value."""

import asyncio
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from streamcss import Cells, DataWarning, FollowUp, GreedySelection, RowStream, drive, select
from streamcss.numerics.sample import Sample
from streamcss.readings.slips import find_slips
from support import Rig, answer, families, panel

EVERYTHING = 1 / (1 + np.exp(1 - families(0, (400, 90))))  # fractions
M, NEW = EVERYTHING[:120], EVERYTHING[120:]
RESULT = select(M, 6, budget=0.3, seed=0, center=True)
SLIPS = {
    "100 times too large": lambda values: values * 100,
    "100 times too small": lambda values: values / 100,
    "1,000 times too large": lambda values: values * 1000,
    "sign were changed": np.negative,
    "like logarithms": np.log10,
}


def run_with(change, in_round=1, lines=slice(300, 396), matrix=M, **options):
    """Returns the result, and the cells that were changed."""
    algorithm = GreedySelection(matrix.shape, 6, budget=0.3, seed=0, center=True, **options)
    with warnings.catch_warnings(action="ignore"):
        while (request := algorithm.next_request()) is not None:
            values = matrix[request.rows, request.cols]
            if algorithm.seen.rounds == in_round:
                values[lines] = change(values[lines])
                changed = request.rows[lines], request.cols[lines]
            request.fulfil(values)
    return algorithm.result, changed


@pytest.mark.slow
@pytest.mark.parametrize(("in_round", "lines"), [(1, slice(300, 396)), (3, slice(20, 116))])
@pytest.mark.parametrize("cause", SLIPS)
def test_a_plate_that_was_recorded_another_way_is_named_with_its_cause(cause, in_round, lines):
    result, _ = run_with(SLIPS[cause], in_round, lines)
    (words,) = map(str, result.warnings)  # and no advice to scale, or to take logarithms
    assert cause in words
    assert 90 <= int(words.split()[1]) <= 102


def test_a_plate_is_named_among_columns_in_their_own_units():
    mixed = M * 10.0 ** np.random.default_rng(0).uniform(-2, 2, 90)
    assert "look" not in str(run_with(lambda values: values, matrix=mixed, scale=True)[0].warnings)
    result, _ = run_with(lambda values: values * 1000, 3, slice(20, 116), mixed, scale=True)
    assert "1,000 times too large" in str(result.warnings[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_ordinary_data_of_many_kinds_has_no_suspects(seed):
    random, base = np.random.default_rng(seed), families(seed, (80, 90))
    smooth = np.exp(-np.outer(random.uniform(0.5, 2, 80), np.linspace(0, 12, 90)))
    kinds = [base, np.exp(2 * base), 1.0 * (base > 0), np.sort(base.round(), axis=0), smooth]
    for matrix in [*kinds, base * 10.0 ** random.uniform(-3, 3, 90)]:
        with warnings.catch_warnings(action="ignore"):
            found = select(matrix, 4, budget=0.3, seed=seed, center=True, max_rounds=2).warnings
        assert not [each for each in found if "they look" in str(each)]


def skewed(seed):
    """Its extremes lie where a row and a column act together."""
    random = np.random.default_rng(seed)
    return np.exp(random.normal(size=(100, 3)) @ random.normal(size=(3, 120)))


def log_ratios(seed):
    """On both sides of zero, with long tails."""
    random = np.random.default_rng(seed)
    signal = random.laplace(size=(100, 3)) @ random.laplace(size=(3, 120)) / 4
    return signal + 0.3 * random.normal(size=(100, 120))


def search(matrix, by, last_round=lambda values: values):
    with warnings.catch_warnings(action="ignore"):
        first = select(matrix, 4, budget=0.2, center=True, log=bool(matrix.min() > 0), seed=0)
        hunt = FollowUp(first, cells=240, by=by, rounds=3)
        while (request := hunt.next_request()) is not None:
            values = matrix[request.rows, request.cols]
            request.fulfil(last_round(values) if hunt.seen.rounds == 2 else values)
    return [str(each) for each in hunt.result.warnings if "they look" in str(each)]


@pytest.mark.parametrize(
    ("kind", "seed", "by"),
    [(skewed, 0, "high"), (skewed, 1, "low"), (skewed, 2, "value"), (log_ratios, 1, "high")],
)
def test_the_extremes_that_a_search_finds_are_no_wrong_plate(kind, seed, by):
    assert not search(kind(seed), by)


@pytest.mark.parametrize(
    ("kind", "by", "factor"),
    [(skewed, "high", 100), (skewed, "low", 0.01), (log_ratios, "high", 0.01)],
)
def test_a_wrong_round_of_a_search_is_named_without_the_right_ones(kind, by, factor):
    (words,) = search(kind(0), by, lambda values: values * factor)
    assert 70 <= int(words.split()[1]) <= 85


def test_a_wrong_plate_is_named_beside_a_value_near_the_largest_number():
    rows, cols = np.divmod(np.random.default_rng(0).permutation(12_000)[:3000], 120)
    values = log_ratios(0)[rows, cols]
    values[5], values[1000:1096] = 1e308, values[1000:1096] * 1000
    sample = Sample.of(Cells(rows, cols, values).indexed(100), (100, 120))
    ((keys, _),) = find_slips(sample, [cols * 100 + rows])
    assert 90 <= len(keys) <= 102


def test_the_search_for_slips_goes_by_the_values_and_their_order_each_time():
    rows, cols = np.divmod(np.random.default_rng(0).permutation(12_000)[:3000], 120)
    right, order = log_ratios(0)[rows, cols], cols * 100 + rows
    wrong = right * np.where(np.arange(3000) // 96 == 10, 1000, 1)

    def count(values, order):
        sample = Sample.of(Cells(rows, cols, values).indexed(100), (100, 120))
        return len(find_slips(sample, [order]))

    in_turn = (
        (wrong, order),
        (wrong, order),
        (right, order),
        (wrong, order),
        (wrong, np.sort(order)),
    )
    assert [count(*each) for each in in_turn] == [1, 1, 0, 1, 0]


def test_a_single_value_far_beyond_the_others_is_named():
    result, (rows, cols) = run_with(lambda _: 8.3, lines=slice(50, 51))
    assert str(result.warnings[0]).startswith(f"cell ({rows[0]}, {cols[0]}) is 8.3: far beyond")
    assert not RESULT.warnings


def test_the_long_tail_of_skewed_values_is_no_typing_error():
    for seed in range(20):
        matrix = np.random.default_rng(seed).pareto(1, (40, 40))
        with warnings.catch_warnings(action="ignore"):
            found = select(matrix, 1, budget=1.0, method="uniform").warnings
        assert not [each for each in found if "far beyond" in str(each)]


def test_a_warning_stays_with_the_result():
    result, _ = run_with(SLIPS["100 times too large"])
    rows, cols = result.next_cells(5)
    copies = result.without_cells(), result.updated((rows, cols, M[rows, cols]))
    for copy in (*copies, *(pickle.loads(pickle.dumps(each)) for each in (result, *copies))):
        assert [type(each) for each in copy.warnings] == [DataWarning]
        assert "as if in per cent" in str(copy.warnings[0])
    assert "as if in per cent" in result._repr_html_()


@pytest.mark.filterwarnings("ignore")
def test_a_warning_passes_on_to_a_follow_up_and_to_a_stream():
    result, _ = run_with(SLIPS["100 times too large"])
    for algorithm in (FollowUp(result, 20, rounds=1), RowStream(result, 12, n_rows=3)):
        answer(algorithm, EVERYTHING)
        assert "as if in per cent" in str(algorithm.result.warnings[0])


@pytest.mark.parametrize("lines", [slice(300, 396), slice(5, 900, 16)])
def test_a_code_for_a_missing_value_is_named_however_often_it_stands(lines):
    result, (rows, _) = run_with(lambda _: -999, lines=lines)
    assert f"is -999, and {len(rows) - 5} more: like a code" in str(result.warnings[0])
    assert not result.notes


def test_on_the_log_scale_a_new_row_in_another_unit_is_unusual():
    amounts = np.exp(np.random.default_rng(0).uniform(-6, 0, (400, 1))) * EVERYTHING
    result = select(amounts[:120], 3, budget=0.3, seed=0, center=True, log=True)
    largest = panel(amounts[120:][amounts[120:].mean(axis=1).argsort()[-20:]], result)
    assert not result.predict(largest).unusual.any()
    with pytest.warns(DataWarning, match="smaller or larger"):
        assert result.predict(largest * 100).unusual.all()


async def _own_loop(algorithm, matrix):
    async for request in algorithm.run():
        request.fulfil(matrix[request.rows, request.cols])
    return algorithm.result, algorithm.result


@pytest.mark.parametrize(
    "way",
    [
        lambda alg, m: select(m, 2, budget=0.4),
        lambda alg, m: select(Rig(m), 2, budget=0.4),
        lambda alg, m: asyncio.run(drive(alg, Rig(m))),
        lambda alg, m: asyncio.run(_own_loop(alg, m)),
        lambda alg, m: [r.fulfil(m[r.rows, r.cols]) for r in iter(alg.next_request, None)],
    ],
)
def test_a_warning_is_raised_once_and_points_at_the_users_line(way):
    with warnings.catch_warnings(record=True, action="always") as caught:
        way(GreedySelection((30, 40), 2, budget=0.4), np.where(M > 0.7, -999, M)[:30, :40])
    assert [(each.filename, each.category) for each in caught] == [(__file__, DataWarning)]


@pytest.mark.filterwarnings("ignore")
def test_few_ordinary_new_rows_are_unusual():
    some = np.where(np.random.default_rng(0).random(NEW.shape) < 0.2, NEW, np.nan)
    for rows in (panel(NEW, RESULT), some, NEW):
        assert RESULT.predict(rows).unusual.mean() <= 0.02


@pytest.mark.parametrize("result", [RESULT, RESULT.without_cells()])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda row: row * 100, "in the new row b is"),
        (lambda row: -row, "in the new row b is -"),
        (lambda row: row / 100, "row 'b': its values are far smaller or larger"),
        (lambda row: row * np.nan, "row 'b': it has no value"),
        (
            lambda row: np.where(np.arange(90) == RESULT.columns[3], -999, row),
            f"column {RESULT.columns[3]} in the new row b is -999",
        ),
    ],
)
def test_a_new_row_that_cannot_be_trusted_is_marked_and_named(result, change, words):
    rows = panel(NEW[:3], result)
    rows[1] = change(rows[1])
    for ask in (result.row_means, result.predict):
        with pytest.warns(DataWarning) as caught:
            answered = ask(pd.DataFrame(rows, index=list("abc")))
        assert words in str(caught[0].message)
        assert caught[0].filename == __file__
    assert answered.unusual.tolist() == [False, True, False]


def test_a_row_that_contradicts_itself_is_unusual_though_each_value_is_ordinary():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(101, 2)) @ random.normal(size=(2, 40))
    result = select(matrix[:100], 2, budget=0.5, seed=0)
    at_odds = random.choice([-1.5, 1.5], (50, 40)) * matrix.std(axis=0)
    with pytest.warns(DataWarning, match="unlike all the old"):
        assert result.predict(at_odds).unusual.all()
    assert not result.predict(matrix[100]).unusual.any()


def test_the_table_marks_the_rows_that_have_no_value():
    table = select(EVERYTHING, 3, budget=0.02, seed=0, center=True, whole_columns=False).complete()
    assert 0 < table.unusual.sum() < 400
    np.testing.assert_array_equal(table.unusual, ~table.measured.any(axis=1))


def with_lost_columns(**options):
    """The first round gives no value in some columns."""
    algorithm = GreedySelection(M.shape, 6, budget=0.3, seed=0, **options)
    with warnings.catch_warnings(action="ignore"):
        request = algorithm.next_request()
        lost = np.sort(np.argsort(np.bincount(request.cols), kind="stable")[:6])
        request.fulfil(np.where(np.isin(request.cols, lost), np.nan, M[request.rows, request.cols]))
        answer(algorithm, M)
    return algorithm.result, lost


def test_one_lost_plate_takes_no_columns_all():
    result, _ = run_with(lambda _: np.nan, goal="mean")
    assert np.isfinite(result.complete().values).all()


@pytest.mark.parametrize("options", [{}, {"prices": np.linspace(1, 3, 90)}])
def test_the_columns_of_a_lost_plate_are_tried_again(options):
    result, cols = with_lost_columns(**options)
    assert np.isfinite(result.complete().values[:, cols]).all()
    assert not result.warnings


def test_without_a_round_to_spare_they_are_named_and_suggested():
    result, cols = with_lost_columns(goal="mean")
    lost = np.flatnonzero(np.isnan(result.complete().values).all(axis=0))
    assert set(cols) >= set(lost) > set()
    assert f"columns {', '.join(map(str, lost))}." in str(result.warnings[0])
    follow_up = FollowUp(result, 60, rounds=1)
    answer(follow_up, M)
    assert np.isfinite(follow_up.result.complete().values).all()


def test_a_dead_column_costs_a_few_more_cells_and_is_named():
    matrix = np.where(np.arange(90) == 7, np.nan, M)
    with pytest.warns(DataWarning, match="given up.*column 7\\."):
        result = select(matrix, 6, budget=0.3, seed=0, center=True)
    for _ in range(3):
        rows, cols = result.next_cells(10)
        result = result.updated((rows, cols, matrix[rows, cols]))
    counts = np.bincount(result.measured.cols)
    assert counts[7] <= np.median(counts) + 3
    assert 7 not in result.next_cells(10)[1]
