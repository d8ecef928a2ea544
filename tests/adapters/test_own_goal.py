"""The goal of docs/architecture.md runs through sessions, the commands and the report."""

import json
import re
from pathlib import Path

import numpy as np

from streamcss import select
from support import families

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
(SOURCE,) = (code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "(Goal)" in code)
exec(SOURCE, {})

M = families(0, (60, 30))
M[:, [4, 9, 20]] *= 3


def test_it_chooses_and_scores(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("m.npy", M)
    options = "--columns", 3, "--budget", 0.5, "--seed", 0, "--goal", "spread", "--no-scale"
    done = cli("select", "m.npy", *options, "--session", "s.db")
    assert "These columns are for showing how the rows differ." in done.out
    assert "Estimated share of the variance in these columns: 0." in cli("show", "s.db").out

    facts = json.loads(cli("resume", "s.db", "--budget", 0.6, "--json").out)
    assert set(facts["columns"]) == {4, 9, 20}
    assert 0.4 < facts["score"]["value"] < 0.7  # of all the cells, it is 0.49
    assert cli("replay", "s.db").code == cli("report", "s.db").code == 0
    assert "serve for showing how the rows differ" in Path("s.html").read_text()


def test_a_target_goes_by_its_score():
    result = select(M, 3, budget=1.0, seed=0, goal="spread", target_r2=0.3)
    assert (result.stop_reason, result.score.value >= 0.3) == ("target_r2", True)
