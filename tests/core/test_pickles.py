import copy
import dataclasses
import pickle
import pickletools
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamcss import ProtocolError, RowStream, Selection, StreamCSSError, select
from streamcss.data.spec import Origin
from streamcss.model.estimate import Estimate
from streamcss.results import pickles
from streamcss_adapters import synthetic

FIXTURES = Path(__file__).parents[1] / "fixtures" / "pickles"
RELEASED = sorted(path.stem for path in FIXTURES.glob("[0-9]*.pickle"))
KEPT = ("C", "gaps", "coefficients", "intercept", "estimated_error", "estimated_r2")
COMPUTED = (*KEPT, "r2_by_column", "r2_curve")
M = np.tanh(synthetic.low_rank((90, 30), 3, noise=0.05) * 2)

pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning")


def load(name):
    stored = pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    return getattr(stored, "selection_", stored)


def returned_by_release(name):
    commit, case = name.split("-", 1)
    with np.load(FIXTURES / f"{commit}.npz") as arrays:
        return {key.split(".")[1]: arrays[key] for key in arrays if key.startswith(f"{case}.")}


def again(result, protocol=None):
    return pickle.loads(pickle.dumps(result, protocol))


def in_a_fresh_process(data):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    done = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def modules_and_names(data):
    """`data` must be of protocol 3 or less, which spells them out in one instruction."""
    return {argument for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}


def panel_of(result, matrix):
    return np.where(np.isin(np.arange(matrix.shape[1]), result.columns), matrix, np.nan)


def assert_same_prediction(first, second):
    for part in ("values", "low", "high"):
        assert_array_equal(getattr(first, part), getattr(second, part))


# The releases that pickled their objects as they were


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_result_loads_predicts_and_can_be_stored_again(name):
    result, then = load(name), returned_by_release(name)
    assert result.columns == then["columns"].tolist()
    assert_array_equal(result.C[~result.gaps], then["C"][~result.gaps])
    rebuilt = then["C"] @ then["coefficients"] + then.get("intercept", 0.0)
    assert np.linalg.norm(result.reconstruct() - rebuilt) < 0.3 * np.linalg.norm(rebuilt)
    rows = panel_of(result, rebuilt[:5])
    prediction = result.predict(rows)
    assert np.linalg.norm(prediction.values - rebuilt[:5]) < 0.7 * np.linalg.norm(rebuilt[:5])
    assert_same_prediction(again(result).predict(rows), prediction)
    if result.cells is not None:
        cells = result.measured
        assert len(cells) >= result.cells_measured
        assert_array_equal(result.complete().values[cells.rows, cells.cols], cells.values)


@pytest.mark.parametrize("name", [n for n in RELEASED if "used" in n or "light" in n])
def test_what_a_release_had_computed_is_returned_exactly(name):
    result, then = load(name), returned_by_release(name)
    for attribute in set(KEPT) & set(then):
        assert_array_equal(getattr(result, attribute), then[attribute])
    assert_array_equal(result.intercept, then.get("intercept", np.zeros(24)))
    assert (result.estimated_error is None) == ("estimated_error" not in then)
    assert isinstance(result.estimated_r2, Estimate)


@pytest.mark.parametrize("case", ["greedy-used", "light-kernel", "selector"])
def test_a_released_model_predicts_as_it_did(case):
    result, then = load(f"9c3d025-{case}"), returned_by_release(f"9c3d025-{case}")
    prediction = result.predict(then["new_rows"])
    for part in ("values", "low", "high"):
        assert_allclose(getattr(prediction, part), then[part], rtol=0, atol=1e-9)


def test_a_released_model_without_noise_is_certain_only_of_rows_that_its_cells_determine():
    result, then = load("9c3d025-light-exact"), returned_by_release("9c3d025-light-exact")
    prediction, determined = result.predict(then["new_rows"]), [0, 1, 3]
    assert_allclose(prediction.values[determined], then["values"][determined], rtol=0, atol=1e-9)
    for part in ("low", "high"):
        assert_allclose(getattr(prediction, part)[determined], then[part][determined], atol=1e-4)
    # Row 2 lacks a chosen cell, and the release's own rounding moved it by this much.
    assert_allclose(prediction.values[2], then["values"][2], atol=0.02)
    truth = runpy.run_path(str(FIXTURES / "make_pickles.py"))["EXACT"]
    rows = panel_of(result, truth)
    rows[:, result.columns[0]] = np.nan
    unsure = result.predict(rows)
    assert 0.8 < ((unsure.low <= truth) & (truth <= unsure.high))[~unsure.measured].mean() < 1


