"""A logged stream goes on from its checkpoint, and its past rows stay on the disk."""

import asyncio
import shutil

import numpy as np
import pytest

from streamcss import RowStream, select
from streamcss_adapters import Session, StorageError, replay, synthetic
from streamcss_adapters.sessions import logged_run
from streamcss_adapters.sessions.export import current_selection, stored_selection
from streamcss_adapters.sessions.history import read_history
from streamcss_adapters.storage import store
from streamcss_adapters.storage.events import load_whole_log
from streamcss_adapters.storage.store import Store
from support import Rig, sql

M, FIRST = np.exp(synthetic.low_rank((260, 16), rank=2, noise=0.1, seed=0) / 2), 80
PRICES, TARGETS = 1.0 + np.arange(16) % 4, [1.0, 2.0] * 8
START = select(M[:FIRST], 3, budget=0.6, seed=0, log=True, prices=PRICES, targets=TARGETS)
BAD = START.columns[0]
M[90:, BAD], M[170:] = 7.0, M[170:, ::-1] * 9
M[170:, BAD] = 7.0


def new_stream():
    return RowStream(START, 7.5, seed=0, price_per_row=START.panel_price + 8)


def seen(stream, request):
    latest = stream.latest
    arrays = request.cols, latest.values, latest.low, latest.high, latest.unusual
    return [each.tolist() for each in arrays], stream.r2, stream.retired, stream.changed_at


async def go_on(path, until, events=None):
    """What the stream showed in each new row."""
    stream, rows = new_stream(), {}
    async with Session.open(path, shape=(FIRST, 16)) as session:
        async for request in session.run(stream, on_event=events and events.append):
            if request.rows[0] == until:
                break
            request.fulfil(M[request.rows, request.cols])
            rows[request.rows[0]] = seen(stream, request)
    return stream, rows


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A session that has stopped 5 rows after its checkpoint."""
    asyncio.run(go_on(path := tmp_path_factory.mktemp("stream") / "run.db", 185))
    return path


@pytest.fixture
def path(made, tmp_path):
    return shutil.copy(made, tmp_path / "run.db")


async def rounds_to_resume(path):
    await go_on(path, 185, events := [{"event": ""}])
    return sum(each["event"] == "request" for each in events)


async def test_resumed_anywhere_it_is_the_unbroken_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(logged_run, "CHECKPOINT_ROWS", 10)
    unbroken, expected, rows, path = new_stream(), {}, {}, tmp_path / "run.db"
    for number in range(FIRST, 230):
        (request := unbroken.next_request()).fulfil(M[request.rows, request.cols])
        expected[number] = seen(unbroken, request)
    for until in (100, 113, 135, 172, 180, 191, 230):  # in a fault, in a change, and after each
        stream, new = await go_on(path, until)
        rows |= new
        np.testing.assert_array_equal(stream.latest.values, expected[until - 1][0][1])
    np.testing.assert_equal(rows, expected)
    assert (rows[150][2], 170 <= stream.changed_at < 191) == ([BAD], True)
    assert stream.result == unbroken.result == await replay(path)
    async with Store(path) as store:
        events = [each["event"] for each in await store.read(load_whole_log)]
    assert [events.count(name) for name in ("column_retired", "changed", "checkpoint")] == [1, 1, 0]
    assert sql(path, "SELECT count(*) FROM events WHERE event = 'checkpoint'") == [(1,)]


async def test_the_past_rows_are_read_only_when_they_are_needed(path):
    expected, total = await replay(path), sql(path, "SELECT count(*) FROM cells")[0][0]
    async with Session.open(path) as session:
        assert len(session.store.index.at_hand) < 50 < len(session.store.index) == total
        cells = session.measured
        np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])
        assert len(cells) == total

    sql(path, "UPDATE blocks SET checksum = 0 WHERE id = 30")
    sql(path, "UPDATE requests SET keys = x'00' WHERE number = 30")
    assert await rounds_to_resume(path) == 6
    history = await read_history(path, None)
    assert (stored_selection(history), history.answered()) == (expected, total)
    result, rows = current_selection(history)
    np.testing.assert_array_equal(result.measured_columns(), expected.measured_columns()[rows])
    with pytest.raises(StorageError, match="damaged"):
        await replay(path)


async def test_another_run_does_not_buy_the_past_rows_again(path):
    async with Session(rig := Rig(M[:FIRST]), path) as session:
        same = RowStream(START, 7.5, 50, 0, START.panel_price + 8)
        assert (await session.drive(same)).shape == (FIRST + 50, 16)
    assert rig.calls == 0


async def test_an_open_session_lets_go_of_the_past_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(logged_run, "CHECKPOINT_ROWS", 10)
    monkeypatch.setattr(store, "_TIDY_EVERY", 50)
    async with Session(rig := Rig(M[:160]), tmp_path / "run.db") as session:
        await session.drive(new_stream())
        assert len(session.store.index.at_hand) < 150 < len(session.measured) == rig.cells_sent


@pytest.mark.parametrize("record", ["checkpoint", "shelf"])
async def test_a_damaged_record_is_named_and_costs_only_time(path, record):
    sql(
        path,
        "UPDATE events SET data = replace(data, '\"cells\": ', '\"cells\": 1') WHERE event = ?",
        record,
    )
    with pytest.warns(UserWarning, match=f"a {record} is damaged"):
        assert await rounds_to_resume(path) == (106 if record == "checkpoint" else 6)
    assert await rounds_to_resume(path) == 6


async def test_a_correction_sets_the_checkpoint_aside(path):
    before = stored_selection(await read_history(path, None)).measured
    at = np.flatnonzero(before.rows == 150)[:1]
    keys, values = before.cols[at] * 2**31 + 150, before.values[at] * 1.0001
    async with store.Store(path, write=True) as opened:
        await opened.change(lambda: opened.enter(keys, values, None, np.array([True])))
    for _ in range(2):  # without a checkpoint, and with the new one
        after = stored_selection(await read_history(path, None)).measured
        assert after.values[at] == values
        await go_on(path, 185)
    assert await rounds_to_resume(path) == 6


async def test_a_successor_does_not_inherit_faulty_readings(path):
    sql(path, "UPDATE runs SET versions = '{}'")
    cells = stored_selection(await read_history(path, None)).measured
    assert cells.rows[cells.cols == BAD].max() <= 90 < cells.rows.max()


def test_the_commands_name_a_retired_column(tmp_path, cli):
    asyncio.run(go_on(tmp_path / "s.db", 140))
    for words in (["show"], ["export", tmp_path / "t.csv", "--what", "table"]):
        said = cli(words[0], tmp_path / "s.db", *words[1:]).err
        assert f"column {BAD} has looked faulty since row" in said
