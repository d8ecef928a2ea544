"""Files of format 2 with every kind of event open whole, replay and go on."""

import asyncio
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from streamcss_adapters import Session, replay

FIXTURES = Path(__file__).parents[2] / "fixtures"
sys.path.append(str(FIXTURES))

import make_greedy_3 as made  # noqa: E402

RELEASED = json.loads((FIXTURES / "greedy-3.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:.*revision")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(name):
    return shutil.copy(FIXTURES / f"greedy-3-{name}.db", "s.db")


def shown():
    return json.loads(made.cli("show", "s.db", "--json"))


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_it_opens_whole_before_and_after_it_is_migrated(name):
    async def migrate():
        async with Session.open("s.db"):
            pass

    before, released = Path(copy(name)).read_bytes(), RELEASED[name]
    for is_migrated in (False, True):
        facts = shown()
        assert facts["cells"] == released["cells"]
        columns = [run["result"] and run["result"]["columns"] for run in facts["runs"]]
        assert columns == released["columns"]
        for what in ("cells", "readings"):
            made.cli("export", "s.db", "out.csv", "--what", what)
            assert Path("out.csv").read_text() == released[f"export {what}"]
        assert (Path("s.db").read_bytes() != before) == is_migrated
        asyncio.run(migrate())
    made.cli("report", "s.db")
    made.cli("export", "s.db", "table.csv", "--what", "table")
    for number, logged in enumerate(released["columns"], start=1):
        if logged:
            assert asyncio.run(replay("s.db", number)).columns == logged


@pytest.mark.parametrize("name", ["money", "max_cost"])
def test_the_money_is_as_it_was(name):
    copy(name)
    then, now = RELEASED[name]["spending"], shown()["spending"]
    assert (now["total"], now["committed"]) == (then["total"], then["committed"])
    assert now["limit"] == (then["limit"] or then["max_cost"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plates", "growing", "corrected", "money", "readings"])
def test_it_goes_on_by_hand(name):
    copy(name)
    if sheet := RELEASED[name].get("ask"):
        assert made.cli("ask", "s.db") == sheet
    count = RELEASED[name]["cells"]
    while cells := made.asked("s.db"):
        made.tell("s.db", cells)
        count += len(cells)
    facts, result = shown(), asyncio.run(replay("s.db"))
    assert (facts["cells"], len(result.columns)) == (count, 4)
    assert count <= {"plates": 600, "growing": 730, "money": 1200}.get(name, 480)
    assert "outdated" not in str(facts["warnings"])
    made.cli("report", "s.db")
    assert ("Screen 7" in Path("s.html").read_text()) == (name == "plates")


@pytest.mark.slow
@pytest.mark.parametrize("again", [True, False])
@pytest.mark.parametrize("name", ["features", "follow_up", "stream"])
async def test_its_script_or_resume_goes_on(name, again):
    instrument = made.Instrument(made.ROWS if name == "stream" else made.SMALL)
    async with Session(instrument, copy(name)) as session:
        before = session.measured
        result = await (getattr(made, name)(session) if again else session.resume())
        assert len(session.measured) == len(before) + instrument.times.sum()
    assert instrument.times.sum() > 0
    assert not instrument.times[before.rows, before.cols].any()
    assert await replay("s.db") == result
    most = {"features": 480, "follow_up": 540, "stream": 10 * (len(made.ROWS) - made.FIRST)}
    assert len(before) + np.sum(instrument.times) <= most[name]
