"""`help()` on a public name tells what it takes, and its example runs."""

import doctest
import inspect

import pytest

import streamcss
import streamcss_adapters
from streamcss_adapters import bluesky, plots, sklearn, synthetic

PUBLIC = {
    name: getattr(module, name)
    for module in (streamcss, streamcss_adapters, bluesky, plots, sklearn)
    for name in module.__all__
    if name != "synthetic"
} | {"low_rank": synthetic.low_rank, "coherent": synthetic.coherent}
MADE_BY_THE_LIBRARY = ("Request", "Selection", "Prediction", "Oracle")
ENTRY_POINTS = (
    "select drive plan GreedySelection Selection Request Retry Session FunctionOracle replay"
)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if name in MADE_BY_THE_LIBRARY or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    section = inspect.getdoc(thing).partition("Parameters\n----------\n")[2]
    heads = [line.partition(" : ")[0] for line in section.splitlines() if line[:1].strip()]
    described = {word.strip("* ") for head in heads for word in head.split(",")}
    assert set(inspect.signature(thing).parameters) <= described


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS.split())
def test_each_entry_point_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 2) == (0, True)
