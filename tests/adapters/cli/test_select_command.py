import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from streamcss import select
from streamcss_adapters import synthetic
from streamcss_adapters.cli.output import progress

M = synthetic.low_rank((30, 40), 5, noise=0.1)
FRAME = pd.DataFrame(M, [f"r{i}" for i in range(30)], [f"c{j}" for j in range(40)])
RUN = ["--columns", 4, "--budget", 0.5, "--seed", 0]


@pytest.fixture
def table(tmp_path):
    FRAME.to_csv(tmp_path / "m.csv")
    return tmp_path / "m.csv"


def test_json_is_the_librarys_result(cli, table):
    done = cli("select", table, *RUN, "--json")
    facts, result = json.loads(done.out), select(FRAME, 4, budget=0.5, seed=0)
    for name in ("columns", "labels", "cells_measured", "stop_reason", "seed"):
        assert facts[name] == getattr(result, name)
    assert facts["shape"] == [30, 40]
    assert facts["ledger"]["sent"] == result.cells_measured
    assert "30 rows x 40 columns" in done.err


def test_tsv_and_npy(cli, tmp_path):
    FRAME.to_csv(tmp_path / "m.tsv", sep="\t")
    np.save(tmp_path / "m.npy", M)
    for name in ("m.tsv", "m.npy"):
        facts = json.loads(cli("select", tmp_path / name, *RUN, "--json").out)
        assert facts["columns"] == select(M, 4, budget=0.5, seed=0).columns


def test_method_options_and_constraints(cli, table):
    more = ["--method", "leverage", "--option", "m=5", "--include", "c9", "--json"]
    facts = json.loads(cli("select", table, *RUN, *more).out)
    assert (facts["labels"][0], facts["cells_measured"]) == ("c9", 5 * 40 + 4 * 25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--budget", "10"], "the least that works is"),
        (["--budget", "lots"], "neither a number of cells"),
        (["--budget", "300%"], "share in (0, 1]"),
        (["--columns", "0"], "at least 1"),
        (["--method", "best"], "no method 'best'"),
        (["--option", "depth=3"], "no option depth"),
        (["--include", "zz"], "no such column"),
    ],
)
def test_mistakes_give_a_short_message(cli, table, words, message):
    done = cli("select", table, *RUN, *words)
    assert (done.code != 0, done.out) == (True, "")
    assert message in done.err


def test_a_missing_file_and_a_folder(cli, tmp_path):
    assert "No such file" in cli("select", tmp_path / "none.csv", *RUN).err
    assert cli("select", tmp_path, *RUN).code == 1


def test_a_label_cannot_steer_the_terminal(cli, tmp_path):
    FRAME.add_prefix("\x1b[2J").to_csv(tmp_path / "m.csv")
    done = cli("select", tmp_path / "m.csv", *RUN)
    assert "\x1b" not in done.out + done.err
    assert r"\x1b[2Jc" in done.out


@pytest.mark.slow
def test_the_real_kinase_screen(cli, data):
    done = cli("select", data / "pkis1.csv", "--columns", 16, "--budget", 0.3)
    compounds = (data / "pkis1.csv").read_text().partition("\n")[0].replace('"', "").split()[1:]
    rows = re.findall(r"^(\d+) +(\d+)$", done.out, re.MULTILINE)
    assert len(rows) == 16
    assert all(compounds[int(index)] == label for index, label in rows)
    assert "Bill:" in done.out


@pytest.mark.slow
def test_demo(cli):
    done = cli("demo")
    errors = dict(re.findall(r"^(streamcss|pivoted QR|at random).* (0\.\d+)$", done.out, re.M))
    assert float(errors["streamcss"]) < float(errors["at random"])
    assert "pivoted QR" in errors
    assert "Bill:" in done.out
    r2, held = re.search(r"R2 is (\S+), and (\d+)% of", done.out.splitlines()[-1]).groups()
    assert (float(r2) > 0.4, 85 < int(held) < 95) == (True, True)


def test_the_progress_bar_counts_whole_cells_and_paces_by_those_measured(capsys, monkeypatch):
    now = [1.0]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with progress() as on_event:
        on_event({"event": "run_started", "budget": 2000})
        on_event({"event": "cells", "cells": 1900, "cached": 1900})
        now[0] += 60
        on_event({"event": "cells", "cells": 10, "cached": 1900})
    assert "1910/2000 [01:00<09:00" in capsys.readouterr().err


@pytest.mark.slow
def test_a_progress_bar_shows_on_a_terminal_only(cli, table, monkeypatch):
    assert "%|" not in cli("select", table, *RUN).err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in cli("select", table, *RUN).err


def test_help_does_not_load_scipy():
    command = [sys.executable, "-X", "importtime", "-m", "streamcss_adapters", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "select" in done.stdout
    assert "numpy" in done.stderr
    assert "scipy" not in done.stderr