@pytest.mark.parametrize("name", [name for name in RELEASED if "paper" in name])
def test_the_papers_estimator_carries_over(name):
    assert_allclose(load(name).coefficients, returned_by_release(name)["coefficients"], atol=1e-9)


@pytest.mark.parametrize("commit", ["7f39ae9", "9c3d025"])
def test_labels_progress_and_held_out_cells_carry_over(commit):
    result = load(f"{commit}-greedy")
    assert result.labels == [f"c{column}" for column in result.columns]
    assert result.complete().row_labels[:2] == ["r0", "r1"]
    assert result.progress[-1][1] == result.columns
    assert len(result.provenance.held_out.keys) and result.provenance.compared_columns
    assert not result.stored


def test_targets_prices_and_units_carry_over():
    result = load("9c3d025-aims")
    assert result.spec.center and result.spec.scale
    assert np.flatnonzero(result.spec.targets).tolist() == list(range(12, 24))
    assert result.panel_price == sum(1 + column % 3 for column in result.columns)


def attributes_as_released(name, monkeypatch):
    states = []
    with monkeypatch.context() as patch:
        patch.setattr(Selection, "__setstate__", lambda _, state: states.append(state))
        load(name)
    return states[0]


def test_values_that_a_release_had_computed_together_stay_together(monkeypatch):
    old = attributes_as_released("9c3d025-greedy-used", monkeypatch)
    coefficients, r2 = old.pop("coefficients"), old.pop("estimated_r2")
    result = Selection(**pickles.fields_from(old))
    assert_array_equal(result.coefficients, coefficients)
    assert result.estimated_r2 == r2


def test_an_error_that_a_release_had_read_from_a_log_carries_over(monkeypatch):
    old = attributes_as_released("9c3d025-greedy", monkeypatch)
    old["logged_error"] = Estimate(0.2, 0.1, 0.3)
    assert Selection(**pickles.fields_from(old)).estimated_error == (0.2, 0.1, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["7f39ae9-norm-paper", "9c3d025-greedy-used", "7f39ae9-selector"])
