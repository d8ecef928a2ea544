import re
from pathlib import Path

import numpy as np

from support import families, sql

M = families(0, (14, 10))


def bill(cli):
    assert cli("report", "s.db").code == 0
    text = Path("s.html").read_text("utf-8").partition("The bill")[2].partition("</section>")[0]
    rows = re.findall("<tr>(.*?)</tr>", text)
    return text, [re.findall("<t[dh]>(?:<b>)?(.*?)<", row) for row in rows]


def test_the_bill_adds_up_every_run_beside_the_limit(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("m.npy", M)
    Path("p.csv").write_text("".join(f"{j},2\n" for j in range(10)))
    select = "select", "m.npy", "--columns", 2, "--seed", 0, "--session", "s.db"
    cli(*select, "--prices", "p.csv", "--budget", 60, "--max-spend", 200)
    cells = len(sql("s.db", "SELECT * FROM cells"))
    cli("resume", "s.db", "--suggest", 5, "--rounds", 1)
    text, rows = bill(cli)
    assert [row[-1] for row in rows] == ["cost", str(2 * cells), "10", str(2 * cells + 10)]
    assert [row[2] for row in rows] == ["cells used", str(cells), "5", str(cells + 5)]
    assert re.search(f"{2 * cells + 10} is spent of the session.*s limit of 200", text)


def test_a_worklist_without_prices_has_neither_cost_nor_calls(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "s.db", "--shape", 14, 10, "--columns", 2, "--budget", 60, "--seed", 0)
    cells = [map(int, line.split(",")[:2]) for line in cli("ask", "s.db").out.splitlines()[1:]]
    told = "".join(f"{i},{j},{M[i, j]}\n" for i, j in cells)
    Path("w.csv").write_text(f"row,column,value\n{told}")
    cli("tell", "s.db", "w.csv")
    count = str(len(cells))
    assert bill(cli)[1] == [
        ["run", "kind", "cells used"],
        ["1", "new", count],
        ["total", "", count],
    ]
