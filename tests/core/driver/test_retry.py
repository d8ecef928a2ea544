import anyio
import numpy as np
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st
from trio.testing import MockClock

from streamcss import (
    DataWarning,
    InstrumentError,
    IterativeNormSampling,
    Ledger,
    LimitError,
    MeasurementError,
    Meter,
    Retry,
    TransientError,
    drive,
    select,
)
from streamcss_adapters import Session, SimulatedMatrix, synthetic
from support import Rig

M = synthetic.low_rank((30, 40), 5, noise=0.1)
ROWS, COLS = np.indices(M.shape).reshape(2, -1)


def make(budget=0.5):
    return IterativeNormSampling(M.shape, 4, budget=budget, seed=0)


def failing_on(bad, error):
    return lambda _, rows, cols: bad[rows, cols].any() and error


def on_a_mock_clock(main):
    # Older versions of anyio.run do not pass a clock on to trio.
    return trio.run(main, clock=MockClock(autojump_threshold=0))


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_passing_failures_change_the_bill_but_not_the_result(backend):
    flaky = SimulatedMatrix(M, failure_rate=0.3, max_cells=20, max_calls=4)
    ledger, events = Ledger(), []
    result = anyio.run(
        lambda: drive(make(), Retry(flaky, backoff=0), ledger=ledger, on_event=events.append),
        backend=backend,
    )
    assert result == select(M, 4, budget=0.5, seed=0, method="iterative")
    assert ledger.failed == ledger.retried == ledger.sent - result.cells_measured > 0
    assert sum(e["cells"] for e in events if e["event"] == "call_failed") == ledger.failed


def times_of_calls(fail, calls=1, **options):
    times = []

    def noting(number, *_):
        times.append(anyio.current_time())
        return fail(number)

    async def main():
        oracle = Retry(Rig(M, fail=noting), **options)
        async with anyio.create_task_group() as group:
            for cell in range(calls):
                group.start_soon(oracle.measure, [cell], [0])

    on_a_mock_clock(main)
    return np.array(times) - times[0]


def test_pauses_double_and_are_jittered():
    pauses = np.diff(times_of_calls(lambda n: n < 8 and TransientError("busy"), backoff=1))
    share = pauses / np.minimum(2.0 ** np.arange(7), 30)
    assert ((share >= 0.5) & (share <= 1)).all()
    assert len(set(share)) == 7


def test_the_rate_limit_counts_retries_too():
    times = times_of_calls(lambda n: n % 3 == 0 and TimeoutError(), calls=10, rate=4, backoff=0)
    assert len(times) > 10
    assert np.diff(times).min() >= 0.25 - 1e-9


def test_retry_after_holds_back_every_call():
    times = times_of_calls(lambda n: n == 1 and TransientError("", retry_after=60), 3, rate=1)
    assert times[1:].min() >= 60


def test_a_hung_call_times_out_and_is_in_the_ledger():
    delays, ledger = iter([3600, 0]), Ledger()
    oracle = Meter(Retry(Rig(M, delay=lambda: next(delays)), timeout=5), ledger)
    assert on_a_mock_clock(lambda: oracle.measure([1], [2])) == M[1, 2]
    assert (ledger.sent, ledger.failed, ledger.retried) == (2, 1, 1)


@given(
    st.sets(st.integers(0, 59), max_size=6),
    st.sampled_from([MeasurementError("clot"), TransientError("clot"), ZeroDivisionError()]),
)
def test_a_bad_cell_never_takes_its_neighbours_with_it(cells, error):
    bad = np.zeros(M.shape, dtype=bool)
    bad.flat[list(cells)] = True
    rig = Rig(M, fail=failing_on(bad, error))
    oracle = Retry(rig, backoff=0, on_failure="missing")
    values = anyio.run(oracle.measure, ROWS[:60], COLS[:60])
    np.testing.assert_array_equal(values, np.where(bad, np.nan, M).flat[:60])
    assert (rig.measured - 1).clip(0).sum() <= len(cells) // 4  # the check for an outage


async def test_a_permanent_failure_is_not_retried():
    rig = Rig(M, fail=lambda *_: MeasurementError("no such well"))
    with pytest.raises(MeasurementError, match=r"cell \(1, 2\).*no such well"):
        await Retry(rig).measure([1], [2])
    assert rig.calls == 1


async def test_an_infinite_reading_costs_only_its_own_cell():
    rig = Rig(np.where(np.eye(30, 40), np.inf, M))
    values = await Retry(rig, on_failure="missing").measure(ROWS[:40], COLS[:40])
    np.testing.assert_array_equal(values, [np.nan, *M[0, 1:]])
    assert rig.calls == 1


async def test_many_infinite_readings_are_not_bought_again():
    matrix = np.where(np.arange(40) < 9, np.inf, M)
    rig = Rig(matrix)
    values = await Retry(rig, on_failure="missing").measure(ROWS[:80], COLS[:80])
    np.testing.assert_array_equal(values, np.where(np.isinf(matrix), np.nan, M).flat[:80])
    assert rig.calls == 1


@pytest.mark.parametrize("on_failure", ["stop", "missing"])
async def test_an_answer_of_the_wrong_shape_stops_at_once(on_failure):
    rig = Rig(M)
    rig.matrix = M[:, :, None]
    with pytest.raises(InstrumentError, match=r"array of shape \(\d+, 1\)"):
        await drive(make(), Retry(rig, on_failure=on_failure))
    assert rig.calls == 1


