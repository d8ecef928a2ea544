"""Small tools that many tests use."""

import json
import os
import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing, contextmanager
from pathlib import Path

import anyio
import numpy as np
import pytest

from streamcss.algorithms.registry import BUILT_IN, make_algorithm
from streamcss_adapters.storage.connection import Connection

METHODS = list(BUILT_IN)


def answer(algorithm, matrix):
    """Run to the end, and return the requests."""
    requests = []
    while (request := algorithm.next_request()) is not None:
        request.fulfil(matrix[request.rows, request.cols])
        requests.append(request)
    return requests


def select_quickly(matrix, n_columns, method="greedy", **options):
    """As `select`, without the search for wrong readings, which many small runs can do without."""
    algorithm = make_algorithm(method, matrix.shape, n_columns, **options)
    algorithm.run_state.has_warned = True
    answer(algorithm, matrix)
    return algorithm.result


def times_asked(requests, shape):
    counts = np.zeros(shape, dtype=int)
    for request in requests:
        np.add.at(counts, (request.rows, request.cols), 1)
    return counts


def families(seed, shape=(100, 150)):
    """Columns come in families of unequal size, and each has noise of its own."""
    random = np.random.default_rng(seed)
    shares = 1 / np.arange(1, 21)
    family = random.choice(20, shape[1], p=shares / shares.sum())
    noise = random.normal(size=shape) * random.uniform(0.1, 0.8, shape[1])
    return random.normal(size=(shape[0], 20))[:, family] + noise


def panel(rows, result):
    """The rows with nothing but their chosen columns measured."""
    return np.where(np.isin(np.arange(rows.shape[1]), result.columns), rows, np.nan)


def r_squared(truth, guess, earlier_rows):
    return 1 - ((truth - guess) ** 2).sum() / ((truth - earlier_rows.mean(axis=0)) ** 2).sum()


def share_held(prediction, truth, where=True):
    """Of the predicted cells, by their intervals."""
    inside = (prediction.low <= truth) & (truth <= prediction.high)
    return inside[~prediction.measured & where].mean()


class Rig:
    """An instrument as a user would write it, which keeps its own books."""

    def __init__(self, matrix, *, delay=0.0, fail=None, **attributes):
        self.matrix, self.shape = matrix, matrix.shape
        self.delay, self.fail = delay, fail
        self.measured = np.zeros(matrix.shape, dtype=int)
        self.calls = self.cells_sent = self.busy = self.most_busy = self.largest_call = 0
        vars(self).update(attributes)

    async def measure(self, rows, cols):
        self.calls += 1
        self.cells_sent += len(rows)
        number = self.calls
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        self.largest_call = max(self.largest_call, len(rows))
        try:
            if self.fail and (error := self.fail(number, rows, cols)):
                raise error
            await anyio.sleep(self.delay() if callable(self.delay) else self.delay)
        finally:
            self.busy -= 1
        np.add.at(self.measured, (rows, cols), 1)
        return self.matrix[rows, cols]


def sql(path, statement, *parameters):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, parameters).fetchall()


def edit_log(path, event, field, value):
    """Change a field in every such event of a session file."""
    statement = "UPDATE events SET data = json_set(data, ?, json(?)) WHERE event = ?"
    sql(path, statement, f"$.{field}", json.dumps(value), event)


def count_events(path, event):
    return sql(path, "SELECT count(*) FROM events WHERE event = ?", event)[0][0]


def fill_the_disk_at(monkeypatch, pages):
    """For session files that are opened from now on. Change `pages[0]` to make room."""
    query = Connection.query

    async def limited(self, statement, *parameters):
        if statement == "BEGIN IMMEDIATE":
            await query(self, f"PRAGMA max_page_count = {pages[0]}")
        return await query(self, statement, *parameters)

    monkeypatch.setattr(Connection, "query", limited)


def python(program, *arguments, **keywords):
    """Start a Python process that can import this module."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parent)},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **keywords},
    )


def output_of(process):
    """Also checks that the process ends, and ends well."""
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals or limits")


@contextmanager
def running(program, *arguments):
    """A server process, and the first line that it prints."""
    with python(program, *arguments) as process:
        try:
            line = process.stdout.readline().strip()
            assert line, process.stderr.read()
            yield line
        finally:
            process.kill()


def serving(*arguments):
    program = "import streamcss_adapters.__main__"
    return running(program, "serve", "--port", 0, *arguments)


def described(seed, shape=(90, 70), noise=0.3):
    """A matrix that follows from two numbers for each row and for each column, and those."""
    random = np.random.default_rng(seed)
    rows, cols = (random.uniform(-1, 1, (size, 2)) for size in shape)
    scores, loadings = (
        np.sin(points @ random.normal(size=(2, 6)) * 2 + random.uniform(0, 6, 6))
        + 0.15 * random.normal(size=(len(points), 6))
        for points in (rows, cols)
    )
    return scores @ loadings.T + noise * random.normal(size=shape), rows, cols
