"""Grown, priced and streamed runs of revisions whose code is gone still replay and resume."""

import asyncio
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fixtures import make_greedy_2 as made
from fixtures.make_greedy_2 import CHANGE, FIRST, MATRIX, PRICES, ROWS, SMALL, Instrument
from streamcss import GreedySelection, InstrumentError, RowStream, select
from streamcss_adapters import ReplayError, Session, read_runs, replay
from support import Rig, edit_log, panel, r_squared, sql

pytestmark = pytest.mark.filterwarnings("ignore:.*(revision|grown by these already)")

# For each file: its matrix, the script that made it, and the most cells that it may come to hold.
CASES = {
    "grown": (MATRIX, made.grown, 716),
    "growing": (MATRIX, made.grown, 716),
    "priced": (SMALL, made.priced, 491),
    "spending": (SMALL, made.priced, 1200),
    "stream": (ROWS, made.stream, 479 + 250),
    "endless": (ROWS, made.endless, 2200),
    "worklist": (SMALL, None, 480),
}
# What the release's replay gave: the columns, the shape and the cells measured. The log does not
# tell the order of an endless stream's columns.
LOGGED = {
    "grown": ([5, 31, 2, 10], (36, 48), 716),
    "priced": ([5, 31, 22, 15], (30, 40), 491),
    "stream": ([7, 9, 5], (65, 20), 250),
    "endless": ([9, 15, 18], (200, 20), 1600),
}
FINISHED = ["grown", "priced", "stream"]


@pytest.fixture
def copy(tmp_path):
    folder = Path(__file__).parents[2] / "fixtures"
    return lambda name: shutil.copy(folder / f"greedy-2-{name}.db", tmp_path)


async def stored(path):
    async with Session.open(path) as session:
        return session.measured


def price(cells):
    return np.take(PRICES, cells.cols).sum()


async def check_the_end(name, path):
    """Returns the result."""
    cells, runs, result = await stored(path), await read_runs(path), await replay(path)
    assert runs[-1].result["columns"] == result.columns
    assert len(set(result.columns)) == runs[0].n_columns
    assert result.cells_measured + 479 * (name == "stream") == len(cells) <= CASES[name][2]
    if name in FINISHED:
        assert (result.columns, result.shape, result.cells_measured) == LOGGED[name]
        assert "diverged" not in [run.origin for run in runs]
    else:
        assert [run.origin for run in runs].index("diverged") == len(runs) - 1
        assert runs[-1].parent == runs[-2].id
    if name in ("growing", "spending", "worklist"):
        assert not result.gaps.any()
    if name == "growing":
        assert runs[-1].options["grown_from"] == [[30, 40], LOGGED["grown"][0]]
        assert result.shape == MATRIX.shape
        assert set(cells.cols) == set(range(48))
    if name == "spending":
        assert price(cells) <= 1300
        assert result.panel_price <= 9
        assert runs[-1].options["targets"] == runs[0].options["targets"]
    if name == "endless":
        assert np.bincount(cells.rows)[FIRST:].tolist() == [10] * 220
        assert result.panel_price <= 6
        assert 19 not in result.columns
    if name == "worklist":
        complete = 1 + bool(runs[1].carried == 160 + 132)
        assert complete + runs[1].n_rounds <= 4
    return result


@pytest.mark.parametrize("name", LOGGED)
async def test_replay_returns_the_logged_selection_and_says_so(copy, name):
    with pytest.warns(UserWarning, match="revision (2 of greedy|1 of row-stream).*not derived"):
        result = await replay(copy(name))
    assert (result.columns, result.shape, result.cells_measured) == LOGGED[name]
    rows = CASES[name][0][result.shape[0] - 25 : result.shape[0]]
    assert r_squared(rows, result.predict(panel(rows, result)).values, rows) > 0.6


@pytest.mark.parametrize(("name", "expected"), [("priced", 7), ("endless", 3)])
async def test_a_logged_selection_keeps_its_prices(copy, name, expected):
    assert (await replay(copy(name))).panel_price == expected


@pytest.mark.parametrize("name", ["growing", "spending", "worklist"])
async def test_an_unfinished_run_has_no_result_to_replay(copy, name):
    with pytest.raises(ReplayError, match="has not finished"):
        await replay(copy(name))


@pytest.mark.parametrize("name", ["grown", "growing", "stream"])
async def test_the_first_run_replays_in_its_own_shape(copy, name):
    result = await replay(copy(name), run=1)
    assert result.shape == ((FIRST, 20) if name == "stream" else SMALL.shape)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("again", [True, False])
async def test_the_script_or_resume_goes_on(copy, name, again):
    (matrix, script, _), before = CASES[name], await stored(path := copy(name))
    instrument = Instrument(matrix)
    if name == "worklist":
        instrument = Rig(matrix)  # the file has no identity, so its oracle must have none
    times = instrument.measured if name == "worklist" else instrument.times
    times[before.rows, before.cols] = 1
    for _ in range(2):
        async with Session(instrument, path) as session:
            result = await (script(session) if again and script else session.resume())
        assert result == await check_the_end(name, path)
        assert times.max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "worklist"])