@pytest.mark.parametrize("max_cells", [1, 20])
async def test_an_outage_that_answers_with_none_is_not_taken_for_missing_cells(max_cells):
    def pause():
        if rig.calls * max_cells > 100:
            rig.matrix = np.full(M.shape, None)
        return 0

    rig, algorithm = Rig(M, max_cells=max_cells, delay=pause), make()
    with pytest.raises(InstrumentError, match="4 cells in a row"):
        await drive(algorithm, Retry(rig, on_failure="missing"))
    assert np.isnan(algorithm.measured.values).sum() == (3 if max_cells == 1 else 0)


async def test_a_function_that_has_never_worked_marks_no_cell():
    rig, algorithm = Rig(M, max_cells=1, fail=lambda *_: NameError("typo")), make()
    with pytest.raises(InstrumentError, match=r"nothing at all.*NameError: typo"):
        await drive(algorithm, Retry(rig, on_failure="missing"), concurrency=4)
    assert len(algorithm.measured) == 0


async def test_a_first_cell_that_is_bad_is_no_outage():
    bad = np.zeros(M.shape, dtype=bool)
    bad[:, [0, 20]] = True
    oracle = Retry(Rig(M, fail=failing_on(bad, ValueError())), on_failure="missing")
    assert np.isnan(await oracle.measure([0], [0]))


async def test_a_measure_that_is_not_async_is_named_and_its_values_are_kept():
    class Plain:
        shape = M.shape

        def measure(self, rows, cols):
            return M[rows, cols]

    algorithm = make()
    with pytest.raises(InstrumentError, match=r"Plain\.measure must be `async def`"):
        await drive(algorithm, Retry(Plain()))
    cells = algorithm.measured
    assert len(cells) > 400
    np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])


async def test_stopping_on_a_bad_cell_is_resumable_either_way(tmp_path):
    bad = np.zeros(M.shape, dtype=bool)
    bad[7, 9] = True
    rig = Rig(M, fail=failing_on(bad, MeasurementError("clot")))
    async with Session(Retry(rig), tmp_path / "run.db") as session:
        with pytest.raises(MeasurementError, match=r"cell \(7, 9\)"):
            await session.drive(make(1.0))
        assert len(session.measured) == M.size - 1
    async with Session(Retry(rig, on_failure="missing"), tmp_path / "run.db") as session:
        result = await session.resume()
    assert result == select(np.where(bad, np.nan, M), 4, budget=1.0, seed=0, method="iterative")
    assert rig.measured.max() == 1


@pytest.mark.parametrize("on_failure", ["stop", "missing"])
@pytest.mark.parametrize(
    "error",
    [ConnectionError("down"), TransientError("down"), NameError("down"), InstrumentError("down")],
)
async def test_an_instrument_that_is_down_is_not_taken_for_missing_cells(error, on_failure):
    rig, algorithm = Rig(M, fail=lambda *_: error), make()
    with pytest.raises(InstrumentError, match="down"):
        await drive(algorithm, Retry(rig, attempts=3, backoff=0, on_failure=on_failure))
    assert len(algorithm.measured) == 0
    assert rig.calls < 120


@pytest.mark.parametrize("dead", [[0, 1], [5, 6]])
async def test_dead_columns_are_no_outage(dead):
    rig = Rig(
        M, max_cells=20, fail=lambda _, rows, cols: np.isin(cols, dead).any() and TimeoutError()
    )
    result = await drive(make(), Retry(rig, attempts=2, backoff=0, on_failure="missing"))
    holes = np.where(np.isin(np.arange(40), dead), np.nan, M)
    assert result == select(holes, 4, budget=0.5, seed=0, method="iterative")


@pytest.mark.parametrize("max_cells", [1, 20])
async def test_an_outage_midway_marks_at_most_three_cells(max_cells):
    rig = Rig(
        M, max_cells=max_cells, fail=lambda *_: rig.measured.sum() > 100 and TransientError("down")
    )
    algorithm = make()
    with pytest.raises(InstrumentError, match="4 cells in a row"):
        await drive(algorithm, Retry(rig, attempts=2, backoff=0, on_failure="missing"))
    assert np.isnan(algorithm.measured.values).sum() == (3 if max_cells == 1 else 0)


@given(st.integers(0, 700), st.integers(1, 16))
def test_the_hard_limit_holds_under_concurrency_and_retries(limit, concurrency):
    rig = Rig(M, max_cells=13, fail=lambda n, *_: n % 3 == 0 and TransientError("busy"))
    algorithm, ledger = make(), Ledger(limit=limit)
    with pytest.raises(LimitError):
        anyio.run(
            lambda: drive(algorithm, Retry(rig, backoff=0), concurrency=concurrency, ledger=ledger)
        )
    assert limit - 13 < rig.cells_sent == ledger.sent <= limit
    assert len(algorithm.measured) == rig.measured.sum()


@pytest.mark.parametrize(
    "error", [TransientError("fault"), TimeoutError("fault"), OSError("fault")]
)
async def test_missing_cells_that_nobody_blamed_are_warned_of_once(error):
    def fail(_, rows, cols):
        return MeasurementError("clot") if 1 in cols else cols.max() > 1 and error

    lenient = Retry(Rig(M, fail=fail), attempts=1, on_failure="missing")
    with pytest.warns(DataWarning, match=r"cell \(0, 2\).*fault") as caught:
        for cols in ([0, 1], [1, 2, 3], [4]):
            await lenient.measure([0] * len(cols), cols)
    assert [each.category for each in caught].count(DataWarning) == 1
