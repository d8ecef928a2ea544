"""Columns that go wrong in a stream, and its limit on money."""

from contextlib import aclosing

import numpy as np
import pytest

from streamcss import ArgumentError, Cells, RowStream, select
from streamcss.stream.faults import FaultDetector
from streamcss_adapters import synthetic
from support import panel, r_squared

M, FIRST, FAULT = synthetic.low_rank((420, 24), rank=3, noise=0.2, seed=0), 120, 140
M = (M - M.mean(axis=0)) / M.std(axis=0)
START = select(M[:FIRST], 4, budget=0.5, seed=0, center=True)
BAD = START.columns[0]


def follow(start, matrix, n_rows, cells=10, **keywords):
    """The stream, its requests, its predictions and its events."""
    stream, requests, rows, events = RowStream(start, cells, n_rows, 0, **keywords), [], [], []
    while (request := stream.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        requests.append(request)
        rows.append(stream.latest)
        events += [{"event": name, **fields} for name, fields in stream.run_state.events]
        stream.run_state.events.clear()
    return (
        stream,
        requests,
        rows,
        [each for each in events if each["event"] not in ("unusual_row", "columns_chosen")],
    )


def broken(readings, columns=BAD, until=None):
    matrix = M.copy()
    matrix[FAULT:until, columns] = readings
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize(
    ("readings", "within"),
    [
        (np.nan, 30),
        (0.0, 30),
        (50.0, 30),
        (M[FAULT:, BAD] + np.minimum(np.arange(280) / 10, 3), 80),
    ],
    ids=["dead", "stuck at its mean", "stuck high", "drifting"],
)
def test_a_faulty_column_is_replaced_and_is_no_change(readings, within):
    stream, requests, rows, (event,) = follow(START, broken(readings), 160)
    assert (event["event"], event["column"], stream.retired) == ("column_retired", BAD, [BAD])
    assert FAULT <= event["row"] < FAULT + within
    assert len(set(stream.result.columns) - {BAD}) == 4
    assert 0 < sum(BAD in request.cols for request in requests[-50:]) <= 10

    measured = stream.result.measured
    assert measured.rows[measured.cols == BAD].max() < event["since"] < FAULT + within / 3
    assert not any(row.measured[0, BAD] or row.unusual[0] for row in rows[-50:])
    guesses = np.vstack([row.values for row in rows[-50:]])
    assert r_squared(M[230:280], guesses, M) > START.estimated_r2.value - 0.01


def test_a_whole_panel_is_replaced_and_r2_stays_honest():
    stream, *_ = follow(START, broken(np.nan, START.columns), 150)
    assert stream.retired == sorted(START.columns)
    guesses = stream.result.predict(panel(M, stream.result)).values
    guesses[:, stream.retired] = M.mean(axis=0)[stream.retired]  # nothing can check those
    assert stream.r2 == pytest.approx(r_squared(M, guesses, M), abs=0.03)


def test_a_mended_column_comes_back():
    stream, _, _, events = follow(START, broken(9.0, until=180), 120)
    assert [each["event"] for each in events] == ["column_retired", "column_restored"]
    assert (events[1]["row"] > 180, stream.retired) == (True, [])


def test_an_included_column_stays_but_is_not_believed():
    start = select(M[:FIRST], 4, budget=0.5, seed=0, center=True, include=[7])
    stream, requests, rows, _ = follow(start, broken(9.0, 7), 60)
    assert (stream.retired, stream.result.columns[0], len(stream.result.columns)) == ([7], 7, 4)
    assert all(7 in request.cols for request in requests)
    assert rows[-1].values[0, 7] == pytest.approx(M[FIRST + 59, 7], abs=1)


async def test_a_row_that_overtakes_another_is_shown_without_its_retired_readings():
    start = select(M[:FIRST], 4, budget=0.5, seed=0, center=True, include=[7])
    stream, matrix = RowStream(start, 10, 60, 0), broken(2.5, 7)
    async with aclosing(stream.run(max_pending=20)) as requests:
        async for request in requests:
            if request.rows[0] != 170:
                request.fulfil(matrix[request.rows, request.cols])
            if request.rows[0] == 171:
                break
    assert (stream.retired, stream.latest.row_labels) == ([7], [171])
    assert not stream.latest.measured[0, 7]


def test_a_stream_with_no_column_left_goes_on():
    start = select(M[:FIRST], 2, budget=0.5, seed=0, center=True, exclude=range(2, 24))
    stream, *_ = follow(start, broken(np.nan, [0, 1], until=170), 60)
    assert (stream.retired, stream.result.columns) == ([0, 1], [])
    stream, *_ = follow(start, broken(np.nan, [0, 1], until=170), 150)
    assert (stream.retired, sorted(stream.result.columns)) == ([], [0, 1])


@pytest.mark.parametrize(
    "new", [M[FAULT:, ::-1], M[FAULT:] + 3, np.nan], ids=["mixed", "up", "out"]
)
def test_what_befalls_all_columns_is_no_fault_of_any(new):
    *_, events = follow(START, broken(new, slice(None)), 100)
    assert [each["event"] for each in events] == ["changed"] * bool(np.ndim(new))


def test_a_negative_reading_on_the_log_scale_is_named():
    start = select(np.exp(M[:FIRST]), 4, budget=0.5, seed=0, log=True)
    (matrix := np.exp(M))[125, column := start.columns[1]] = -2.0
    _, _, rows, events = follow(start, matrix, 10)
    assert events == [{"event": "negative_reading", "row": 125, "columns": [column]}]
    assert [row.row_labels for row in rows if row.unusual[0]] == [[125]]


@pytest.mark.parametrize(("share_of_zeros", "retired"), [(0.0, [0]), (0.9, [])])
def test_the_detector_weighs_repeats_by_how_common_they_have_been(share_of_zeros, retired):
    random, cols = np.random.default_rng(0), np.array([0])
    earlier = random.normal(size=200) * (random.random(200) > share_of_zeros)
    detector = FaultDetector(1, Cells(np.arange(200), np.zeros(200, int), earlier))
    for row in range(200, 230):
        detector.update(row, cols, np.zeros(1), np.array([True]), np.array([-1.0]))
    assert np.flatnonzero(detector.retired).tolist() == retired


PRICES = np.where(np.arange(24) % 3, 1.0, 100.0)
# The dear columns are the noisy ones, so the cheap ones alone would flatter R².
PRICED = M + np.random.default_rng(0).normal(size=M.shape) * (PRICES > 1)
CHEAP = select(PRICED[:FIRST], 3, budget=0.5, seed=0, center=True, prices=PRICES, max_panel_price=3)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 40])
def test_cheap_checks_are_preferred_and_r2_and_intervals_stay_honest(limit):
    stream, requests, rows, _ = follow(CHEAP, PRICED, 300, price_per_row=limit)
    spent = np.cumsum([PRICES[request.cols].sum() for request in requests]) / np.arange(1, 301)
    assert spent.max() <= limit if limit else spent[-1] < 7 * PRICES.mean() / 3
    guesses = stream.result.predict(panel(PRICED, stream.result)).values
    assert stream.r2 == pytest.approx(r_squared(PRICED, guesses, PRICED), abs=0.1)
    held = np.vstack(
        [(r.low <= t) & (t <= r.high) for r, t in zip(rows, PRICED[FIRST:], strict=True)]
    )
    assert held[:, PRICES > 1].mean() == pytest.approx(0.9, abs=0.06)


