import json
import shlex

import numpy as np
import pandas as pd
import pytest

from streamcss import select
from streamcss_adapters import synthetic
from support import edit_log, fill_the_disk_at, sql

M = synthetic.low_rank((60, 80), 5, noise=0.1)
FRAME = pd.DataFrame(M, [f"r{i}" for i in range(60)], [f"c{j}" for j in range(80)])
EXPECTED = select(FRAME, 4, budget=0.5, seed=0)
SELECT = ["select", "m.csv", "--columns", 4, "--budget", 0.5, "--seed", 0, "--session", "run.db"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")
    return tmp_path


def test_an_export_does_not_overwrite_the_source(cli):
    cli(*SELECT)
    assert "will not be overwritten" in cli("export", "run.db", "m.csv").err
    assert pd.read_csv("m.csv", index_col=0).shape == M.shape


def test_show_and_replay_need_no_source(cli, folder):
    cli(*SELECT)
    (folder / "m.csv").unlink()
    facts = json.loads(cli("replay", "run.db", "--json").out)
    assert (facts["labels"], facts["confirmed"]) == (EXPECTED.labels, True)
    shown = cli("show", "run.db").out
    assert all(word in shown for word in ("Run 1: finished", EXPECTED.labels[0], "Bill:"))
    assert "has no run 7" in cli("show", "run.db", "--run", 7).err


def test_a_failed_replay_still_prints_and_exports_the_stored_result(cli):
    cli(*SELECT)
    edit_log("run.db", "run", "seed", 1)
    done = cli("replay", "run.db", "--json")
    assert (done.code, json.loads(done.out)["labels"]) == (1, EXPECTED.labels)
    assert "request 1 of run 1 differs" in done.err
    cli("export", "run.db", "out.npz")
    # The same cells, but fitted afresh and not round by round.
    np.testing.assert_allclose(np.load("out.npz")["coefficients"], EXPECTED.coefficients, atol=0.02)


@pytest.mark.slow
def test_resume_from_another_folder_after_the_source_moved_or_changed(cli, folder, monkeypatch):
    cli(*SELECT)
    monkeypatch.chdir(folder.parent)
    wider = json.loads(
        cli("resume", folder / "run.db", "--columns", 6, "--budget", 0.6, "--json").out
    )
    assert wider["columns"][:4] == EXPECTED.columns
    (folder / "m.csv").rename(folder / "moved.csv")
    assert cli("resume", folder / "run.db", "--source", folder / "moved.csv").code == 0
    (FRAME * 2).to_csv(folder / "moved.csv")
    assert "another matrix: its identity" in cli("resume", folder / "run.db", "--budget", 0.7).err


def test_exports(cli, folder):
    cli(*SELECT)

    def table(what):
        assert cli("export", "run.db", "out.csv", "--what", what).code == 0
        return pd.read_csv("out.csv", index_col=0, float_precision="round_trip")

    cells = table("cells")
    assert len(cells) == EXPECTED.cells_measured
    assert all(FRAME.loc[row, column] == value for row, column, value in cells.itertuples())
    pd.testing.assert_frame_equal(table("columns"), FRAME[EXPECTED.labels], check_names=False)
    np.testing.assert_array_equal(table("coefficients").T, EXPECTED.coefficients)

    cli("export", "run.db", "out.npz")
    arrays = np.load("out.npz", allow_pickle=False)
    np.testing.assert_array_equal(arrays["values"], M[arrays["rows"], arrays["cols"]])
    assert arrays["col_labels"][arrays["columns"]].tolist() == EXPECTED.labels

    cli("export", "run.db", "out.jsonl")
    events = [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]
    assert (events[0]["event"], events[-1]["event"]) == ("run", "run_finished")
    for kind in ("request", "answer"):
        assert sum(e["cells"] for e in events if e["event"] == kind) == EXPECTED.cells_measured


def test_export_will_not_overwrite_a_session(cli):
    cli(*SELECT[:-1], "run.csv")
    assert "will not be overwritten" in cli("export", "run.csv", "run.csv").err
    assert cli("replay", "run.csv").code == 0


def test_exported_cells_serve_as_known(cli):
    cli(*SELECT)
    cli("export", "run.db", "cells.csv")
    facts = json.loads(cli(*SELECT[:-2], "--known", "cells.csv", "--json").out)
    assert facts["columns"] == select(M, 4, budget=0.5, seed=0, known=EXPECTED.measured).columns


def test_on_a_full_disk_the_values_in_hand_are_saved_elsewhere(cli, monkeypatch):
    with monkeypatch.context() as patch:
        fill_the_disk_at(patch, [10])
        done = cli(*SELECT)
    assert "the disk is full" in done.err
    rescue, resume = (line.split("streamcss ", 1)[1] for line in done.err.splitlines()[-2:])
    stored = len(sql("run.db", "SELECT * FROM cells"))
    told = int(cli(*shlex.split(rescue)).out.split()[0].replace(",", ""))
    facts = json.loads(cli(*shlex.split(resume), "--json").out)
    assert (facts["columns"], facts["ledger"]["cached"]) == (EXPECTED.columns, stored + told)
    assert told > 0
