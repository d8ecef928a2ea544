"""Rounds that overlap, results in mid-run, stopping, and pools of instruments."""

import asyncio
from contextlib import suppress

import anyio
import numpy as np
import pytest
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    FollowUp,
    GreedySelection,
    InstrumentError,
    InstrumentPool,
    Ledger,
    Retry,
    RowStream,
    TransientError,
    drive,
    select,
)
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import SimulatedMatrix, synthetic
from support import METHODS, Rig, families, panel, r_squared

EVERYTHING = families(0, (200, 40))
M, NEW, PRICES = EVERYTHING[:50], EVERYTHING[50:], 1.0 + np.arange(40) % 3
START = select(M[:30], 3, budget=0.5, seed=0)

pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning")


def on_a_virtual_clock(main):
    """On trio, whose clock jumps ahead whenever all tasks wait."""
    clock = trio.testing.MockClock(autojump_threshold=0.002)
    return trio.run(main, clock=clock)


def with_stragglers(seed, **more):
    random = np.random.default_rng(seed)
    return Rig(M, delay=lambda: random.choice([1, 1, 1, 2, 20]), max_cells=8, max_calls=4, **more)


RUNS = {
    "greedy": lambda: GreedySelection(M.shape, 3, budget=700, seed=0),
    "priced": lambda: GreedySelection(M.shape, 3, prices=PRICES, max_spend=1200, seed=0),
    "plates": lambda: GreedySelection(M.shape, 3, budget=700, batch=24, seed=0),
    "waits": lambda: make_algorithm("iterative", M.shape, 3, budget=700, seed=0),
    "follow-up": lambda: FollowUp(select(M, 3, budget=0.3, seed=0), 100),
    "stream": lambda: RowStream(START, 7, 20, seed=0),
}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(RUNS)), st.integers(0, 99), st.integers(1, 200), st.floats(1, 60))
def test_whatever_happens_no_cell_is_asked_twice_and_the_limits_hold(name, seed, pending, patience):
    def fail(number, *_):
        return {3: TransientError("busy"), 17: InstrumentError("jammed")}.get(number % (20 + seed))

    run, rig = RUNS[name](), with_stragglers(seed, fail=fail)

    async def main():
        for attempt in range(1, 100):
            with suppress(InstrumentError), anyio.move_on_after(patience * attempt):
                return await drive(run, Retry(rig, backoff=0), max_pending=pending)
        return None

    result = on_a_virtual_clock(main)
    assert (rig.measured.max(), len(result.columns)) == (1, 3)
    assert result.cells_measured == rig.measured.sum() <= run.budget
    assert name != "priced" or (rig.measured * PRICES).sum() <= 1200
    cells = result.measured
    np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])


def test_the_next_round_does_not_wait_for_a_straggler():
    async def main():
        run, requests = RUNS["greedy"](), []
        async for request in run.run(max_pending=5):
            requests.append(request)
            late, *others = request.split(5)
            for part in others if len(requests) == 1 else [request]:
                part.fulfil(M[part.rows, part.cols])
            if len(requests) == 1:
                straggler = late
            if len(requests) == 3:
                straggler.fulfil(M[straggler.rows, straggler.cols])
                straggler.fulfil(np.zeros(5))  # from a second instrument
        return run.result

    result = asyncio.run(main())
    assert result.cells_measured == len(result.measured) > 650
    assert result.measured.values.all()


@pytest.mark.parametrize("method", METHODS)
async def test_there_is_a_result_in_the_middle_of_the_first_round(method):
    run = make_algorithm(method, M.shape, 3, budget=0.6, seed=0)
    assert (await run.current()).columns == []
    part = run.next_request().split(240)[0]
    part.fulfil(M[part.rows, part.cols])
    result = await run.current()
    assert (result.provisional, len(result.columns), result.cells_measured) == (True, 3, len(part))
    assert np.isfinite(result.complete().values).all() or run.next_request().phase != "probe"
    run.stop()
    assert (run.result.columns, run.result.stop_reason) == (result.columns, "stopped")
    assert not run.result.provisional