def test_the_resume_command(copy, cli, tmp_path, name):
    np.save(source := tmp_path / "matrix.npy", CASES[name][0])
    done = cli("resume", path := copy(name), "--source", source, "--json")
    assert done.code == 0, done.err
    assert json.loads(done.out)["columns"] == asyncio.run(check_the_end(name, path)).columns
    assert json.loads(cli("resume", path, "--json").out)["columns"]


def ask(cli, path):
    done = cli("ask", path)
    assert done.code == 0, done.err
    return [tuple(map(int, line.split(",")[:2])) for line in done.out.splitlines()[1:]]


def tell(cli, path, matrix, cells, *flags):
    sheet = Path(path).with_suffix(".csv")
    sheet.write_text("row,column,value\n" + "".join(f"{i},{j},{matrix[i, j]}\n" for i, j in cells))
    done = cli("tell", path, sheet, *flags)
    assert done.code == 0, done.err
    return done


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "endless"])
def test_ask_and_tell(copy, cli, name):
    path, sizes = copy(name), []
    while cells := ask(cli, path):
        assert tell(cli, path, CASES[name][0], cells).out == f"{len(cells)} new values.\n"
        sizes.append(len(cells))
    open_cells = {"growing": [29], "spending": [8], "worklist": [123]}
    assert sizes[:1] == open_cells.get(name, [])
    asyncio.run(check_the_end(name, path))


def test_tell_says_where_the_run_stands(copy, cli):
    path = copy("worklist")
    assert "streamcss ask" in cli("resume", path).err
    assert "Round 2 still lacks 120 cells" in tell(cli, path, SMALL, ask(cli, path)[:3]).err
    assert "Finished" in tell(cli, copy("priced"), SMALL, [(0, 5)]).err


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_commands_that_read(copy, cli, tmp_path, name):
    path, matrix = copy(name), CASES[name][0]
    np.save(
        rows := tmp_path / "rows.npy", np.where(np.arange(matrix.shape[1]) % 2, matrix[-2:], np.nan)
    )
    for words in (["show", path], ["report", path], ["export", path, tmp_path / "cells.csv"]):
        assert (done := cli(*words)).code == 0, done.err
    for words in (
        ["export", path, tmp_path / "table.csv", "--what", "table"],
        ["predict", path, rows],
        ["replay", path],
    ):
        done = cli(*words)
        assert done.code == (words[0] == "replay" and name not in LOGGED), done.err
        assert name in LOGGED or "has not finished" in done.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grown", "growing"])
async def test_a_grown_run_can_be_extended_and_grown_again(copy, name):
    larger = np.c_[MATRIX, MATRIX[:, :3] - MATRIX[:, 3:6]]
    async with Session(Instrument(MATRIX), path := copy(name)) as session:
        first = await session.resume()
        wider = await session.resume(n_columns=5, budget=900)
    assert wider.columns[:4] == first.columns
    assert wider.cells_measured == len(await stored(path)) <= 900
    async with Session(instrument := Instrument(larger), path) as session:
        await session.add(cells=60)
        result = await session.resume()
    assert (result.shape, len(result.columns)) == (larger.shape, 5)
    assert result.cells_measured - wider.cells_measured == instrument.times.sum() <= 60
    assert await replay(path) == result


@pytest.mark.slow
@pytest.mark.parametrize("name", ["priced", "spending"])
async def test_a_priced_run_can_be_extended_and_grown(copy, name):
    async with Session(Instrument(SMALL), path := copy(name)) as session:
        first = await session.resume()
        spent = (await session.spending()).total  # which counts the calls that failed
        assert await session.resume(max_spend=spent) == first
        await session.resume(max_spend=1800)
        assert 1300 < price(session.measured) <= 1800
    runs = await read_runs(path)
    assert runs[-1].options["max_spend"] == 1800 - spent
    async with Session(instrument := Instrument(MATRIX), path) as session:
        await session.add(cells=200, prices=PRICES + [2.0] * 8, max_spend=3000)
        result = await session.resume()
    assert (result.shape, result.panel_price <= 9) == (MATRIX.shape, True)
    assert 0 < instrument.times.sum() <= 200
    assert await replay(path) == result


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
async def test_an_endless_stream_goes_on_where_it_was(copy, seed):
    """With another seed, its start comes out otherwise, as it does with another revision."""
    path, stream, asked = copy("endless"), made.endless_stream(seed), []
    async with Session.open(path) as session:
        for stop in (205, 230):
            async for request in session.run(stream):
                request.fulfil(ROWS[request.rows, request.cols])
                asked.append((row := int(request.rows[0]), len(request)))
                assert stream.latest.row_labels == [row]
                assert stream.latest.measured[0, stream.result.columns].all()
                assert (
                    np.abs(stream.latest.values - ROWS[row]).mean() < np.abs(ROWS[CHANGE:]).mean()
                )
                if row == stop:
                    break
    assert asked == [(200, 2), *((row, 10) for row in range(201, 231))]
    assert (await read_runs(path))[1].options["columns"] == [9, 15, 18]
    assert stream.result.measured.rows.min() == CHANGE
    assert stream.r2 > 0.6
    assert await replay(path) == stream.result


