"""A session's one limit on money, from Python."""

import asyncio
from threading import Thread

import numpy as np
import pytest

from streamcss import (
    ArgumentError,
    FollowUp,
    GreedySelection,
    Ledger,
    LimitError,
    ProtocolError,
    Retry,
    RowStream,
    TransientError,
    drive,
    select,
)
from streamcss_adapters import Session, replay
from streamcss_adapters.sessions.events import Measured
from streamcss_adapters.sessions.state import State
from support import Rig, answer, families

M, PRICES = families(0, (60, 12)), 1.0 + np.arange(12) % 4
FIRST = M[:20]


def make(seed=0, **options):
    return GreedySelection(FIRST.shape, 2, seed=seed, center=True, max_rounds=3, **options)


def paid(rig):
    return (rig.measured * PRICES).sum()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


async def test_a_ledgers_limit_is_for_one_script_and_a_sessions_for_all(path, tmp_path):
    by_ledger, by_session = (
        Rig(FIRST, max_cells=1, identity="a"),
        Rig(FIRST, max_cells=1, identity="a"),
    )
    for seed in range(2):
        async with Session(by_ledger, tmp_path / "other.db") as session:
            with pytest.raises(LimitError):
                await session.drive(make(budget=100), ledger=Ledger(limit=4))
        async with Session(by_session, path, max_spend=None if seed else 50) as session:
            if seed:
                with pytest.raises(LimitError, match="50 is spent of the session's limit of 50"):
                    await session.drive(make(seed, budget=100), ledger=Ledger(price=0.5))
                with pytest.raises(ProtocolError, match="plain oracle"):
                    await drive(make(seed, budget=100), session)
            else:
                await session.drive(make(seed, budget=100), ledger=Ledger(price=0.5))
            assert await session.spending() == (50, 0, 50, 0)
    assert (by_ledger.cells_sent, by_session.cells_sent) == (8, 100)


@pytest.mark.slow
@pytest.mark.parametrize("every", [2, 3, 5, 9, 40])
@pytest.mark.parametrize("seed", [0, 1])
async def test_failed_calls_count_and_a_priced_run_plans_again_with_what_is_left(path, every, seed):
    sent = []

    def fail(number, rows, cols):
        sent.append(PRICES[cols].sum())
        return TransientError("busy") if number % every == 0 else None

    rig = Retry(Rig(M, max_cells=4, fail=fail), backoff=0)
    async with Session(rig, path, max_spend=1000) as session:
        run = GreedySelection(M.shape, 2, prices=PRICES, max_spend=1000, seed=seed)
        result = await session.drive(run)
        assert 700 < (await session.spending()).total == sum(sent) <= 1000
    assert len(result.columns) == 2
    assert await replay(path) == result


async def test_a_run_without_prices_stops_at_the_limit(path):
    rig = Rig(FIRST, max_cells=4, fail=lambda number, *_: number % 2 and TransientError("busy"))
    async with Session(Retry(rig, backoff=0), path, max_spend=100) as session:
        with pytest.raises(LimitError, match="session's limit"):
            await session.drive(make(budget=100))
    assert rig.cells_sent <= 100


async def test_loops_in_two_sessions_on_one_file_share_the_limit(path):
    rig, begun = Rig(FIRST), [asyncio.Event(), asyncio.Event()]

    async def loop(session, seed):
        try:
            async for request in session.run(make(seed, prices=PRICES, max_spend=250)):
                begun[seed].set()
                await begun[1 - seed].wait()  # or it would plan with what this one has left
                request.fulfil(await rig.measure(request.rows, request.cols))
        finally:
            begun[seed].set()

    async with (
        Session.open(path, shape=FIRST.shape, max_spend=300) as one,
        Session.open(path) as other,
    ):
        ends = await asyncio.gather(loop(one, 0), loop(other, 1), return_exceptions=True)
        assert any(isinstance(end, LimitError) for end in ends)
        assert 0 < (await one.spending()).total == paid(rig) <= 300


