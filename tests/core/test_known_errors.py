"""Readings that come with their standard errors."""

import pickle

import numpy as np
import pytest

from streamcss import AnswerError, Cells, GreedySelection, Ledger, Meter, RowStream, select
from streamcss_adapters import FunctionOracle, SimulatedMatrix, synthetic
from support import panel, r_squared, share_held

TRUTH = synthetic.low_rank((400, 50), 5, noise=0.1)
TRUTH /= TRUTH.std()
OLD, NEW, RANDOM = TRUTH[:120], TRUTH[120:], np.random.default_rng(0)
LAWS = {
    "a quarter": np.where(RANDOM.random(OLD.shape) < 0.25, 2, 0.05),
    "smooth": np.exp(RANDOM.uniform(np.log(0.1), np.log(3), OLD.shape)),
}

pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning")


def run(matrix, se, report_se=True, **options):
    rig = SimulatedMatrix(matrix, noise=se, report_se=report_se)
    return select(rig, 6, **{"budget": 0.4, "seed": 0, "center": True} | options)


def score(result):
    return r_squared(NEW, result.predict(panel(NEW, result)).values, OLD)


@pytest.mark.slow
@pytest.mark.parametrize("se", LAWS.values(), ids=LAWS)
def test_weighing_beats_using_and_discarding(se):
    weighed, used = run(OLD, se), run(OLD, se, report_se=False)
    discarded = run(np.where(se > 1, np.nan, OLD), se, report_se=False)
    assert score(weighed) > max(score(used), score(discarded) - 0.005)
    assert 0.85 < share_held(table := weighed.complete(), OLD) < 0.96
    assert 0.87 < ((table.low <= OLD) & (table.high >= OLD))[table.measured].mean() < 0.93
    assert pickle.loads(pickle.dumps(weighed)).complete().low.tolist() == table.low.tolist()


def test_r2_is_not_blamed_for_known_noise():
    se = np.where(np.arange(50) < 8, 0.0, 0.7)
    weighed, used = (run(OLD, se, known, include=range(6)) for known in (True, False))
    assert weighed.r2_of_others.low < score(weighed) < weighed.r2_of_others.high + 0.01
    assert used.r2_of_others.high < score(used) - 0.1


def test_new_rows_are_taken_to_be_as_noisy_as_the_old():
    result, noisy = run(OLD, 0.4), NEW + 0.4 * RANDOM.normal(size=NEW.shape)
    assert 0.84 < share_held(result.predict(panel(noisy, result)), NEW) < 0.97


def test_they_come_from_known_cells_and_from_a_function():
    rows, cols = np.nonzero(np.eye(120, 50))
    known = Cells(rows, cols, OLD[rows, cols], np.full(50, 0.5))
    oracle = FunctionOracle(lambda i, j: (OLD[i, j], 0.25), OLD.shape)
    cells = select(oracle, 2, budget=400, known=known, seed=0).measured
    np.testing.assert_array_equal(cells.se, np.where(cells.rows == cells.cols, 0.5, 0.25))


def test_a_noisy_reading_is_no_fault_in_a_stream():
    stream = RowStream(select(OLD, 6, budget=0.4, seed=0), 12, 100, seed=0)
    while (request := stream.next_request()) is not None:
        se = np.where(request.cols == stream.result.columns[0], 1.5 * (request.rows[0] % 2), 0.0)
        request.fulfil(TRUTH[request.rows, request.cols] + se * RANDOM.normal(size=len(se)), se)
    assert (stream.retired, stream.changed_at, stream.result.measured.se.max()) == ([], None, 1.5)


@pytest.mark.parametrize("se", [-1, np.inf, "x", [1, 2]])
def test_a_faulty_error_leaves_the_request_open(se):
    request = GreedySelection(OLD.shape, 2, budget=400).next_request()
    with pytest.raises(AnswerError, match="se must be"):
        request.fulfil(OLD[request.rows, request.cols], se)
    assert not request.fulfilled


async def test_a_bad_value_does_not_cost_its_neighbours_their_errors():
    class Reader:
        shape = (1, 3)

        async def measure(self, rows, cols):
            return np.array([1.0, np.inf, 3.0]), np.array([0.1, np.inf, 0.3])

    with pytest.raises(AnswerError) as caught:
        await Meter(Reader(), Ledger()).measure([0, 0, 0], [0, 1, 2])
    kept = caught.value.measured
    assert (kept.values.tolist(), kept.se.tolist()) == ([1.0, 3.0], [0.1, 0.3])
