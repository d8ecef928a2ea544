"""Runs of the default method's first revision, whose code is gone, still replay and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fixtures.make_greedy_1 import MATRIX
from streamcss import GreedySelection
from streamcss_adapters import ReplayError, Session, read_runs, replay
from support import Rig, count_events, sql

LOGGED = [5, 35, 14, 25]


@pytest.fixture
def copy(tmp_path):
    folder = Path(__file__).parents[2] / "fixtures"
    return lambda name: shutil.copy(folder / f"greedy-1-{name}.db", tmp_path)


async def test_replay_returns_the_logged_selection_and_says_so(copy):
    with pytest.warns(UserWarning, match="revision 1 of greedy.*not derived again"):
        result = await replay(copy("finished"))
    assert (result.columns, result.cells_measured) == (LOGGED, 437)
    assert result.estimated_error.value == 0.35003804537665334
    errors = [
        np.linalg.norm(guess - MATRIX) for guess in (result.complete().values, MATRIX.mean(0))
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("UPDATE runs SET budget = 400", "passes its budget"),
        ("DELETE FROM blocks WHERE id = 7", "request 1 of run 1 has no answer"),
        ("DELETE FROM requests WHERE number = 8", "counts other cells"),
        ("UPDATE runs SET result = json_set(result, '$.columns[0]', 1)", "names column 1"),
    ],
)
async def test_replay_checks_the_log(copy, damage, words):
    sql(path := copy("finished"), damage)
    with pytest.raises(ReplayError, match=words):
        await replay(path)


def test_the_commands(copy, cli, tmp_path):
    done = cli("replay", path := copy("finished"), "--json")
    assert (done.code, json.loads(done.out)["derived"]) == (0, False)
    assert "not derived again" in done.err
    assert "Confirmed" not in done.err
    assert cli("show", path, "--plot", tmp_path / "a.png").code == 0
    assert cli("export", path, tmp_path / "a.csv", "--what", "table").code == 0


async def test_a_finished_run_stays_finished_and_can_be_extended(copy):
    rig, path = Rig(MATRIX, identity="fixture"), copy("finished")
    async with Session(rig, path) as session:
        algorithm = GreedySelection(MATRIX.shape, 4, budget=0.4, seed=0)
        assert (await session.drive(algorithm)).columns == algorithm.result.columns == LOGGED
        assert (await session.resume()).columns == LOGGED
        assert (rig.calls, len(await read_runs(path))) == (0, 1)
        wider = await session.resume(n_columns=6, budget=0.6)
    assert wider.columns[:4] == LOGGED
    assert await replay(path) == wider


@pytest.mark.slow
@pytest.mark.parametrize("name", ["probing", "choosing"])
async def test_an_unfinished_run_goes_on_within_its_first_budget(copy, name):
    rig, path = Rig(MATRIX, identity="fixture"), copy(name)
    with pytest.raises(ReplayError, match="has not finished"):
        await replay(path)
    async with Session(rig, path) as session:
        before = session.measured
        with pytest.warns(UserWarning, match="another revision.*same budget"):
            result = await session.drive(GreedySelection(MATRIX.shape, 4, budget=0.4, seed=0))
    assert not rig.measured[before.rows, before.cols].any()
    assert len(before) + rig.measured.sum() == result.cells_measured <= 480
    assert (len(result.columns), result.gaps.any()) == (4, False)
    assert await replay(path) == result


@pytest.mark.slow
def test_a_worklist_that_is_out_still_stands(copy, cli, tmp_path):
    path, sheet, sizes = copy("worklist"), tmp_path / "round.csv", []
    while lines := cli("ask", path).out.splitlines()[1:]:
        cells = [tuple(map(int, line.split(",")[:2])) for line in lines]
        sheet.write_text("".join(f"{i},{j},{MATRIX[i, j]}\n" for i, j in cells))
        assert "not asked for" not in cli("tell", path, sheet).out
        sizes.append((len(cells), count_events(path, "run")))
    assert sizes[0] == (14, 1)
    result = json.loads(cli("show", path, "--json").out)["runs"][-1]["result"]
    assert len(result["columns"]) == 4
    assert result["cells_measured"] == 287 + sum(size for size, _ in sizes) <= 480
