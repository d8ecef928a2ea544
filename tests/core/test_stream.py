import pickle
from contextlib import nullcontext

import anyio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import ArgumentError, InstrumentError, Ledger, Retry, RowStream, drive, select
from streamcss_adapters import SimulatedMatrix
from support import Rig, families, panel, r_squared

M, FIRST = families(0, (900, 40)) + 5, 150
START = select(M[:FIRST], 6, budget=0.4, seed=0, center=True)


def follow(stream, matrix, each=lambda: None):
    predictions = []
    while (request := stream.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        predictions.append(stream.latest)
        each()
    return [
        np.vstack([vars(p)[n] for p in predictions]) for n in ("values", "low", "high", "measured")
    ]


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(6.01, 50), st.integers(0, 9))
def test_each_request_is_one_new_row_within_the_cap(cap, seed):
    stream, spent = RowStream(START, cap, 20, seed), 0
    for number in range(20):
        request = stream.next_request()
        assert set(request.rows) == {FIRST + number}
        assert set(stream.result.columns) <= set(request.cols)
        assert (spent := spent + len(set(request.cols))) <= cap * (number + 1) + 1e-9
        request.fulfil(M[request.rows, request.cols])
        assert stream.latest.row_labels == [FIRST + number]
        np.testing.assert_array_equal(stream.latest.values[0, request.cols], request.values)
    assert stream.next_request() is None
    assert (stream.result.shape, stream.result.cells_measured) == ((FIRST + 20, 40), spent)


@pytest.mark.slow
def test_a_steady_stream_learns_raises_no_alarm_and_knows_how_good_it_is():
    stream, flags, truth = RowStream(START, 12, 750, 0), [], M[FIRST:]
    values, low, high, measured = follow(stream, M, lambda: flags.append(stream.unusual))
    frozen = START.predict(np.where(measured, truth, np.nan)).values
    assert r_squared(truth, values, M) > r_squared(truth, frozen, M) + 0.01
    assert ((low <= truth) & (truth <= high))[~measured].mean() == pytest.approx(0.9, abs=0.03)
    assert (stream.changed_at, any(flags)) == (None, False)
    from_chosen = stream.result.predict(panel(M[:FIRST], stream.result)).values
    assert stream.r2 == pytest.approx(r_squared(M[:FIRST], from_chosen, M), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "n_rows"), [("asyncio", 900), ("trio", 450)])
def test_a_change_is_reported_once(backend, n_rows):
    changed, events, ledger = M.copy(), [], Ledger()
    changed[300:] = np.random.default_rng(0).permutation(M[300:], axis=1)
    stream = RowStream(START, 14, seed=0)
    result = anyio.run(
        lambda: drive(stream, Rig(changed[:n_rows]), on_event=events.append, ledger=ledger),
        backend=backend,
    )
    (change,) = (event for event in events if event["event"] == "changed")
    assert change["since"] <= 302 <= change["row"] < 350
    assert (result.shape, ledger.sent) == ((n_rows, 40), 14 * (n_rows - FIRST))
    new = changed[300:]
    assert r_squared(new, START.predict(panel(new, START)).values, changed) < 0.2
    assert set(result.columns) != set(START.columns)


@pytest.mark.slow
def test_a_change_is_usually_noticed_within_thirty_rows_and_is_learnt():
    changed, noticed, scores = M.copy(), [], []
    changed[300:] = new = np.random.default_rng(0).permutation(M[300:], axis=1)
    for seed in range(5):
        start = select(M[:FIRST], 6, budget=0.4, seed=seed, center=True)
        stream = RowStream(start, 14, 750, seed)
        while (request := stream.next_request()) is not None:
            request.fulfil(changed[request.rows, request.cols])
            if request.rows[0] == 349:
                noticed.append(stream.changed_at or np.inf)
        guess = stream.result.predict(panel(new, stream.result)).values
        scores.append(r_squared(new, guess, changed))
    assert 300 <= min(noticed) <= np.median(noticed) < 330
    assert np.mean(scores) > select(new, 6, budget=1.0, center=True).estimated_r2.value - 0.1


@pytest.mark.slow
def test_it_chooses_again_within_include_and_exclude():
    start = select(M[:FIRST], 6, budget=0.4, seed=0, include=[39], exclude=range(20))
    changed = np.vstack([M[:FIRST], M[FIRST:, ::-1] + np.arange(40)])
    follow(stream := RowStream(start, 20, 750, 0), changed)
    assert set(stream.result.columns) != set(start.columns)
    assert (stream.result.columns[0], min(stream.result.columns) >= 20) == (39, True)


def test_a_wild_row_is_flagged_and_a_dead_one_is_harmless():
    odd, flagged = M.copy(), []
    odd[170] *= 1e200
    odd[180] += 30 * np.random.default_rng(0).normal(size=40)
    odd[190] = np.nan
    stream = RowStream(START, 12, 150, 0)
    values, *_ = follow(stream, odd, lambda: flagged.append(stream.unusual))
    assert (FIRST + np.flatnonzero(flagged)).tolist() == [170, 180]
    assert r_squared(M[200:300], values[50:], M) > START.estimated_r2.value


@pytest.mark.slow
def test_what_it_holds_does_not_grow():
    stream, sizes = RowStream(START, 20, seed=0), []
    for number in range(1500):
        request = stream.next_request()
        request.fulfil(M[request.rows % len(M), request.cols])
        if number in (999, 1499):
            sizes.append(len(pickle.dumps(stream.checkpoint())))
            assert len(stream.measured) == len(START.measured) + 20 * 500
    assert sizes[1] < 1.05 * sizes[0]
    assert len(stream.seen.index) == len(START.measured)


async def test_labels_and_refusals():
    names = [f"c{j}" for j in range(40)]
    rig = SimulatedMatrix(M[:153], row_labels=[f"t{i}" for i in range(153)], col_labels=names)
    result = await drive(stream := RowStream(START, 10), rig)
    assert (stream.latest.row_labels, result.labels) == (
        ["t152"],
        [names[j] for j in START.columns],
    )
    with pytest.raises(ArgumentError, match="40 columns"):
        await drive(RowStream(START), SimulatedMatrix(M[:, :30]))
    with pytest.raises(ArgumentError, match="room for spot checks"):
        RowStream(START, 6)
    with pytest.raises(ArgumentError, match="starts from a result"):
        select(M, 3, budget=0.3, method="row-stream")


def test_one_wild_reading_does_not_spoil_the_running_r2():
    stream = RowStream(START, 40, 90, 0)
    follow(stream, np.where(np.arange(900)[:, None] * 40 + np.arange(40) == 8001, 9999, M))
    assert stream.r2 == pytest.approx(START.estimated_r2.value, abs=0.12)


@pytest.mark.parametrize(
    ("bad", "stops"), [([150], False), ([155, 156], False), (range(153, 999), True)]
)
async def test_a_check_for_an_outage_leaves_other_rows_alone(bad, stops):
    asked = []
    rig = Rig(
        M, max_cells=2, fail=lambda _, r, c: asked.extend(r) or (r[0] in bad and OSError("x"))
    )
    with pytest.raises(InstrumentError, match="4 rows in turn") if stops else nullcontext():
        await drive(RowStream(START, 8, 10, 0), Retry(rig, on_failure="missing"))
    assert asked == sorted(asked)
    assert asked[-1] == (156 if stops else 159)