async def test_a_stream_stops_at_the_limit_and_goes_on_under_a_higher_one(path):
    start = select(FIRST, 2, budget=0.5, prices=PRICES, center=True, seed=0)
    async with Session(rig := Rig(M), path, max_spend=50) as session:
        with pytest.raises(LimitError, match="raise the limit"):
            await session.drive(RowStream(start, 4, n_rows=10, seed=0))
        assert 50 - 4 * PRICES.max() < paid(rig) <= 50
        assert (await session.resume(max_spend=200)).shape == (30, 12)
        assert (await session.spending())[:3] == (paid(rig), 0, 200)


async def test_a_follow_up_keeps_to_its_money_and_replays(path):
    async with Session(rig := Rig(FIRST), path, max_spend=280) as session:
        first = await session.drive(make(prices=PRICES, max_spend=250))
        left = (await session.spending()).left
        result = await session.drive(FollowUp(first, 60, rounds=3, max_spend=left))
    assert 280 - PRICES.max() <= paid(rig) <= 280
    assert await replay(path) == result
    assert sum(map(len, answer(FollowUp(first, 60, rounds=3), FIRST))) == 60


async def test_the_same_extension_again_is_the_same_run(path):
    async with Session(rig := Rig(FIRST), path) as session:
        await session.drive(make(prices=PRICES, max_spend=250))
        results = [await session.resume(run, max_spend=330) for run in (1, 1, None)]
        assert len((await session.status()).runs) == 2
    assert results[0] == results[1] == results[2]
    assert 310 < paid(rig) <= 330


def test_a_faulty_limit(path):
    with pytest.raises(ArgumentError, match="max_spend must be at least 0"):
        Session(Rig(M), path, max_spend=-1)
    with pytest.raises(ArgumentError, match="max_spend needs prices"):
        FollowUp(select(FIRST, 2, budget=0.5, center=True, seed=0), 5, max_spend=3)


async def test_another_program_sees_every_update_of_a_bill(path):
    """Each takes the place of the one before, and is the journal's last event."""
    async with Session.open(path, shape=FIRST.shape) as one, Session.open(path) as other:
        request = await anext(loop := one.run(make(budget=100)))
        for count, part in enumerate(request.split(1)[:3], start=1):
            part.fulfil(FIRST[part.rows, part.cols])
            assert (await other.spending()).total == count
        await loop.aclose()


async def test_two_programs_that_buy_the_same_cells_at_once_keep_the_limit(path):
    async with Session.open(path, shape=FIRST.shape) as one:
        first = await anext(loop := one.run(make(budget=100)))
        async with Session(rig := Rig(FIRST), path, max_spend=len(first)) as other:
            with pytest.raises(LimitError, match="committed"):
                await other.drive(make(budget=100, exclude=[11]))
        await loop.aclose()
    assert rig.cells_sent == 0


async def test_money_is_never_counted_between_a_calls_cells_and_its_bill(path, monkeypatch):
    """A run that looked just then would take that call's money for unspent."""
    apply, seen, readers = State.apply, [], []

    def apply_and_look(state, event):
        apply(state, event)
        if isinstance(event, Measured) and len(event.cells) and not event.given:
            readers.append(Thread(target=lambda: seen.append(sum(state.spending()[:2]))))
            readers[-1].start()
            readers[-1].join(0.05)

    async with Session.open(path, shape=FIRST.shape) as one, Session.open(path) as other:
        request = await anext(loop := one.run(make(budget=100)))
        monkeypatch.setattr(State, "apply", apply_and_look)
        part = request.split(1)[0]
        part.fulfil(FIRST[part.rows, part.cols])
        await other.spending()
        for reader in readers:
            reader.join()
        await loop.aclose()
    assert seen == [len(request)] * 2


async def test_naming_a_source_does_not_undo_what_another_program_has_added(path):
    async with Session.open(path, shape=FIRST.shape) as one, Session.open(path) as other:
        await one.ask(make(budget=100))
        await one.add(40, shape=(22, 12))
        await other.remember("{}")
    async with Session.open(path) as session:
        assert session.shape == (22, 12)
