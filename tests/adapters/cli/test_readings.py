"""What `tell` makes of replicates, signs and units; and labels and sizes that could do harm."""

import re
import statistics
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss_adapters.files.replicates import combined
from support import posix_only, python, sql


@pytest.fixture
def tell(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "lab.db", "--shape", 4, 5, "--columns", 1, "--budget", 0.9)

    def run(text, *flags):
        Path("r.csv").write_text(text)
        done = cli("tell", "lab.db", "r.csv", *flags)
        done.values = [value for (value,) in sql("lab.db", "SELECT value FROM cells ORDER BY col")]
        return done

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "row,column,value,value2,value3\n0,0,1,2,6\n0,1,5,,NA\n",
        "row,column,Value,Value,Rep 3\n0,0,1,2,6\n0,1,,NA,5\n",
        "row,column,value,value.1,value_3\n0,0,1,2,6\n0,1,5,NA,\n",
        "row,column,value\n0,0,1\n0,1,5\n0,0,2\n0,1,NA\n0,0,6\n",
    ],
)
@pytest.mark.parametrize(("how", "value"), [("mean", 3), ("median", 2)])
def test_replicates_are_combined_on_request_and_all_kept(cli, tell, text, how, value):
    refused = tell(text)
    assert ("--replicates mean" in refused.err, refused.values) == (True, [])
    for _twice in range(2):
        assert tell(text, "--replicates", how).values == [value, 5]
    cli("export", "lab.db", "all.csv", "--what", "readings")
    lines = sorted(Path("all.csv").read_text().split()[1:])
    assert lines == ["0,0,1.0", "0,0,2.0", "0,0,6.0", "0,1,5.0", "0,1,NaN"]
    assert cli("ask", "lab.db", "-o", "r.csv", "--readings", 2).code == 0
    assert Path("r.csv").read_text().startswith("row,column,value,value2\n")


def test_a_correction_replaces_a_cells_readings(cli, tell):
    tell("row,column,value,value2\n0,0,1,3\n", "--replicates", "mean")
    assert "--correct" in tell("row,column,value\n0,0,9\n", "--replicates", "mean").err
    tell("row,column,value\n0,0,9\n", "--correct")
    cli("export", "lab.db", "all.csv", "--what", "readings")
    assert Path("all.csv").read_text().split()[1:] == ["0,0,9.0"]


@given(st.lists(st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), min_size=1), min_size=1))
def test_combining_agrees_with_the_standard_library(groups):
    cells = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    for how in ("mean", "median"):
        plain = [getattr(statistics, how)([v for v in g if v == v] or [np.nan]) for g in groups]
        ours = combined(np.concatenate(groups)[::-1], cells[::-1], how)
        np.testing.assert_allclose(ours, plain, atol=1e-6)


@pytest.mark.parametrize("signs", [(">", ""), ("'>='", "'='"), ("<", "=")])
def test_a_column_of_signs_makes_a_value_a_bound(tell, signs):
    text = "row,column,sign,value\n0,0,{},10\n0,1,{},3\n".format(*signs)
    assert tell(text, "--censored", "missing").values == [None, 3]
    assert re.search("gives [<>]=?10.0", tell(text).err)


def test_other_columns_are_named_and_mixed_units_refused(tell):
    assert "'uM'" in tell("row,column,value,unit\n0,0,1,nM\n1,0,2,uM\n").err
    done = tell("row,column,value,plate,unit\n0,0,1,7,nM\n")
    assert (done.values, "no reading: columns 'plate', 'unit'" in done.err) == ([1], True)


def test_escape_codes_reach_neither_the_terminal_nor_a_drawing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("names").write_text("\x1b[2Ja\nb\x1b]0;x\x07\n\x9bc\n", "utf-8")
    names = ["--row-names", "names", "--column-names", "names"]
    printed = [cli("init", "lab.db", *names, "--columns", 2, "--budget", 1.0), cli("ask", "lab.db")]
    header, *lines = printed[-1].out.splitlines()
    Path("r.csv").write_text("\n".join([header, *(f"{x}{n**2}" for n, x in enumerate(lines))]))
    printed += [cli("tell", "lab.db", "r.csv"), cli("ask", "lab.db")]
    printed += [cli("show", "lab.db", "--plot", "p.svg")]
    assert "9 new values" in printed[2].out
    assert all((each.out + each.err).replace("\n", "").isprintable() for each in printed)
    assert ElementTree.parse("p.svg").getroot().tag.endswith("svg")


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("init a.db --shape 1000000 1000000", "at most 5,000,000 lines"),
        ("init a.db --shape 1000000000 1000000000", "between 1 and 100,000,000"),
        ("select numpy:hypot --shape 1000000 1000000", "The limit is 2,000,000,000"),
        ("select numpy:hypot --shape 50000 50000", "out of memory. A run needs"),
    ],
)
def test_what_is_too_large_is_refused_within_2_gb(tmp_path, words, message):
    program = """
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
        import streamcss_adapters.__main__
    """
    process = python(program, *words.split(), "--columns", 5, "--budget", 0.3, cwd=tmp_path)
    assert message in process.communicate(timeout=100)[1]
    assert not list(tmp_path.glob("*.csv"))