def test_a_time_limit_loses_no_value_in_flight():
    rig, events, ledger = with_stragglers(0), [], Ledger()
    how = {"time_limit": 30, "on_event": events.append, "ledger": ledger}
    (run := RUNS["greedy"]()).next_request()  # or else the clock would jump while it plans
    result = on_a_virtual_clock(lambda: drive(run, rig, **how))
    assert (result.stop_reason, events[-1]["stop_reason"]) == ("time_limit", "time_limit")
    assert 0 < len(result.measured) == result.cells_measured == rig.cells_sent == ledger.sent < 600


async def test_each_round_reports_the_columns_and_r2():
    events = []
    result = await drive(RUNS["greedy"](), Rig(M), on_event=events.append)
    rounds = [each for each in events if each["event"] == "round_finished"]
    assert len(rounds) == sum(each["event"] == "request" for each in events)
    assert all(len(each["columns"]) == 3 and each["r2"] < 1 for each in rounds)
    assert (rounds[-1]["columns"], rounds[-1]["r2"]) == (result.columns, result.score.value)


@pytest.mark.slow
def test_a_target_r2_ends_the_run_when_it_is_reached():
    matrix = synthetic.low_rank((300, 80), 5, noise=0.3)
    best = select(matrix[:150], 6, budget=1.0, seed=0).score.value
    result = select(matrix[:150], 6, budget=1.0, seed=0, target_r2=best - 0.05)
    assert (result.stop_reason, result.cells_measured < 0.4 * 150 * 80) == ("target_r2", True)
    new = matrix[150:]
    assert r_squared(new, result.predict(panel(new, result)).values, matrix[:150]) > best - 0.08
    assert select(M, 3, budget=0.5, seed=0, target_r2=0.99).stop_reason == "n_columns"


def test_a_pool_shares_the_work_by_speed_and_by_column():
    fast, slow = Rig(M, delay=1, max_cells=12, max_calls=2), Rig(M, delay=5, max_cells=5)
    pool = InstrumentPool([fast, slow], columns=[range(36), None])
    result = on_a_virtual_clock(lambda: drive(RUNS["greedy"](), pool))
    assert result == select(M, 3, budget=700, seed=0)
    assert (fast.measured + slow.measured).max() == 1
    assert (fast.largest_call, fast.most_busy, slow.largest_call, slow.most_busy) == (12, 2, 5, 1)
    assert not fast.measured[:, 36:].any()
    assert fast.cells_sent > 3 * slow.cells_sent > 0


def test_the_others_take_the_work_of_an_instrument_that_fails():
    good, bad = (
        Rig(M, max_cells=9),
        Rig(M, max_cells=9, fail=lambda n, *_: n > 2 and OSError("off")),
    )
    assert select(InstrumentPool([bad, good]), 3, budget=700, seed=0) == select(
        M, 3, budget=700, seed=0
    )
    assert bad.calls <= 5
    with pytest.raises(OSError, match="off"):
        select(InstrumentPool([bad, good], [None, range(39)]), 3, budget=700, seed=0)
    with pytest.raises(ArgumentError, match="no instrument serves the column 39"):
        InstrumentPool([good], [range(39)])


@pytest.mark.parametrize("by", ["rows", "columns"])
def test_a_request_can_be_split_with_its_lines_together(by):
    request = RUNS["greedy"]().next_request()
    parts = request.split(60, by=by)
    lines = [set(part.rows if by == "rows" else part.cols) for part in parts]
    assert sum(map(len, lines)) == len(set().union(*lines))
    assert max(map(len, parts)) <= 60
    for part in request.split(2, by=by):
        part.fulfil(M[part.rows, part.cols])
    assert request.fulfilled


def test_whole_rows_prepares_few_rows():
    result = select(EVERYTHING, 3, budget=0.2, seed=0, whole_rows=True)
    assert (
        np.bincount(result.measured.rows).tolist().count(40) == len({*result.measured.rows}) == 40
    )


def test_a_simulated_matrix_has_stragglers():
    rig = SimulatedMatrix(M, latency=lambda random: random.uniform(1, 2), stragglers=(0.1, 20))

    async def main():
        times = [anyio.current_time()]
        for _ in range(100):
            await rig.measure([0], [0])
            times.append(anyio.current_time())
        return np.diff(times)

    seconds = on_a_virtual_clock(main)
    assert 3 < (seconds >= 20).sum() == (seconds > 2).sum() < 20
