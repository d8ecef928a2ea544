"""A stream: its R², how soon it notices a change, its false alarms, faulty columns, prices, and
its cost per row."""

import time
import tracemalloc

import numpy as np

from common import row, table
from matrices import command_line, sixteen
from predictions import r_squared
from streamcss import RowStream, select

FIRST, CHANGE, SEEDS = 300, 1500, range(3)


def followed(matrix, count, first, seed):
    """Predictions of the stream, and of its frozen start from the same cells; and the flags."""
    result = select(matrix[:first], count, budget=0.3, seed=seed, center=True)
    stream = RowStream(result, 2 * count, len(matrix) - first, seed)
    guesses, cells, held, changes, unusual, retired = [], [], [], set(), 0, set()
    while (request := stream.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        latest, truth = stream.latest, matrix[request.rows[0]]
        guesses.append(latest.values[0])
        cells.append(latest.measured[0])
        held.append(((latest.low <= truth) & (truth <= latest.high))[~latest.measured].mean())
        changes, unusual = changes | {stream.changed_at}, unusual + stream.unusual
        retired.update(stream.retired)
    frozen = result.predict(np.where(cells, matrix[first:], np.nan)).values
    return np.array(guesses), frozen, sorted(changes - {None}), unusual, len(retired), np.mean(held)


def metro(matrix):
    shuffled = matrix.copy()
    shuffled[CHANGE:] = np.random.default_rng(0).permutation(matrix[CHANGE:], axis=1)
    heads = "seed", "R², stream", "R², frozen", "changes noticed at rows", "columns retired"
    table("metro, time order", *heads)
    for name, data, last in (
        ("all rows", matrix, len(matrix) - FIRST),
        ("shuffled", shuffled, 600),
    ):
        for seed in SEEDS:
            *guesses, changes, _, retired, _ = followed(data, 8, FIRST, seed)
            scores = (r_squared(data[-last:], data[-last:], guess[-last:]) for guess in guesses)
            row(name, seed, *(f"{score:.3f}" for score in scores), changes, retired)


def random_order(cases):
    heads = "rows", "changes", "unusual rows", "columns retired", "R², stream", "R², frozen"
    table("random order", *heads, "cells in interval")
    for name, (matrix, count) in cases.items():
        first, runs = min(len(matrix) // 2, FIRST), []
        for seed in SEEDS if len(matrix) >= 400 else ():
            data = np.random.default_rng(seed).permutation(matrix)[:3000]
            *guesses, changes, unusual, retired, held = followed(data, count, first, seed)
            scores = (r_squared(data[:first], data[first:], guess) for guess in guesses)
            runs.append((len(data) - first, len(changes), unusual, retired, *scores, held))
        if runs:
            counts, means = np.sum(runs, axis=0)[:4], np.mean(runs, axis=0)[4:]
            row(name, *counts.astype(int), *(f"{mean:.3f}" for mean in means))


def watched(stream, matrix):
    """Its predictions, the row at which each column was first retired, and what it asked for."""
    rows, retired, asked = [], {}, []
    while (request := stream.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        rows.append(stream.latest)
        asked.append(request.cols)
        retired = dict.fromkeys(stream.retired, request.rows[0]) | retired
    parts = (np.vstack([getattr(r, name) for r in rows]) for name in ("values", "low", "high"))
    return *parts, retired, asked


def faults(matrix, at=500, settled=130, judged=200):
    """In each seed another of the chosen columns goes wrong."""
    matrix, found = matrix[: at + settled + judged], {}
    for seed in SEEDS:
        result = select(matrix[:FIRST], 8, budget=0.3, seed=seed, center=True)
        bad = result.columns[seed]
        own, truth = matrix[at:, bad], matrix[-judged:]
        without = select(matrix[:FIRST], 8, budget=0.3, seed=seed, center=True, exclude=[bad])
        ramp = 3 * matrix[:, bad].std() * np.minimum(np.arange(len(own)) / 100, 1)
        for name, start, since, readings in (
            ("never had it", without, FIRST, np.nan),
            ("dead", result, at, np.nan),
            ("stuck at 0", result, at, 0.0),
            ("stuck at its mean", result, at, own.mean()),
            ("stuck high", result, at, own.max()),
            ("drifts by 3 SD in 100 rows", result, at, own + ramp),
        ):
            (data := matrix.copy())[since:, bad] = readings
            stream = RowStream(start, 16, len(matrix) - FIRST, seed)
            values, _, _, retired, _ = watched(stream, data)
            rows = retired.pop(bad) - at + 1 if bad in retired else "-"
            others = len(retired) + (stream.changed_at is not None)
            r2 = f"{r_squared(truth, truth, values[-judged:]):.3f}"
            found.setdefault(name, []).append((rows, r2, others))
    table("metro, a faulty column", "rows until retired", "R² afterwards", "other alarms")
    for name, runs in found.items():
        row(name, *(", ".join(map(str, each)) for each in zip(*runs, strict=True)))


def prices(matrix, n_rows=700):
    """A quarter of the columns cost 1, and the others 60."""
    heads = "spent per row", "stream.r2", "its truth", "R², all cells", "dear cells in interval"
    table("metro, random order", *heads)
    costs = np.where(np.arange(matrix.shape[1]) % 4, 60.0, 1.0)
    for limit in (None, 100, 30):
        runs = []
        for seed in SEEDS:
            data = np.random.default_rng(seed).permutation(matrix)[: FIRST + n_rows]
            money = {"prices": costs, "max_panel_price": 8}
            start = select(data[:FIRST], 8, budget=0.3, seed=seed, center=True, **money)
            stream, truth = RowStream(start, 16, n_rows, seed, limit), data[FIRST:]
            values, low, high, _, asked = watched(stream, data)
            chosen = np.isin(np.arange(len(costs)), stream.result.columns)
            alone = stream.result.predict(np.where(chosen, truth, np.nan)).values
            held = ((low <= truth) & (truth <= high))[(low < high) & (costs > 1)].mean()
            scores = (r_squared(data[:FIRST], truth, guess) for guess in (alone, values))
            runs.append((costs[np.concatenate(asked)].sum() / n_rows, stream.r2, *scores, held))
        row(f"price_per_row={limit}", *(f"{mean:.3f}" for mean in np.mean(runs, axis=0)))


def cost_per_row(n_cols=80, span=1000):
    from sklearn.decomposition import IncrementalPCA

    random = np.random.default_rng(0)
    loadings = random.normal(size=(8, n_cols))

    def rows(count):
        return random.normal(size=(count, 8)) @ loadings + random.normal(size=(count, n_cols))

    def follow(stream, count):
        start = time.process_time()
        for values in rows(count):
            request = stream.next_request()
            request.fulfil(values[request.cols])
            assert stream.latest is not None
        return (time.process_time() - start) / count

    result = select(rows(FIRST), 8, budget=0.3, seed=0, center=True)
    young, old, peer = RowStream(result, 16), RowStream(result, 16), IncrementalPCA(8).fit(rows(99))
    follow(young, 500), follow(old, 99_500)
    costs = np.zeros(3)
    for _ in range(10):  # in turns, so that all three meet the same machine
        start = time.process_time()
        for values in rows(span // 10):
            peer.partial_fit(values[None])
        costs[2] += (time.process_time() - start) / span * 10
        costs[:2] += follow(young, span // 10), follow(old, span // 10)
    table("80 columns, 16 cells per row", "ms per row", "ratio")
    names = "stream at row 1,000", "stream at row 100,000", "IncrementalPCA.partial_fit, whole row"
    for name, cost in zip(names, costs, strict=True):
        row(name, f"{100 * cost:.2f}", f"{cost / costs[0]:.2f}")
    tracemalloc.start()
    sizes = [follow(old, 2500) and tracemalloc.get_traced_memory()[0] for _ in range(2)]
    print(f"\nMemory gained over 2,500 rows: {(sizes[1] - sizes[0]) / 1000:.0f} kB")


if __name__ == "__main__":
    every = sixteen(command_line(__doc__).data)
    metro(every["metro_hangzhou"][0])
    faults(every["metro_hangzhou"][0])
    prices(every["metro_hangzhou"][0])
    random_order(every)
    cost_per_row()
