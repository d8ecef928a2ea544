import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

from streamcss import select
from streamcss_adapters import synthetic
from support import sql

ROWS = ["=A1", "007", "SEPT2", "'007", "7", "1E5", "a,b", 'say "hi"', "x;=1+1", "#5", "Größe", "NA"]
COLUMNS = ["@x", "+1", "-2", "1/2", "TRUE", "MARCH1", *(f"drug {j}" for j in range(9))]
M = synthetic.low_rank((12, 15), 3, noise=0.2)
START = ["--columns", 3, "--budget", 0.6, "--seed", 0, "--method", "iterative"]
EXPECTED = select(M, 3, budget=0.6, seed=0, method="iterative")


@pytest.fixture(autouse=True)
def session(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    Path("rows.txt").write_text("\n".join(ROWS), "utf-8")
    Path("cols.txt").write_text("\n".join(COLUMNS), "utf-8")
    done = cli("init", "s.db", "--row-names", "rows.txt", "--column-names", "cols.txt", *START)
    assert done.code == 0, done.err


def ask(cli, *more):
    return list(csv.reader(io.StringIO(cli("ask", "s.db", *more).out)))[1:]


def filled(lines):
    def place(names, name):
        return names.index(name.removeprefix("'"))

    return [[row, col, M[place(ROWS, row), place(COLUMNS, col)]] for row, col, _ in lines]


def tell(cli, lines, *more, header=("row", "column", "value")):
    with open("results.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *lines])
    return cli("tell", "s.db", "results.csv", *more)


def stored():
    return len(sql("s.db", "SELECT * FROM cells"))


@pytest.mark.slow
def test_partly_filled_reordered_and_told_twice_gives_the_plain_result(cli):
    random = np.random.default_rng(0)
    while lines := ask(cli):
        lines = filled([lines[at] for at in random.permutation(len(lines))])
        half = (len(lines) + 1) // 2
        lines = [[value if at < half else "", "x", c, r] for at, (r, c, value) in enumerate(lines)]
        for expected in (f"{half} new values", f"0 new values, {half} stored before"):
            assert expected in tell(cli, lines, header=("Value", "notes", "Column", "Row")).out
    facts = json.loads(cli("replay", "s.db", "--json").out)
    assert facts["labels"] == [COLUMNS[j] for j in EXPECTED.columns]
    assert facts["cells_measured"] == stored() == EXPECTED.cells_measured
    assert ask(cli, "--columns", 4, "--budget", 0.7)


def test_labels_stay_text(cli):
    names = {name for line in ask(cli) for name in line[:2]}
    risky = {*ROWS[:6], "NA", "#5", *COLUMNS[:6]}
    assert names == {f"'{name}" if name in risky else name for name in ROWS + COLUMNS}
    assert '"x;=1+1"' in cli("ask", "s.db").out


def test_labels_match_when_a_spreadsheet_has_eaten_the_apostrophe(cli):
    assert tell(cli, [["007", "MARCH1", 1], ["7", "@x", 2], ["=A1", "TRUE", "NA"]]).code == 0
    assert sql("s.db", "SELECT row, col, value FROM cells") == [(1, 5, 1), (4, 0, 2), (0, 4, None)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (["2-Sep", "drug 1", 1], "line 4: the matrix has no row '2-Sep'"),
        (["7", "drug 99", ""], "line 4: the matrix has no column 'drug 99'"),
        (["7", "drug 1", "high"], "line 4: 'high' is not a finite number"),
        (["7", "drug 1", "inf"], "line 4: 'inf' is not a finite number"),
        (["7", "drug 1", 1, 5], "line 4 has more cells than the header"),
        (["7", "drug 2", 9], "line 4: this cell is 9.0 here, but 2.0 on line 2"),
        (["7", "drug 0", 9], "line 4 gives 9.0 for a cell that is stored as 1.0"),
    ],
)
def test_one_bad_line_keeps_the_whole_file_out(cli, line, message):
    tell(cli, [["7", "drug 0", 1]])
    done = tell(cli, [["7", "drug 2", 2], ["7", "drug 3", 3], line])
    assert (done.code, stored()) == (1, 1)
    assert message in done.err


def test_a_mistyped_value_is_corrected_on_purpose_within_the_budget(cli):
    probe = filled(ask(cli))
    typo = next(line for line in probe if line[1].lstrip("'") != COLUMNS[EXPECTED.columns[0]])
    tell(cli, [[*line[:2], 1e6] if line is typo else line for line in probe])
    tell(cli, filled(ask(cli)))
    assert "1 corrected" in tell(cli, probe, "--correct").out
    ((event,),) = sql("s.db", "SELECT data FROM events WHERE event = 'corrected'")
    assert (json.loads(event)["old"], json.loads(event)["new"]) == ([1e6], [typo[2]])
    assert cli("ask", "s.db").code == 0
    while lines := ask(cli):
        tell(cli, filled(lines))
    assert all(M[i, j] == value for i, j, value in sql("s.db", "SELECT row, col, value FROM cells"))
    assert stored() <= 0.6 * M.size
    assert cli("replay", "s.db").code == 0


def test_a_correction_while_a_plate_is_out_costs_no_cell_and_no_round(cli):
    Path("s.db").unlink()
    names = ["--row-names", "rows.txt", "--column-names", "cols.txt"]
    cli("init", "s.db", *names, *START, "--method", "greedy", "--max-rounds", 2)
    probe = filled(ask(cli))
    tell(cli, [[*line[:2], 1e3] if at % 9 == 0 else line for at, line in enumerate(probe)])
    plate = ask(cli)
    tell(cli, probe, "--correct")
    assert ask(cli) == plate
    tell(cli, filled(plate))
    assert ask(cli) == []
    assert (
        json.loads(cli("replay", "s.db", "--json").out)["cells_measured"]
        == stored()
        <= 0.6 * M.size
    )


def test_ask_does_not_overwrite_values_that_were_never_told(cli):
    assert cli("ask", "s.db", "-o", "round.csv").code == 0
    text = Path("round.csv").read_text("utf-8")
    assert text.startswith("\ufeffrow,column,value")
    Path("round.csv").write_text(text.replace(",\n", ",1.5\n", 3), "utf-8")
    assert "tell it first" in cli("ask", "s.db", "-o", "round.csv").err
    assert "3 new values" in cli("tell", "s.db", "round.csv").out
    assert cli("ask", "s.db", "-o", "round.csv").code == 0
    assert "will not be overwritten" in cli("ask", "s.db", "-o", "rows.txt").err


def test_a_worklist_that_took_flags_to_tell_may_be_overwritten(cli):
    tell(cli, [["7", "drug 0", "ND"]])
    assert "will not be overwritten" in cli("ask", "s.db", "-o", "results.csv").err
    assert cli("tell", "s.db", "results.csv", "--missing=ND").code == 0
    assert cli("ask", "s.db", "-o", "results.csv").code == 0


def test_readings_in_another_column_are_noticed_and_kept(cli):
    done = tell(cli, [["7", "drug 0", "", 1.5]], header=("row", "column", "value", "result"))
    assert (done.code, "under 'result'" in done.err) == (1, True)
    assert cli("ask", "s.db", "-o", "results.csv").code == 1
    renamed = tell(cli, [["7", "drug 0", 1.5]], header=("row", "column", "result"))
    assert "no line has the headings" in renamed.err
    assert cli("export", "s.db", "results.csv").code == 1


@pytest.mark.parametrize(("slip", "other"), [("1.234", "0,95"), ("1,234", "0.95")])
def test_the_other_decimal_mark_is_not_taken_for_thousands(cli, slip, other):
    Path("round.csv").write_text(f"row;column;value\n7;drug 0;{other}\n7;drug 1;{slip}\n")
    assert f"line 3: '{slip}' may have decimals" in cli("tell", "s.db", "round.csv").err
    assert stored() == 0


def test_blanks_that_came_back_as_na_do_not_end_the_round(cli):
    lines = filled(ask(cli))
    lines = lines[:5] + [[row, col, "#N/A"] for row, col, _ in lines[5:]]
    assert "empty those that are still to come" in tell(cli, lines).err
    assert stored() == 0
    assert tell(cli, lines, "--missing=NA").code == 0
    assert tell(cli, [[row, col, "NA"] for row, col, _ in ask(cli)]).code == 0  # a dead column


def test_a_worklist_is_not_named_as_a_workbook(cli):
    assert "name it .csv" in cli("ask", "s.db", "-o", "round.xlsx").err


def test_init(cli):
    assert cli("init", "plain.db", "--shape", 12, 15, *START).code == 0
    assert cli("ask", "plain.db").out.splitlines()[1].replace(",", "").isdigit()
    assert "holds a session already" in cli("init", "plain.db", "--shape", 12, 15, *START).err
    assert "or --shape" in cli("init", "other.db", *START).err
    Path("rows.txt").write_text("a\nb\na\n")
    twice = cli("init", "other.db", "--row-names", "rows.txt", "--column-names", "cols.txt", *START)
    assert "'a' is on lines 1 and 3" in twice.err
    Path("rows.csv").write_text("name,plate\na,1\n")
    two = cli("init", "other.db", "--row-names", "rows.csv", "--column-names", "cols.txt", *START)
    assert "more than one cell" in two.err
    assert not Path("other.db").exists()
    assert "streamcss ask plain.db" in cli("resume", "plain.db").err
