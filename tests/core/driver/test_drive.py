import asyncio
import logging

import anyio
import numpy as np
import pytest
from structlog.testing import capture_logs

from streamcss import (
    AnswerError,
    ArgumentError,
    IterativeNormSampling,
    Ledger,
    LimitError,
    Meter,
    ProtocolError,
    drive,
    select,
)
from streamcss_adapters import synthetic
from support import Rig

M = synthetic.low_rank((30, 40), 5, noise=0.1)
EXPECTED = select(M, 4, budget=0.5, seed=0, method="iterative")


def make(**keywords):
    return IterativeNormSampling(M.shape, 4, **{"budget": 0.5, "seed": 0, **keywords})


def assert_holds_what_was_measured(cells, rig):
    assert len(cells) == rig.measured.sum() > 0
    assert rig.measured[cells.rows, cells.cols].all()
    np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize(("concurrency", "at_once"), [(None, 3), (2, 2), (50, 3)])
def test_calls_run_together_within_the_oracles_limits(backend, concurrency, at_once):
    rig = Rig(M, delay=0.005, max_cells=25, max_calls=3, col_labels=[f"c{j}" for j in range(40)])
    result = anyio.run(lambda: drive(make(), rig, concurrency=concurrency), backend=backend)
    assert result == EXPECTED
    assert result.labels == [f"c{j}" for j in result.columns]
    assert (rig.most_busy, rig.largest_call) == (at_once, 25)


async def test_an_oracle_that_states_no_limit_is_called_one_at_a_time_unless_asked():
    careful, eager = Rig(M, delay=0.005), Rig(M, delay=0.005)
    await drive(make(), careful)
    await drive(make(), eager, concurrency=6)
    assert (careful.most_busy, eager.most_busy) == (1, 6)


async def test_concurrent_runs_share_the_instruments_limit_and_one_ledger():
    rig, ledger = Rig(M, delay=0.002, max_cells=25, max_calls=3), Ledger()
    results = await asyncio.gather(*(drive(make(seed=s), rig, ledger=ledger) for s in range(4)))
    assert rig.most_busy == 3
    assert ledger.sent == sum(result.cells_measured for result in results) == rig.cells_sent


@pytest.mark.parametrize("price", [lambda rows, cols: cols + 1.0, lambda _, cols: sum(cols + 1)])
async def test_a_price_function_gives_each_cells_cost_or_the_calls(price):
    rig, ledger = Rig(M, max_cells=25), Ledger(price=price)
    await drive(make(), rig, ledger=ledger)
    assert ledger.cost == (rig.measured * np.arange(1, 41)).sum()
    assert ledger.calls == rig.calls


async def test_a_call_is_charged_once_to_each_ledger():
    shared, other = Ledger(), Ledger()
    await drive(make(), Meter(Meter(Rig(M), shared), other), ledger=shared)
    assert shared.sent == other.sent == EXPECTED.cells_measured


async def test_a_spent_ledger_stops_the_run_and_loses_nothing():
    rig, ledger, algorithm = Rig(M, delay=0.001, max_cells=20), Ledger(price=0.5, limit=105), make()
    with pytest.raises(LimitError, match="limit of 105") as stop:
        await drive(algorithm, rig, concurrency=8, ledger=ledger)
    assert rig.cells_sent == ledger.sent == 200
    assert_holds_what_was_measured(stop.value.measured, rig)
    await drive(make(known=algorithm.measured, budget=400), rig)
    assert rig.measured.max() == 1


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_failure_arrives_bare_after_the_calls_in_flight(backend):
    rig = Rig(M, delay=0.005, max_cells=20, fail=lambda n, *_: n in (7, 8) and OSError("jam"))
    algorithm, ledger = make(), Ledger()
    with pytest.raises(OSError, match="jam"):
        anyio.run(lambda: drive(algorithm, rig, concurrency=4, ledger=ledger), backend=backend)
    assert_holds_what_was_measured(algorithm.measured, rig)
    assert len(algorithm.measured) == ledger.sent - ledger.failed == 120
    rig.fail = None
    assert anyio.run(drive, algorithm, rig, backend=backend) == EXPECTED
    assert rig.measured.max() == 1


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_cancellation_keeps_what_came_back(backend):
    algorithm = make()

    async def main():
        with anyio.CancelScope() as scope:
            rig = Rig(M, delay=0.001, max_cells=20, fail=lambda n, *_: n == 10 and scope.cancel())
            await drive(algorithm, rig, concurrency=3)
        assert scope.cancelled_caught
        return rig

    rig = anyio.run(main, backend=backend)
    assert_holds_what_was_measured(algorithm.measured, rig)


async def test_asyncios_own_cancellation_keeps_what_came_back():
    algorithm = make()
    rig = Rig(M, delay=0.001, max_cells=20, fail=lambda n, *_: n == 10 and not task.cancel())
    task = asyncio.create_task(drive(algorithm, rig, concurrency=3))
    with pytest.raises(asyncio.CancelledError):
        await task
    assert_holds_what_was_measured(algorithm.measured, rig)
    assert await drive(algorithm, rig) == EXPECTED


async def test_one_bad_value_does_not_cost_the_others_of_its_call():
    matrix = M.copy()
    matrix[5, 5] = np.inf
    algorithm = make(budget=1.0)
    with pytest.raises(AnswerError, match=r"cell \(5, 5\)"):
        await drive(algorithm, Rig(matrix))
    assert len(algorithm.measured) == M.size - 1


async def test_events_go_to_structlog_and_to_the_callback():
    events = []
    with capture_logs() as logs:
        await drive(make(), Rig(M, max_cells=50), ledger=Ledger(price=2), on_event=events.append)
    assert [{k: v for k, v in log.items() if k != "log_level"} for log in logs] == events
    assert (events[0]["event"], events[-1]["event"]) == ("run_started", "run_finished")
    assert [e["phase"] for e in events if e["event"] == "phase"] == ["probe", "columns"]
    assert [e["request"] for e in events if e["event"] == "request"] == [1, 2, 3, 4, 5]
    assert sum(e["cells"] for e in events if e["event"] == "cells") == EXPECTED.cells_measured
    assert events[-1]["cost"] == 2 * EXPECTED.cells_measured
    assert len({e["run"] for e in events}) == 1
    assert [e["time"] for e in events] == sorted(e["time"] for e in events)


async def test_without_structlog_set_up_events_go_to_the_logging_module(caplog):
    with caplog.at_level(logging.INFO, "streamcss"):
        await drive(make(), Rig(M))
    assert "event='run_finished'" in caplog.text


async def test_a_failing_callback_loses_nothing():
    def on_event(event):
        if event["event"] == "cells":
            raise KeyError("mine")

    algorithm, rig = make(), Rig(M, delay=0.001, max_cells=20)
    with pytest.raises(KeyError, match="mine"):
        await drive(algorithm, rig, concurrency=4, on_event=on_event)
    assert_holds_what_was_measured(algorithm.measured, rig)


async def test_misuse_is_named():
    with pytest.raises(ArgumentError, match=r"\(30, 40\) matrix, but the oracle's is \(40, 30\)"):
        await drive(make(), Rig(M.T))
    with pytest.raises(ArgumentError, match="SimulatedMatrix"):
        await drive(make(), M)
    with pytest.raises(ArgumentError, match="3 col_labels"):
        await drive(make(), Rig(M, col_labels="abc"))
    algorithm = make()
    _, second = await asyncio.gather(
        drive(algorithm, Rig(M)), drive(algorithm, Rig(M)), return_exceptions=True
    )
    assert isinstance(second, ProtocolError)