def test_an_endless_stream_goes_on_by_hand(copy, cli):
    path = copy("endless")
    for row, count in ((200, 2), (201, 10), (202, 10)):
        cells = ask(cli, path)
        assert [i for i, _ in cells] == [row] * count
        assert row == 200 or {j for _, j in cells} >= set(LOGGED["endless"][0])
        tell(cli, path, ROWS, cells)


async def test_another_stream_is_not_taken_for_the_logged_one(copy):
    async with Session(Instrument(ROWS), path := copy("stream")) as session:
        start = await session.drive(made.first_rows_run())
        await session.drive(RowStream(start, cells_per_row=10, n_rows=25, seed=1))
        await session.drive(RowStream(start, cells_per_row=9, n_rows=25, seed=0))
    assert [run.origin for run in await read_runs(path)] == ["new"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("name", FINISHED)
def test_a_correction_is_worked_in_without_a_new_cell(copy, cli, name):
    path, (columns, shape, _) = copy(name), LOGGED[name]
    tell(cli, path, CASES[name][0] + 0.01, [(shape[0] - 1, columns[0])], "--correct")
    assert ask(cli, path) == []
    result = asyncio.run(replay(path))
    assert result.shape == shape
    cell = result.complete().values[-1, columns[0]]
    assert cell == CASES[name][0][shape[0] - 1, columns[0]] + 0.01


async def interrupted(path, script, matrix, cells):
    """Leaves a run that this revision takes for an earlier one's."""
    with pytest.raises(InstrumentError):
        async with Session(instrument := Instrument(matrix, cells), path) as session:
            await script(session)
    edit_log(path, "run", "versions.method", "0")
    instrument.cells = 10**6
    return instrument


CELLS_IF_UNBROKEN = {}


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.8, 0.9, 0.99])
@pytest.mark.parametrize("name", ["priced", "grown", "rounds"])
async def test_the_limits_hold_wherever_a_run_was_interrupted(copy, tmp_path, name, share):
    async def script(session):
        if name == "rounds":
            return await session.drive(
                GreedySelection((30, 40), 4, budget=0.4, max_rounds=3, seed=0)
            )
        return await CASES[name][1](session)

    matrix, path, whole = MATRIX if name == "grown" else SMALL, tmp_path / "a.db", tmp_path / "b.db"
    if name == "grown":
        sql(first := copy(name), "DELETE FROM blocks WHERE run = 2")
        sql(first, "DELETE FROM requests WHERE run = 2")
        sql(first, "DELETE FROM runs WHERE id = 2")
        shutil.copy(shutil.copy(first, path), whole)
    if name not in CELLS_IF_UNBROKEN:
        async with Session(unbroken := Instrument(matrix), whole) as session:
            await script(session)
        CELLS_IF_UNBROKEN[name] = unbroken.times.sum()
    instrument = await interrupted(path, script, matrix, int(share * CELLS_IF_UNBROKEN[name]))
    async with Session(instrument, path) as session:
        result = await script(session)
    assert instrument.times.max() == 1
    assert (len(result.columns), result.gaps.any()) == (4, False)
    if name == "priced":
        assert (instrument.times * PRICES).sum() <= 1300
        assert result.panel_price <= 9
    else:
        assert instrument.times.sum() <= (240 if name == "grown" else 480)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [0, 5, 17, 21, 76, 84])
@pytest.mark.parametrize("n_rows", [10, None])
async def test_a_stream_skips_no_row_and_keeps_its_limit(tmp_path, cells, n_rows):
    start, path = select(ROWS[:FIRST], 3, budget=0.6, seed=0), tmp_path / "a.db"

    async def script(session):
        return await session.drive(RowStream(start, cells_per_row=8.5, n_rows=n_rows, seed=0))

    instrument = await interrupted(path, script, ROWS[: FIRST + 10], cells)
    async with Session(instrument, path) as session:
        result = await script(session)
    counts = instrument.times[FIRST:].sum(axis=1)
    assert (instrument.times.max(), counts.min()) == (1, 8)
    assert (counts.cumsum() <= 8.5 * np.arange(1, 11)).all()
    assert (result.shape, result.cells_measured) == ((FIRST + 10, 20), counts.sum())
    assert await replay(path) == result
