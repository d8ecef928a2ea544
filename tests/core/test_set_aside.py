"""A reading that looks wrong is kept and marked, and counts for nothing until it is confirmed."""

import asyncio
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import FollowUp, GreedySelection, RowStream, drive, select
from support import Rig, answer, families, panel

pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning")

EVERYTHING = np.maximum(50 + 18 * families(0, (140, 50)), 0).round(1)  # like ozone
M, NEW = EVERYTHING[:100], EVERYTHING[100:]
CODED = np.random.default_rng(0).random(M.shape) < 0.03
RUN = {"budget": 0.35, "seed": 0}
RESULT = select(np.where(CODED, -999, M), 4, **RUN)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.sampled_from([-999, 9999, -99, 999.9, 1e30, float(np.float32(-999.9))]), st.data())
def test_a_code_counts_as_no_value_whatever_the_options(code, data):
    every = {
        "scale": True,
        "log": True,
        "whole_columns": False,
        "prices": np.linspace(1, 3, 50),
        "targets": [1, 2, 3],
        "batch": 48,
        "max_rounds": 3,
    }
    options = {name: value for name, value in every.items() if data.draw(st.booleans())}
    ours, best = (select(np.where(CODED, each, M), 4, **RUN, **options) for each in (code, np.nan))
    assert (ours.columns, ours.r2_of_others) == (best.columns, best.r2_of_others)
    table = ours.complete()
    np.testing.assert_array_equal(table.set_aside, table.measured & CODED)
    assert (table.values[table.set_aside] == code).all()
    np.testing.assert_array_equal(table.values[~CODED], best.complete().values[~CODED])


def with_a_wrong_plate(factor, matrix=M, **options):
    algorithm = GreedySelection(matrix.shape, 4, **RUN, **options)
    while (request := algorithm.next_request()) is not None:
        values = matrix[request.rows, request.cols]
        values[192:288] *= factor if request.phase == "probe" else 1
        request.fulfil(values)
    return algorithm.result


@pytest.mark.parametrize("factor", [100, 0.01, -1])
def test_a_wrong_plate_has_no_say_in_the_scale_the_choice_or_r2(factor):
    ours, best = with_a_wrong_plate(factor), with_a_wrong_plate(np.nan)
    assert 90 <= len(ours.set_aside) <= 100
    assert (ours.notes, ours.columns) == (best.notes, best.columns)
    assert ours.r2_of_others == pytest.approx(best.r2_of_others, abs=0.02)


def test_it_stays_aside_in_whatever_goes_on_from_the_result():
    first = with_a_wrong_plate(100)
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    for run in (
        FollowUp(first, 40, by="high", rounds=2),
        RowStream(first, 12, n_rows=20, seed=0),
        GreedySelection(EVERYTHING.shape, 4, budget=600, settled=first.settled, **earlier),
    ):
        answer(run, EVERYTHING)
        assert sorted(run.result.set_aside.values) == sorted(first.set_aside.values)
        assert run.result.predict(panel(NEW, run.result)).high.max() < 200
    for copy in (first, first.without_cells()):
        assert len(pickle.loads(pickle.dumps(copy)).set_aside) == len(first.set_aside)


def test_it_is_no_hit_and_no_part_of_c():
    result = select(np.where(CODED, 9999, M), 4, **RUN)
    assert result.best_cells().found.values.max() == M[result.complete().measured & ~CODED].max()
    assert result.C.max() < 200
    np.testing.assert_array_equal(result.gaps, CODED[:, result.columns])
    assert result.row_means().value.max() < 200


def test_a_confirmed_reading_is_used():
    hit = M.copy()
    row, col = RESULT.measured.rows[700], RESULT.measured.cols[700]
    hit[row, col] = 5000
    doubted = select(hit, 4, budget=1.0, seed=0)
    assert doubted.set_aside.values.tolist() == [5000]
    for result in (
        doubted.confirmed(),
        select(hit, 4, budget=1.0, seed=0, confirmed=doubted.set_aside),
        select(hit, 4, budget=1.0, seed=0, confirmed=True),
    ):
        assert (len(result.set_aside), result.warnings) == (0, [])
        assert result.best_cells().found.values[0] == 5000


def test_a_controller_hears_of_it_while_the_run_goes_on():
    events = []
    algorithm = GreedySelection(M.shape, 4, **RUN)
    asyncio.run(drive(algorithm, Rig(np.where(CODED, -999, M)), on_event=events.append))
    first = next(each for each in events if each["event"] == "set_aside")
    assert CODED[first["rows"], first["columns"]].all()
    assert any(each["event"] == "request" for each in events[events.index(first) :])


@pytest.mark.parametrize("code", [-999, 9999, 1e30])
def test_a_code_in_a_new_row(code):
    rows, lacking = panel(NEW, RESULT), panel(NEW, RESULT)
    rows[3, RESULT.columns[0]], lacking[3, RESULT.columns[0]] = code, np.nan
    table, best = RESULT.predict(rows), RESULT.predict(lacking)
    assert np.argwhere(table.set_aside).tolist() == [[3, RESULT.columns[0]]]
    np.testing.assert_array_equal(table.values, np.where(table.set_aside, code, best.values))
    np.testing.assert_array_equal(RESULT.row_means(rows), RESULT.row_means(lacking))
    assert not RESULT.predict(rows, confirmed=True).set_aside.any()


def test_a_code_in_a_stream():
    streams = RowStream(RESULT, 12, n_rows=6, seed=0), RowStream(RESULT, 12, n_rows=6, seed=0)
    for stream, value in zip(streams, (-999, np.nan), strict=True):
        matrix = EVERYTHING.copy()
        matrix[105, RESULT.columns[0]] = value
        answer(stream, matrix)
    ours, best = (stream.latest for stream in streams)
    assert (ours.set_aside.sum(), streams[0].unusual, streams[0].r2) == (1, True, streams[1].r2)
    np.testing.assert_array_equal(ours.values, np.where(ours.set_aside, -999, best.values))


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [
        np.rint(100 / (1 + np.exp(6 - 4 * families(1, (100, 50))))),
        np.where(M > 80, 6000, 7 * M),
        np.select([M > 60, M > 45], [9, 3], 1),
        np.random.default_rng(0).poisson(np.exp(M / 18)),
        1.0 * (M > 100),
    ],
    ids=["hits of 99%", "ten times the time limit", "scores of 1, 3 and 9", "counts", "rare ones"],
)
def test_right_readings_that_stand_out_are_kept(matrix):
    for budget in (0.2, 1.0):
        result = select(matrix, 3, budget=budget, seed=0)
        assert not len(result.set_aside)
        assert not result.predict(matrix).set_aside.any()


def test_a_stream_hands_back_the_readings_of_its_start_as_they_were():
    values = RowStream(RESULT, 12, n_rows=1, seed=0).measured.values
    assert (values == -999).sum() == len(RESULT.set_aside) > 0


def test_a_stated_limit_is_no_code_in_a_stream():
    start = select(M, 4, **RUN, limits=(None, 999))
    matrix = EVERYTHING.copy()
    matrix[100, start.columns[0]] = 999
    answer(stream := RowStream(start, 12, n_rows=1, seed=0), matrix)
    assert not stream.latest.set_aside.any()
