"""No command replaces a file that is not its own, and none takes a prediction for a reading."""

import csv
import json
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest

from streamcss_adapters import synthetic
from streamcss_adapters.cli import main
from support import sql

M = synthetic.low_rank((14, 12), 2, noise=0.1) * 10.0 ** np.repeat([0, -8], 6)
ROWS, COLUMNS = [f"r{i}" for i in range(14)], [f"c{j}" for j in range(12)]
LABELS = "--row-names", "rows.txt", "--column-names", "columns.txt"
WRITERS = [
    ("export run.db {}", "out.csv"),
    ("export run.db {}", "out.xlsx"),
    ("export run.db {}", "out.npz"),
    ("export run.db {}", "out.jsonl"),
    ("export run.db {} --what panel", "out.csv"),
    ("export run.db {} --what r2", "out.csv"),
    ("predict run.db m.csv -o {}", "out.csv"),
    ("predict run.db m.csv -o {}", "out.xlsx"),
    ("predict run.db m.csv --means -o {}", "out.csv"),
    ("report run.db -o {}", "out.html"),
    ("show run.db --plot {}", "out.svg"),
    ("ask run.db -o {}", "out.csv"),
]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    pd.DataFrame(M, ROWS, COLUMNS).to_csv(folder / "m.csv")
    (folder / "rows.txt").write_text("\n".join(ROWS))
    (folder / "columns.txt").write_text("\n".join(COLUMNS))
    flags = "--columns", "2", "--budget", "0.6", "--seed", "0", "--session", str(folder / "run.db")
    assert main(["select", str(folder / "m.csv"), *flags]) == 0
    return folder


@pytest.fixture(autouse=True)
def here(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "name"), WRITERS)
def test_only_our_own_unchanged_output_is_replaced(cli, tmp_path, command, name):
    words, path = command.format(name).split(), tmp_path / name
    path.write_text("A1,0.31\nA2,0.44\n")
    refused = cli(*words)
    assert (refused.code, path.read_text()) == (1, "A1,0.31\nA2,0.44\n")
    assert "--overwrite" in refused.err
    assert cli(*words, "--overwrite").code == 0
    assert cli(*words).code == 0
    path.write_bytes(changed := path.read_bytes() + b"\nmy remark")
    assert (cli(*words).code, path.read_bytes()) == (1, changed)
    assert not list(tmp_path.glob("*.part"))


def test_one_export_replaces_another_until_it_has_been_used_as_data(cli, tmp_path):
    assert cli("export", "run.db", "out.csv", "--what", "r2").code == 0
    assert cli("export", "run.db", "out.csv").code == 0
    cli("init", "lab.db", *LABELS, "--columns", 3, "--budget", 60, "--known", "out.csv")
    known = (tmp_path / "out.csv").read_text()
    assert cli("export", "run.db", "out.csv", "--what", "r2").code == 1
    assert cli("ask", "lab.db", "-o", "out.csv").code == 1
    assert (tmp_path / "out.csv").read_text() == known


def test_without_a_home_the_same_export_can_still_be_repeated(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "m.csv" / "no folder"))
    assert [cli("export", "run.db", "out.csv").code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("name", [".", "run.db", "m.csv"])
def test_a_folder_a_database_and_an_input_are_never_replaced(cli, name):
    words = ("predict", "run.db", "m.csv") if name == "m.csv" else ("ask", "run.db")
    assert cli(*words, "-o", name, "--overwrite").code == 1


@pytest.mark.parametrize("remark", [False, True])
def test_a_told_worklist_is_replaced_unless_it_has_remarks(cli, remark):
    cli("init", "lab.db", *LABELS, "--columns", 2, "--budget", 0.6)
    cli("ask", "lab.db", "-o", "round.csv")
    cli("fill", "round.csv", "--from", "m.csv")
    if remark:
        pd.read_csv("round.csv").assign(operator="night shift").to_csv("round.csv", index=False)
    assert "tell it first" in cli("ask", "lab.db", "-o", "round.csv").err
    assert cli("tell", "lab.db", "round.csv").code == 0
    assert cli("ask", "lab.db", "-o", "round.csv").code == remark


def stored(path):
    return set(sql(path, "SELECT row, col, round(value * 1e12) FROM cells"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("export", "reading"),
    [
        ("t.csv --what table", ""),
        ("t.csv --what table --wide", ""),
        ("t.xlsx", "--sheet estimate"),
        ("t.xlsx", "--sheet low"),
    ],
)
@pytest.mark.parametrize("is_cut", [False, True])
def test_of_our_predictions_only_the_measured_cells_are_stored(
    cli, tmp_path, export, reading, is_cut
):
    name, expected = export.split()[0], stored("run.db")
    assert cli("export", "run.db", *export.split()).code == 0
    if is_cut and name == "t.csv":
        lines = (tmp_path / name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(line for line in lines if not line.startswith("r0,")))
    elif is_cut:
        (book := openpyxl.load_workbook(name))["estimate"].delete_rows(2)
        book.save(name)
    flags = "--columns", 2, "--budget", 60, "--known", name, *reading.split()
    assert "only its measured cells" in cli("init", "lab.db", *LABELS, *flags).err
    assert stored("lab.db") == {cell for cell in expected if cell[0] or not is_cut}
    assert cli("tell", "run.db", name, "--correct", *reading.split()).code == 0
    assert stored("run.db") == expected


def test_a_wide_table_is_plain_numbers_and_is_refused_once_its_marks_are_lost(cli):
    cli("export", "run.db", "long.csv", "--what", "table")
    cli("export", "run.db", "wide.csv", "--what", "table", "--wide")
    with open("long.csv") as file:
        estimates = [float(line["estimate"]) for line in csv.DictReader(file)]
    wide = pd.read_csv("wide.csv", index_col=0, float_precision="round_trip")
    assert wide.to_numpy().ravel().tolist() == estimates
    wide.to_csv("saved.csv")
    refused = cli("tell", "run.db", "saved.csv")
    assert refused.code == 1
    assert "predictions" in refused.err
    assert "--correct" not in refused.err


def test_a_function_always_gets_a_session_and_a_file_is_told_of_one(cli, tmp_path):
    (tmp_path / "dear_assay.py").write_text("def read(i, j): return (i * j) % 7 + 0.5 * i")
    words = "--columns", 2, "--budget", 0.6, "--json"
    facts = json.loads(cli("select", "dear_assay:read", "--shape", 14, 12, *words).out)
    assert len(stored(tmp_path / facts["session"])) == facts["cells_measured"] > 0
    assert "need a session" in cli("select", "m.csv", *words).err
    assert len(list(tmp_path.glob("streamcss-*.db"))) == 1


def test_a_worklist_or_a_shape_beyond_the_limit_is_refused(cli, tmp_path):
    cli("init", "lab.db", "--shape", 20, 20, "--columns", 2, "--budget", 0.5)
    (tmp_path / "long.csv").write_text("row,column,value\n" + "1,2,3\n" * 5_000_001)
    assert "5,000,000" in cli("tell", "lab.db", "long.csv").err
    for shape in ((100_000, 100_000), (20, 50_000_000)):
        assert "5,000,000" in cli("add", "lab.db", "--shape", *shape, "--cells", 0.3).err
    assert sql("lab.db", "SELECT n_rows, n_cols FROM matrix") == [(20, 20)]