def test_a_process_that_has_imported_nothing_loads_a_released_result(name):
    assert "Select" in in_a_fresh_process((FIXTURES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    "name", [b"streamcss.numerics.holdout\nErrorEstimate", b"streamcss.model.estimate\nEstimate"]
)
def test_a_released_estimate_loads_by_itself(name):
    data = b"\x80\x02c" + name + b"\nF0.2\nF0.1\nF0.3\n\x87\x81."
    assert in_a_fresh_process(data).strip() == "0.2 (90% interval 0.1 to 0.3)"


def test_a_released_prediction_loads_by_itself():
    table = np.ones((1, 2))
    state = {"values": table, "low": table - 1, "high": table + 1, "measured": table < 0}
    state |= {"level": 0.9, "row_labels": ["r"], "col_labels": ["a", "b"]}
    data = (
        b"\x80\x02cstreamcss.prediction\nPrediction\n)\x81" + pickle.dumps(state, 2)[2:-1] + b"b."
    )
    assert pickle.loads(data).to_frame("high").loc["r", "b"] == 2


# The versioned state


def greedy():
    frame = pd.DataFrame(M[:80]).add_prefix("c")
    aims = {"targets": [f"c{j}" for j in range(15)], "prices": 1.0 + np.arange(30) % 3}
    return select(frame, 4, budget=0.6, center=True, scale=True, seed=0, **aims)


def stream():
    start = select(M[:40], 4, budget=0.6, center=True, seed=0)
    rows = RowStream(start, cells_per_row=10, n_rows=30, seed=0)
    while (request := rows.next_request()) is not None:
        request.fulfil(M[request.rows, request.cols])
    return rows.result


def grown():
    result = select(M[:80], 3, budget=0.5, whole_columns=False, include=[2], seed=0)
    spec = dataclasses.replace(result.spec, grown_from=Origin((40, 30), [2, 5]))
    return dataclasses.replace(result, spec=spec)


RUNS = {
    "greedy": greedy,
    "stream": stream,
    "grown": grown,
    "light": lambda: greedy().without_cells(),
    "norm": lambda: select(M, 4, budget=0.7, method="norm", estimator="paper", seed=0),
    "leverage": lambda: select(M, 4, budget=0.7, method="leverage", estimator="paper", seed=0),
    "zeros": lambda: select(np.zeros((20, 30)), 2, budget=0.8, seed=0),
}


def answers(result):
    found = {name: getattr(result, name) for name in KEPT}
    predictions = [result.predict(panel_of(result, M[80:]))]
    if result.cells is not None:
        found |= {name: getattr(result, name) for name in COMPUTED}
        found |= {"next": result.next_cells(5), "fewer": result.error_of(result.columns[:2])}
        predictions.append(result.complete())
    return found | {"predictions": [(p.values, p.low, p.high) for p in predictions]}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_a_result_comes_back_exactly_and_names_no_private_class(run):
    result = RUNS[run]()
    before, expected, after = pickle.dumps(result, 3), answers(result), pickle.dumps(result, 3)
    for data in (before, after):
        names = {name for name in modules_and_names(data) if not name.startswith("numpy")}
        assert names == {"streamcss.selection Selection"}
        loaded = pickle.loads(data)
        assert loaded == result
        for name in ("matrix", "spec", "progress", "labels", "panel_price"):
            assert getattr(loaded, name) == getattr(result, name)
        np.testing.assert_equal(answers(loaded), expected)


def assert_every_field_is_in(state, value):
    is_dataclass = dataclasses.is_dataclass(value)
    # A field that is not compared is worked out from the others.
    names = (
        [f.name for f in dataclasses.fields(value) if f.compare] if is_dataclass else value._fields
    )
    assert set(names) <= set(state), type(value)
    for name in names:
        part = getattr(value, name)
        if dataclasses.is_dataclass(part) or hasattr(part, "_fields"):
            assert_every_field_is_in(state[name], part)


def test_no_field_is_left_out_of_the_state():
    for result in (greedy(), RUNS["norm"]()):
        forecaster = result.forecaster
        state = result.__getstate__()
        assert_every_field_is_in(state, result)
        assert_every_field_is_in(state["stored"]["forecaster"], forecaster)


def test_what_was_computed_is_stored_and_nothing_is_computed_for_storing():
    result = greedy()
    assert set(again(result).stored) == {"warnings"}  # which the run has raised
    assert result.coefficients.any() and result.estimated_r2
    assert set(again(result).stored) == {
        "coefficients",
        "intercept",
        "log_offset",
        "estimated_r2",
        "warnings",
    }
    answers(result)
    assert set(again(again(result)).stored) == {*COMPUTED, "log_offset", "forecaster", "warnings"}


def test_more_cells_replace_what_was_stored():
    result = greedy()
    answers(result)
    rows, cols = result.next_cells(40)
    known = rows, cols, M[rows, cols]
    np.testing.assert_equal(answers(again(result).updated(known)), answers(result.updated(known)))


def test_fields_that_a_state_lacks_get_their_defaults():
    state = greedy().without_cells().__getstate__()
    model = state["stored"]["forecaster"]["model"]
    del state["spec"]["max_rounds"], model["correction"], model["factors"]["prior"]
    result = Selection(**pickles.fields_from(state))
    assert result.spec.max_rounds is None and result.forecaster.model.correction is None


def test_a_newer_state_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickles, "VERSION", pickles.VERSION + 1)
        data = pickle.dumps(RUNS["norm"]())
    with pytest.raises(StreamCSSError, match=r"newer streamcss.*upgrade"):
        pickle.loads(data)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda result: again(result, 0)])
def test_copies(duplicate):
    result = greedy()
    expected, twin = answers(result), duplicate(result)
    assert twin is not result and twin == result
    assert np.shares_memory(twin.C, result.C) == (duplicate is copy.copy)
    np.testing.assert_equal(answers(twin), expected)


# Version 1, under whatever model comes later


@pytest.mark.parametrize("case", ["used", "unused", "light"])
def test_version_1_keeps_its_facts_and_predicts(case):
    fixture = load("version-1")
    result, then = fixture[case], fixture["returned"]
    for name in ("columns", "labels", "panel_price"):
        assert_array_equal(getattr(result, name), then[name])
    assert result.spec.center and result.spec.scale and result.spec.targets
    truth, predicted = then["truth"], result.predict(then["new_rows"]).values
    missed, spread = (predicted - truth[80:]) / truth.std(0), truth[80:] - truth.mean(0)
    assert np.linalg.norm(missed) < 0.6 * np.linalg.norm(spread / truth.std(0))
    if case == "light":
        with pytest.raises(ProtocolError, match="without its cells"):
            result.complete()
    else:
        cells = result.measured
        assert len(cells) == result.cells_measured
        assert_array_equal(cells.values, truth[cells.rows, cells.cols])
        assert np.isfinite(result.complete().values).all() and result.estimated_error


@pytest.mark.parametrize(("case", "names"), [("used", COMPUTED), ("light", KEPT)])
def test_version_1_returns_what_it_had_computed(case, names):
    fixture = load("version-1")
    result, then = fixture[case], fixture["returned"]
    for name in names:
        assert_array_equal(getattr(result, name), then[name])
    prediction = result.predict(then["new_rows"])
    for part in ("values", "low", "high"):
        assert_allclose(getattr(prediction, part), then[part], rtol=1e-9)
