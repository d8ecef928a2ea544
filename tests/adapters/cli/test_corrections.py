"""A mistyped value, once corrected, has no more say in the result."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

from streamcss import select
from streamcss_adapters import synthetic
from support import sql

M = synthetic.low_rank((30, 40), 3, noise=0.2)
M[:, 7] = np.random.default_rng(1).normal(size=30) / 1e4  # of no use, but for a typo
TYPO = 12 * M.max()
AS_IT_COMES = "--confirmed", "--no-scale"  # or the run would see to the typo by itself


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tell(cli, cells, matrix, *flags):
    lines = "".join(f"{i},{j},{float(matrix[i, j])!r}\n" for i, j in cells)
    Path("round.csv").write_text(f"row,column,value\n{lines}")
    assert cli("tell", "s.db", "round.csv", *flags).code == 0


def ask(cli, *flags):
    done = cli("ask", "s.db", *flags)
    assert done.code == 0, done.err
    return [(int(i), int(j)) for i, j, _ in list(csv.reader(io.StringIO(done.out)))[1:]]


def measure(cli, matrix, rounds=99):
    done = 0
    while done < rounds and (cells := ask(cli)):
        tell(cli, cells, matrix)
        done += 1
    return done


def latest(cli):
    return json.loads(cli("show", "s.db", "--json").out)["runs"][-1]


def start(cli, *flags):
    cli("init", "s.db", "--shape", *M.shape, "--columns", 3, "--budget", 0.5, *AS_IT_COMES, *flags)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("max_rounds", [3, 9])
@pytest.mark.parametrize("rounds_before", [2, 99])
def test_a_column_that_a_typo_brought_in_is_dropped(cli, seed, max_rounds, rounds_before):
    start(cli, "--seed", seed, "--max-rounds", max_rounds)
    typo, cells = M.copy(), [cell for cell in ask(cli) if cell[1] == 7][:3]
    typo[tuple(zip(*cells, strict=True))] = TYPO
    rounds = measure(cli, typo, rounds_before)
    counts = dict(sql("s.db", "SELECT col, count(*) FROM cells GROUP BY col"))
    assert counts[7] > 1.5 * np.median(list(counts.values()))  # it has been a candidate
    tell(cli, cells, M, "--correct")
    assert latest(cli)["status"] == ("outdated" if rounds_before == 99 else "unfinished")
    assert rounds + measure(cli, M) <= max_rounds
    result = latest(cli)["result"]
    assert (len(result["columns"]), 7 in result["columns"]) == (3, False)
    assert len(sql("s.db", "SELECT * FROM cells")) <= 0.5 * M.size
    assert cli("replay", "s.db").code == 0


@pytest.mark.slow
def test_an_estimate_is_brought_up_to_date_when_the_path_stays_the_same(cli):
    start(cli, "--seed", 0)
    right = select(M, 3, budget=0.5, seed=0)
    cols, rows = np.divmod(right.provenance.held_out.keys, len(M))
    for cell in zip(rows.tolist(), cols.tolist(), strict=True):  # only the estimate sees these
        typo = M.copy()
        typo[cell] = TYPO
        if (wrong := select(typo, 3, budget=0.5, seed=0, confirmed=True)) == right:
            break
    assert wrong.estimated_error.value > 3 * right.estimated_error.value
    measure(cli, typo)
    tell(cli, [cell], M, "--correct")
    assert "outdated" in cli("show", "s.db").out
    assert "outdated" in cli("replay", "s.db").err
    assert ask(cli) == []
    run = latest(cli)
    assert (run["id"], run["status"]) == (1, "finished")
    assert run["result"]["estimated_error"]["value"] == pytest.approx(right.estimated_error.value)


@pytest.mark.slow
def test_a_correction_reaches_a_run_that_started_from_a_copy_of_the_cell(cli):
    start(cli, "--seed", 0)
    typo, cells = M.copy(), [cell for cell in ask(cli) if cell[1] == 7][:3]
    typo[tuple(zip(*cells, strict=True))] = TYPO
    measure(cli, typo)
    ask(cli, "--budget", 0.7)
    measure(cli, typo)
    assert 7 in latest(cli)["result"]["columns"]
    tell(cli, cells, M, "--correct")
    assert latest(cli)["status"] == "outdated"
    assert "Finished" in cli("ask", "s.db").err
    assert 7 not in latest(cli)["result"]["columns"]


def test_a_target_that_only_a_typo_had_met_is_pursued_again(cli):
    start(cli, "--seed", 0, "--target-error", 0.3)
    typo = M.copy()
    typo[:, 7] *= 1e7
    measure(cli, typo)
    assert latest(cli)["result"]["columns"] == [7]
    tell(cli, [(row, 7) for row in range(30)], M, "--correct")
    measure(cli, M)
    columns = latest(cli)["result"]["columns"]
    assert (len(columns) > 1, 7 in columns) == (True, False)


def test_a_corrected_known_cell_reaches_the_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("truth.npy", M)
    Path("old.csv").write_text(f",0\n0,{M[0, 0] + 1}\n")
    flags = "--columns", 3, "--budget", 0.5, "--method", "norm", "--seed", 0, "--known", "old.csv"
    assert cli("select", "truth.npy", *flags, "--session", "known.db").code == 0
    Path("old.csv").write_text(f",0\n0,{M[0, 0]}\n")
    assert "1 corrected" in cli("tell", "known.db", "old.csv", "--correct").out
    assert "outdated" in cli("show", "known.db").err
    assert cli("resume", "known.db").code == 0
    assert "outdated" not in cli("show", "known.db").err


def finished_with_typos(cli):
    """Returns the cells that have brought column 7 in."""
    flags = "--seed", 0, "--max-rounds", 3, *AS_IT_COMES
    start(cli, *flags)
    typo, cells = M.copy(), [cell for cell in ask(cli) if cell[1] == 7][:3]
    typo[tuple(zip(*cells, strict=True))] = TYPO
    np.save("m.npy", typo)
    Path("s.db").unlink()
    cli("select", "m.npy", "--session", "s.db", "--columns", 3, "--budget", 0.5, *flags)
    assert 7 in latest(cli)["result"]["columns"]
    return cells


SUGGEST = "resume", "s.db", "--suggest", 10, "--rounds", 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ("ask", "s.db", "--columns", 4, "--budget", 0.6),
        ("add", "s.db", "--shape", 32, 40, "--cells", 30),
        SUGGEST,
    ],
)
def test_going_on_from_an_outdated_run_drops_the_column_too(cli, command):
    tell(cli, finished_with_typos(cli), M, "--correct")
    done = cli(*command)
    assert done.code == 0, done.err
    measure(cli, np.r_[M, M[:2]])
    assert 7 not in latest(cli)["result"]["columns"]
    assert cli("replay", "s.db").code == 0


@pytest.mark.slow
@pytest.mark.parametrize("command", [("ask", "s.db"), ("resume", "s.db"), SUGGEST])
def test_a_correction_after_a_follow_up_reaches_the_table_and_the_choice(cli, command):
    cells = finished_with_typos(cli)
    assert cli(*SUGGEST).code == 0
    tell(cli, cells, M, "--correct")
    assert "outdated" in cli("export", "s.db", "t.csv", "--what", "table").err
    table = np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=2).reshape(M.shape)
    assert [table[cell] for cell in cells] == pytest.approx([M[cell] for cell in cells])
    assert cli(*command).code == 0
    assert latest(cli)["status"] == "finished"
    assert 7 not in latest(cli)["result"]["columns"]
