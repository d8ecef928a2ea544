"""A logged stream goes on from its checkpoint, and its past rows stay on the disk."""

import asyncio
import shutil

import numpy as np
import pytest

from streamcss import Cells, RowStream, select
from streamcss_adapters import Session, StorageError, replay, synthetic
from streamcss_adapters.sessions import attempt
from support import Rig, count_events, edit_log, sql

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


@pytest.mark.slow
async def test_resumed_anywhere_it_is_the_unbroken_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(attempt, "CHECKPOINT_ROWS", 10)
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
    assert [count_events(path, name) for name in ("column_retired", "changed")] == [1, 1]


async def status(path):
    async with Session.open(path, read_only=True) as session:
        return await session.status()


@pytest.mark.slow
async def test_the_past_rows_are_read_only_when_they_are_needed(path):
    expected, total = await replay(path), sql(path, "SELECT count(*) FROM cells")[0][0]
    async with Session.open(path) as session:
        cells = session.measured
        np.testing.assert_array_equal(cells.values, M[cells.rows, cells.cols])
        assert len(cells) == total

    sql(path, "UPDATE blocks SET checksum = 0 WHERE id = 30")
    sql(path, "UPDATE events SET data = '' WHERE row = 110")
    assert await rounds_to_resume(path) == 1
    now = await status(path)
    assert (now.result.columns, now.runs[0]["cells_measured"]) == (expected.columns, total)
    np.testing.assert_array_equal(
        now.result.measured_columns(), expected.measured_columns()[now.rows]
    )
    with pytest.raises(StorageError, match="damaged"):
        await replay(path)


async def test_another_run_does_not_buy_the_past_rows_again(path):
    async with Session(rig := Rig(M[:FIRST]), path) as session:
        same = RowStream(START, 7.5, 50, 0, START.panel_price + 8)
        assert (await session.drive(same)).shape == (FIRST + 50, 16)
    assert rig.calls == 0


async def test_an_open_session_lets_go_of_the_past_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(attempt, "CHECKPOINT_ROWS", 10)
    monkeypatch.setattr(attempt, "ROWS_KEPT", 10)
    async with Session(rig := Rig(M[:160]), tmp_path / "run.db") as session:
        await session.drive(new_stream())
        assert len(session.state.cells) < 150 < len(session.measured) == rig.cells_sent


async def test_a_damaged_checkpoint_costs_only_time(path):
    expected = await replay(path)
    sql(path, "UPDATE records SET contents = substr(contents, 1, 500)")
    assert (await go_on(path, 185))[0].result == expected


@pytest.mark.slow
async def test_a_correction_sets_the_checkpoint_aside(path):
    before = (await replay(path)).measured
    old = before.where(np.flatnonzero(before.rows == 177)[:1])
    async with Session.open(path) as session:
        await session.tell(Cells(old.rows, old.cols, old.values * 1.0001), correct=True)
    for _ in range(2):
        assert old.values[0] * 1.0001 in (await status(path)).result.measured.values
        await go_on(path, 205)


async def test_a_successor_does_not_inherit_faulty_readings(path):
    edit_log(path, "run", "versions", {})
    now = await status(path)
    cells = now.result.measured
    assert now.rows[cells.rows[cells.cols == BAD]].max() <= 90 < now.rows.max()


@pytest.mark.slow
def test_the_commands_name_a_retired_column(tmp_path, cli):
    asyncio.run(go_on(tmp_path / "s.db", 140))
    for words in (["show"], ["export", tmp_path / "t.csv", "--what", "table"]):
        said = cli(words[0], tmp_path / "s.db", *words[1:]).err
        assert f"column {BAD} has looked faulty since row" in said
