import asyncio
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import ArgumentError, BudgetError
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import Session, SimulatedMatrix, StorageError, read_runs, replay
from support import METHODS, Rig, families, sql

M = families(0, (44, 36))
FRAME = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)


def rig(n_rows, n_cols, **more):
    labels = {"row_labels": FRAME.index[:n_rows], "col_labels": FRAME.columns[:n_cols]}
    return Rig(M[:n_rows, :n_cols], **labels | more)


async def first_run(oracle, path, method="greedy"):
    async with Session(oracle, path) as session:
        return await session.drive(make_algorithm(method, oracle.shape, 3, budget=0.4, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
async def test_an_oracle_whose_labels_extend_the_files(tmp_path, method):
    first = await first_run(old := rig(40, 30), path := tmp_path / "run.db", method)
    async with Session(new := rig(44, 36), path) as session:
        await session.add(0.4)
        result = await session.resume()
        assert (result.shape, result.labels) == (M.shape, first.labels)
        assert result.cells_measured == old.measured.sum() + new.measured.sum()
        assert 0 < new.measured.sum() <= 0.4 * (M.size - 1200)
        wider = await session.resume(n_columns=4, budget=0.6)
    assert not (old.measured * new.measured[:40, :30]).any()
    assert [await replay(path, run) for run in (1, 2, 3)] == [first, result, wider]
    rows, cols, values = np.array(sql(path, "SELECT row, col, value FROM cells")).T
    np.testing.assert_array_equal(values, M[rows.astype(int), cols.astype(int)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (rig(40, 30), rig(40, 36, col_labels=FRAME.columns[::-1])),
        (rig(40, 30, identity="a"), rig(40, 36, identity="b")),
        (rig(40, 30), rig(44, 20)),
        (Rig(M[:40]), Rig(M)),
        (SimulatedMatrix(FRAME[:40]), SimulatedMatrix(FRAME + 1e-9)),
    ],
)
async def test_what_only_looks_like_growth_is_refused(tmp_path, old, new):
    await first_run(old, tmp_path / "run.db")
    with pytest.raises(StorageError, match="another matrix"):
        await Session(new, tmp_path / "run.db").__aenter__()


async def test_an_oracle_without_labels_grows_under_the_same_identity(tmp_path):
    first = await first_run(Rig(M[:40, :30], identity="plate 1"), path := tmp_path / "run.db")
    with pytest.raises(StorageError, match="another matrix"):
        await Session(Rig(M, identity="plate 2"), path).__aenter__()
    async with Session(new := Rig(M, identity="plate 1"), path) as session:
        await session.add(100)
        assert (await session.resume()).shape == M.shape
    assert 0 < new.measured.sum() <= 100
    assert await replay(path, 1) == first


async def test_mistakes_leave_the_file_as_it_was(tmp_path):
    await first_run(rig(40, 30), path := tmp_path / "run.db")
    async with Session.open(path) as session:
        for keywords, kind, message in [
            ({"cells": 99}, ArgumentError, "nothing is added"),
            ({"cells": 99, "col_labels": ["x", "c3"]}, ArgumentError, "'c3' twice"),
            ({"cells": 99, "shape": (40, 31)}, ArgumentError, "30 have labels"),
            ({"cells": 5, "row_labels": ["x", "y"]}, BudgetError, "at least 6 cells"),
        ]:
            with pytest.raises(kind, match=message):
                await session.add(**keywords)
        assert (session.shape, len(await read_runs(path))) == ((40, 30), 1)
        await session.add(6, row_labels=["x", "y"])
        assert session.row_labels[-3:] == ["r39", "x", "y"]
        with pytest.raises(BudgetError, match="at least 3 cells, not 2"):
            await session.add(2, row_labels=["z"])
        assert (session.shape, len(await read_runs(path))) == ((42, 30), 2)


@pytest.mark.slow
def test_from_the_shell_with_a_file_and_by_hand(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.iloc[:40, :30].to_csv("m.csv")
    Path("compounds").write_text("\n".join(FRAME.columns[30:]))
    Path("targets").write_text("\n".join(FRAME.index[40:]))
    cli("select", "m.csv", "--columns", 3, "--budget", 0.4, "--session", "s.db")
    assert "now 40 x 36" in cli("add", "s.db", "--column-names", "compounds", "--cells", 99).err
    assert "its shape is (40, 36), not (40, 30)" in cli("resume", "s.db").err
    FRAME.iloc[:40].to_csv("m.csv")
    assert json.loads(cli("resume", "s.db", "--json").out)["ledger"]["sent"] == 99

    cli("add", "s.db", "--row-names", "targets", "--cells", "50%")
    said = []
    while not said or "Next: streamcss ask" in said[-1]:
        cli("ask", "s.db", "-o", "round.csv")
        sheet = pd.read_csv("round.csv")
        sheet["value"] = [FRAME.loc[cell] for cell in zip(sheet.row, sheet.column, strict=True)]
        for lines in (sheet[:1], sheet):
            lines.to_csv("round.csv", index=False)
            said.append(cli("tell", "s.db", "round.csv").err)
    assert "Round 1 still lacks" in said[0]
    assert "Nothing that was asked for is open. Round 2 has" in said[1]
    assert "Finished. Chosen: " in said[-1]
    assert asyncio.run(read_runs("s.db"))[-1].result["shape"] == [44, 36]


async def test_a_file_of_version_1_grows_and_keeps_every_cell(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "fixtures" / "session-v1.db", tmp_path)
    before = sql(path, "SELECT * FROM cells")
    matrix = np.sin(np.outer(np.arange(1, 26), np.arange(1, 31)) / 7).round(6)
    async with Session.open(path) as session:
        for shape in (None, (25, 30)):
            if shape:
                await session.add(60, shape=shape)
            async for request in session.run():
                request.fulfil(matrix[request.rows, request.cols])
    assert sql(path, "PRAGMA user_version") == [(3,)]
    assert sql(path, "SELECT * FROM cells")[: len(before)] == before
    assert (await replay(path, 3)).shape == (20, 30)
    np.testing.assert_array_equal((result := await replay(path)).C, matrix[:, result.columns])


@pytest.mark.filterwarnings("ignore:the matrix has grown by these already")
async def test_a_script_that_grows_its_matrix_can_be_run_again(tmp_path):
    instrument, results = Rig(M), []
    for _twice in range(2):
        async with Session.open(tmp_path / "run.db", shape=(40, 30), identity="a") as session:
            for algorithm in (make_algorithm("greedy", (40, 30), 3, budget=0.4), None):
                async for request in session.run(algorithm):
                    request.fulfil(await instrument.measure(request.rows, request.cols))
                results.append(session.result)
                await session.add(100, shape=M.shape)
    assert (results[:2], instrument.measured.max()) == (results[2:], 1)


async def test_extensions_in_money_keep_to_their_total(tmp_path):
    prices, lost = np.geomspace(0.1, 100, 36), np.random.default_rng(0).random(M.shape) < 0.5
    whole, instrument = (prices * ~lost).sum(), Rig(M)
    first = make_algorithm(
        "greedy", M.shape, 3, budget=0.2, prices=prices, unavailable=lost, seed=0
    )
    async with Session(instrument, tmp_path / "run.db") as session:
        await session.drive(first)
        for share in (0.2, 0.3, 0.3):
            await session.resume(1, budget=share)
            assert 0.9 * share < (instrument.measured * prices).sum() / whole <= share


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "more"),
    [
        ({"budget": 300, "max_spend": 9000}, {"budget": 500, "max_spend": 9000}),
        ({"budget": 300}, {"max_spend": 12000}),
    ],
)
async def test_an_extension_of_either_limit_buys_more(tmp_path, limits, more):
    first = make_algorithm(
        "greedy", M.shape, 3, prices=np.geomspace(0.1, 100, 36), seed=0, **limits
    )
    async with Session(Rig(M), tmp_path / "run.db") as session:
        before = await session.drive(first)
        assert (await session.resume(**more)).cells_measured > before.cells_measured + 50