def test_the_price_holds_when_a_column_is_replaced():
    prices = np.where(np.isin(np.arange(24), START.columns), 1.0, 3.0 + np.arange(24))
    start = select(M[:FIRST], 4, budget=0.5, seed=0, center=True, prices=prices)
    limit, matrix = start.panel_price + 30, broken(np.nan, start.columns[:2])
    stream, requests, *_ = follow(start, matrix, 80, price_per_row=limit)
    spent = np.cumsum([prices[request.cols].sum() for request in requests])
    assert (spent <= limit * np.arange(1, 81)).all()
    assert set(stream.result.columns) - set(start.columns)


def test_a_column_beyond_the_means_does_not_hold_up_the_checks():
    stream, requests, *_ = follow(CHEAP, PRICED, 60, price_per_row=3.9)
    assert sum(map(len, requests)) == pytest.approx(60 * 3.9, abs=1)
    guesses = stream.result.predict(panel(PRICED, stream.result)).values
    assert stream.r2 == pytest.approx(r_squared(PRICED, guesses, PRICED), abs=0.15)


def checks_by_column(n_rows, **keywords):
    _, requests, *_ = follow(CHEAP, PRICED, n_rows, 7, **keywords)
    return np.bincount(np.concatenate([request.cols for request in requests]), minlength=24)


def test_every_column_is_checked_at_its_rate():
    counts = checks_by_column(280)
    usual = np.median(counts[PRICES == 1])
    assert np.isclose(counts[PRICES == 1], usual, rtol=0.15).sum() == 16 - 3  # but for the chosen
    np.testing.assert_allclose(counts[PRICES > 1], usual / 10, atol=1)


def test_it_waits_for_the_money_and_passes_no_dear_column_over():
    counts = checks_by_column(280, price_per_row=10)
    assert counts.sum() < 5 * 280
    np.testing.assert_allclose(counts[PRICES > 1], np.median(counts[PRICES == 1]) / 10, atol=1)


def test_a_price_needs_prices_and_room():
    with pytest.raises(ArgumentError, match="needs prices"):
        RowStream(START, 10, price_per_row=5)
    with pytest.raises(ArgumentError, match="above the 3 that the chosen columns cost"):
        RowStream(CHEAP, 10, price_per_row=3)
