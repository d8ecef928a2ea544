"""`resume` on a file from someone else."""

import json
import sys
from pathlib import Path

import pytest

from support import sql

SELECT = ["select", "bench:read", "--shape", 8, 9, "--columns", 2, "--budget", 0.6, "--session"]


@pytest.fixture
def imported(cli, tmp_path, monkeypatch):
    """Makes a finished and an unfinished session. Tells whether their source was imported since."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("bench.py").write_text("from numpy import hypot as read\n")
    cli(*SELECT, "done.db")
    cli(*SELECT, "open.db", "--max-spend", 10)
    del sys.modules["bench"]
    yield lambda: "bench" in sys.modules
    sys.modules.pop("bench", None)


@pytest.fixture
def colleague(imported, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another account"))


def test_show_names_the_source_and_a_finished_run_opens_none(cli, imported, colleague):
    assert "Source: the function bench:read in " in cli("show", "done.db").out
    assert json.loads(cli("show", "done.db", "--json").out)["source"] == "bench:read"
    assert len(json.loads(cli("resume", "done.db", "--json").out)["columns"]) == 2
    assert not imported()


@pytest.mark.slow
@pytest.mark.parametrize("words", [["open.db", "--max-spend", 99], ["done.db", "--budget", 0.9]])
@pytest.mark.parametrize("consent", [["--trust"], ["--source", "bench:read"]])
def test_another_accounts_source_needs_consent(cli, imported, colleague, words, consent):
    refusal = cli("resume", *words)
    assert (refusal.code, imported()) == (1, False)
    assert "names the function bench:read" in refusal.err
    assert (cli("resume", *words, *consent).code, imported()) == (0, True)


def test_ones_own_file_needs_none_unless_its_source_was_changed(cli, imported):
    assert cli("resume", "open.db", "--max-spend", 99).code == 0
    sql("done.db", "UPDATE matrix SET source = replace(source, 'bench:read', 'bench:other')")
    assert "--trust" in cli("resume", "done.db", "--budget", 0.9).err


def test_a_file_that_does_not_say_who_made_it_is_not_trusted(cli, imported, colleague):
    sql("open.db", "UPDATE matrix SET source = json_remove(source, '$.mark')")
    done = cli("resume", "open.db", "--max-spend", 99)
    assert (done.code, "--trust" in done.err, "Importing" in done.err) == (1, True, False)
