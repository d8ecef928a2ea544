"""What more columns or cells would buy, and R² of the columns that are not chosen."""

import anyio
import numpy as np
import pytest

from streamcss import ArgumentError, GreedySelection, plan, select
from support import families, panel, r_squared

pytestmark = pytest.mark.filterwarnings("ignore")


def factors(rank, noise, seed=0, n_cols=100):
    random = np.random.default_rng(seed)
    signal = random.normal(size=(500, rank)) @ random.normal(size=(rank, n_cols)) / np.sqrt(rank)
    return np.split(signal + noise * random.normal(size=signal.shape), [100])


def run(old, new, count, budget, **options):
    result = select(old, count, budget=budget, center=True, whole_columns=False, seed=0, **options)
    return result, r_squared(new, result.predict(panel(new, result)).values, old)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "noise", "count", "budget", "advice"),
    [
        (8, 0.2, 3, 0.4, "More columns would help"),
        (5, 0.3, 12, 0.08, "More cells would help"),
        (1, 0.3, 6, 0.4, "Neither"),
    ],
)
def test_it_says_which_would_help_and_holds_the_true_gains(rank, noise, count, budget, advice):
    old, new = factors(rank, noise, n_cols=300)
    pilot, now = run(old, new, count, budget)
    outlook = pilot.outlook()
    assert outlook.advice.startswith(advice)
    assert outlook.r2 == pilot.estimated_r2
    extension = {"known": pilot.measured, "include": pilot.columns}
    least = plan(old.shape, 2 * count, budget=1.0, whole_columns=False, **extension).least_budget
    extra = max(outlook.more_columns.extra_cells, least)
    for forecast, (_, then) in (
        (outlook.more_columns, run(old, new, 2 * count, extra, **extension)),
        (outlook.more_cells, run(old, new, count, 2 * budget)),
    ):
        assert forecast.gain.low - 0.01 <= then - now
        assert forecast.r2.low < then
        if budget > 0.1:  # from a few clean cells, it promises too little
            assert then - now <= forecast.gain.high + 0.01
            assert then < forecast.r2.high < 1


def test_it_has_the_cells_and_the_price_that_each_would_take():
    old, _ = factors(5, 0.3)
    result = select(old, 3, budget=3000, center=True, seed=0, prices=np.full(100, 2.5))
    _, wider, deeper, _ = result.outlook()
    now = result.cells_measured
    assert (deeper.cells, deeper.extra_cells) == (2 * now, now)
    assert deeper.price == pytest.approx(2.5 * now)
    assert (wider.n_columns, wider.panel_price) == (6, 15)
    assert wider.price == 2.5 * wider.extra_cells <= 2.5 * 300
    further = result.outlook(n_columns=12, cells=10**6)
    assert further.more_cells.cells == 10_000
    assert further.more_cells.gain.value > deeper.gain.value
    assert further.more_columns.gain.value > wider.gain.value
    with pytest.raises(ArgumentError, match="n_columns"):
        result.outlook(n_columns=3)


def test_there_is_no_forecast_beyond_the_matrix_or_the_panels_price():
    old, _ = factors(3, 0.3, n_cols=12)
    assert select(old, 12, budget=1.0, center=True).outlook()[1:3] == (None, None)
    limited = select(old, 2, budget=0.5, center=True, prices=np.ones(12), max_panel_price=2)
    assert limited.outlook().more_columns is None


def test_it_works_from_the_first_round():
    errors = []
    for seed in range(5):
        old, new = factors(6, 0.4, seed)
        algorithm = GreedySelection(old.shape, 4, budget=0.4, center=True, seed=0)
        request = algorithm.next_request()
        request.fulfil(old[request.rows, request.cols])
        result = anyio.run(algorithm.current)
        truth, r2 = (
            r_squared(new, result.predict(panel(new, result)).values, old),
            result.outlook().r2,
        )
        assert r2.low < truth < r2.high
        errors.append(abs(r2.value - truth))
    assert np.mean(errors) < 0.1


@pytest.mark.parametrize("targets", [None, [0, 1, 2], [0, 1, 2, 3, 4, 5]])
def test_r2_of_others_leaves_out_the_chosen_columns(targets):
    old, new = factors(3, 1.0, n_cols=10)
    result = select(old, 3, budget=1.0, center=True, seed=0, targets=targets)
    others = np.setdiff1d(targets or range(10), result.columns)
    others = others if len(others) else np.setdiff1d(range(10), result.columns)
    guess = result.predict(panel(new, result)).values
    truth = r_squared(new[:, others], guess[:, others], old[:, others])
    assert result.r2_of_others.value == pytest.approx(truth, abs=0.1)
    assert result.estimated_r2.value > truth + 0.2
    assert result.without_cells().r2_of_others == result.r2_of_others


@pytest.mark.parametrize("goal", ["columns", "mean"])
@pytest.mark.parametrize("matrix", [np.zeros((40, 20)), np.ones((40, 20)), np.eye(1, 20)])
def test_a_matrix_without_any_pattern_has_an_outlook(matrix, goal):
    assert select(matrix, 2, budget=1.0, center=True, goal=goal).outlook().more_cells is None


def test_a_finished_run_has_one_figure_for_r2_even_if_its_columns_have_gaps():
    matrix = families(0, (60, 40))
    holes = np.where(np.random.default_rng(0).random(matrix.shape) < 0.45, np.nan, matrix)
    result = select(holes, 4, budget=0.6, center=True, seed=0)
    assert result.gaps.mean() > 0.3
    assert result.outlook().r2 == result.estimated_r2
