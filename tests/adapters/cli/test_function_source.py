import json
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from streamcss import IterativeNormSampling, select
from support import posix_only, python, sql

M = np.hypot(*np.indices((12, 15)))
EXPECTED = select(M, 3, budget=0.5, seed=0, method="iterative")
FIRST = IterativeNormSampling(M.shape, 3, budget=1.0, seed=0).next_request()
BEFORE = [*zip(FIRST.rows, FIRST.cols, strict=True)].index((5, 9))  # cells ahead of the bad one


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "lab", raising=False)
    (tmp_path / "lab.py").write_text(
        "import os, time\n"
        "from numpy import hypot\n"
        "def killed(row, col):\n"
        "    if (row, col) == (5, 9):\n"
        "        os.kill(os.getpid(), int(os.environ['SIGNAL']))\n"
        "        time.sleep(0.5)\n"
        "    return hypot(row, col)\n"
        "def flawed(row, col):\n"
        "    return 1 / 0 if (row, col) == (5, 9) else hypot(row, col)\n"
    )
    return ["--shape", *M.shape, "--columns", 3, "--seed", 0, "--method", "iterative", "--json"]


def test_a_function_from_the_shell(cli, lab):
    for more in ([], ["--vectorised", "--concurrency", 3]):
        done = cli("select", "lab:hypot", "--budget", 0.5, *lab, *more)
        assert json.loads(done.out)["columns"] == EXPECTED.columns
    assert "give --shape" in cli("select", "lab:hypot", "--budget", 0.5, *lab[3:]).err
    assert "has no attribute 'none'" in cli("select", "lab:none", "--budget", 0.5, *lab).err


def test_a_failing_function_is_resumed_from_its_session(cli, lab):
    done = cli("select", "lab:flawed", "--budget", 1.0, *lab, "--session", "run.db")
    assert "cell (5, 9) could not be measured: ZeroDivisionError" in done.err
    assert (
        len(json.loads(cli("resume", "run.db", "--on-failure", "missing", "--json").out)["columns"])
        == 3
    )


def test_without_the_flag_a_run_that_fails_has_a_session_to_resume(cli, lab):
    done = cli("select", "lab:flawed", "--budget", 1.0, *lab)
    session = re.search(r"To go on: streamcss resume (.*\.db)", done.err)[1]
    done = cli("resume", session, "--on-failure", "missing", "--json")
    assert json.loads(done.out)["ledger"]["cached"] == BEFORE > 0


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("ctrl_c", ["default_int_handler", "SIG_IGN"])
def test_a_signal_to_end_loses_no_value(lab, monkeypatch, name, ctrl_c):
    monkeypatch.setenv("SIGNAL", str(int(getattr(signal, name))))
    program = f"""
        import signal
        signal.signal(signal.SIGINT, signal.{ctrl_c})
        signal.signal(signal.{name}, signal.SIG_DFL)
        import streamcss_adapters.__main__
    """
    process = python(program, "select", "lab:killed", "--budget", 1.0, *lab)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (130, False)
    (session,) = Path().glob("streamcss-*.db")
    assert len(sql(session, "SELECT * FROM cells")) in (BEFORE, BEFORE + 1)


def test_all_known_files_count_and_a_session_keeps_them_for_other_runs(cli, lab):
    Path("a.csv").write_text("row,column,value\n0,0,0\n0,1,1\n")
    Path("b.csv").write_text("row,column,value\n0,2,2\n0,3,ND\n")
    words = ["select", "lab:flawed", "--budget", 1.0, *lab, "--session", "run.db"]
    assert "(5, 9)" in cli(*words, "--known", "a.csv", "--known", "b.csv", "--missing=ND").err
    ledger = json.loads(cli(*words, "--on-failure", "missing").out)["ledger"]
    first, _ = json.loads(cli("show", "run.db", "--json").out)["runs"]
    bought = sql("run.db", "SELECT count(*) FROM cells WHERE run = 1")[0][0]
    assert (first["ledger"]["sent"], ledger["cached"]) == (bought + 1, bought + 4)


def test_the_hint_names_the_run_that_stopped(cli, lab):
    words = ["select", "lab:hypot", *lab, "--session", "run.db"]
    assert "--run" not in cli(*words, "--budget", 0.5, "--max-spend", 20).err
    cli(*words, "--budget", 0.3)
    stopped = cli(*words, "--budget", 0.5, "--max-spend", 20).err
    assert "limit of 20" in stopped
    hint = stopped.splitlines()[-1].removeprefix("To go on: streamcss ").replace("MORE", "999")
    assert json.loads(cli(*shlex.split(hint), "--json").out)["columns"] == EXPECTED.columns
    assert "To go on" not in cli("resume", "run.db", "--columns", 9).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["localhost:8000"], "write http://localhost:8000"),
        (["./lab.py:hypot"], "from its folder: lab:hypot"),
        (["lab:hypot", "--transpose"], "--transpose does not apply to a function"),
    ],
)
def test_a_source_in_the_wrong_form(cli, lab, words, message):
    assert message in cli("select", *words, "--budget", 0.5, *lab).err
