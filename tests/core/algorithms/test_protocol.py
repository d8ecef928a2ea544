import inspect
import subprocess
import sys
import threading
from contextlib import aclosing

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from streamcss import (
    Algorithm,
    AnswerError,
    ArgumentError,
    BudgetError,
    Cells,
    IterativeNormSampling,
    LeverageSampling,
    ProtocolError,
    select,
)
from streamcss_adapters import synthetic
from support import answer, times_asked

M = synthetic.low_rank((30, 40), 5, noise=0.1)


def make(**keywords):
    return IterativeNormSampling(M.shape, 4, **{"budget": 0.5, "seed": 0, **keywords})


EXPECTED = select(M, 4, budget=0.5, seed=0, method="iterative")


async def finish(algorithm):
    async for request in algorithm.run():
        request.fulfil(M[request.rows, request.cols])
    return algorithm.result


async def test_answering_with_fulfil():
    assert inspect.isasyncgen(make().run())
    assert await finish(make()) == EXPECTED


async def test_answering_with_asend():
    algorithm = make()
    requests = algorithm.run()
    request = await anext(requests)
    with pytest.raises(StopAsyncIteration):
        while True:
            request = await requests.asend(M[request.rows, request.cols].tolist())
    assert algorithm.result == EXPECTED


async def test_going_on_without_an_answer_says_how_to_answer():
    algorithm = make()
    with pytest.raises(ProtocolError, match=r"req\.fulfil\(values\).*gen\.asend\(values\)"):
        async for _ in algorithm.run():
            pass
    with pytest.raises(ProtocolError, match="no result"):
        _ = algorithm.result
    assert await finish(algorithm) == EXPECTED


async def test_a_refused_asend_leaves_the_request_open():
    algorithm = make()
    requests = algorithm.run()
    await anext(requests)
    with pytest.raises(AnswerError, match="still open"):
        await requests.asend([1.0, 2.0])
    assert await finish(algorithm) == EXPECTED


async def test_a_loop_that_was_left_goes_on_with_the_open_cells():
    algorithm = make()
    async with aclosing(algorithm.run()) as requests:
        async for request in requests:
            done = request.split(50)[1]
            done.fulfil(M[done.rows, done.cols])
            break
    assert len(algorithm.measured) == 50
    rest = answer(algorithm, M)
    assert times_asked([done, *rest], M.shape).max() == 1
    assert algorithm.result == EXPECTED


@pytest.mark.parametrize("bad", [np.inf, -np.inf, 1j, "0.5", b"1", [1, 2], 10**400])
def test_a_bad_value_is_refused_by_cell_and_the_request_stays_open(bad):
    request = make().next_request()
    values = M[request.rows, request.cols].tolist()
    with pytest.raises(AnswerError, match=rf"cell \({request.rows[3]}, {request.cols[3]}\)"):
        request.fulfil([*values[:3], bad, *values[4:]])
    assert not request.fulfilled
    request.fulfil(values)
    assert request.fulfilled


@pytest.mark.parametrize("values", [[], [1.0], 1.0, None, np.ones((2, 2)), np.ones(10**4)])
def test_a_wrong_length_is_refused(values):
    request = make().next_request()
    with pytest.raises(AnswerError, match=f"expected {len(request)} values"):
        request.fulfil(values)


def test_an_answer_is_copied_and_cannot_be_given_twice():
    algorithm = make()
    request = algorithm.next_request()
    buffer = M[request.rows, request.cols]
    request.fulfil(buffer)
    buffer[:] = 0
    with pytest.raises(ProtocolError, match="already"):
        request.split(5)[0].fulfil(np.zeros(5))
    answer(algorithm, M)
    assert algorithm.result == EXPECTED


def test_requests_describe_themselves_and_are_read_only():
    requests = answer(LeverageSampling(M.shape, 4, budget=0.5, seed=0), M) + answer(make(), M)[:1]
    assert [(r.kind, r.phase) for r in requests] == [
        ("rows", "rows"),
        ("columns", "columns"),
        ("cells", "probe"),
    ]
    for request in (requests[0], requests[0].split(7)[2]):
        with pytest.raises(ValueError, match="read-only"):
            request.rows[0] = 0


HAVE = np.random.default_rng(0).random(M.shape) < 0.2
ROWS, COLS = np.nonzero(HAVE)


@pytest.mark.parametrize(
    "known",
    [
        Cells(ROWS, COLS, M[HAVE]),
        dict(zip(zip(ROWS, COLS, strict=True), M[HAVE], strict=True)),
        np.where(HAVE, M, np.nan),
        np.ma.array(M, mask=~HAVE),
        pd.DataFrame(np.where(HAVE, M, np.nan)),
        scipy.sparse.csr_array(M * HAVE),
        scipy.sparse.dok_array(M * HAVE),
    ],
    ids=lambda known: type(known).__name__,
)
def test_every_form_of_known_means_the_same(known):
    algorithm, plain = make(known=known), make(known=(ROWS, COLS, M[HAVE]))
    assert not times_asked(answer(algorithm, M), M.shape)[HAVE].any()
    answer(plain, M)
    assert algorithm.result == plain.result != EXPECTED


def test_a_known_matrix_needs_no_budget():
    algorithm = make(known=M, budget=0)
    assert answer(algorithm, M) == []
    assert algorithm.result.columns == select(M, 4, budget=1.0, seed=0, method="iterative").columns


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"budget": 1.5}, "share in"),
        ({"budget": 0.0}, "share in"),
        ({"budget": float("nan")}, "share in"),
        ({"budget": True}, "number of cells"),
        ({"budget": "0.3"}, "number of cells"),
        ({"budget": -1}, "at least 0"),
        ({"seed": -1}, "seed"),
        ({"seed": 1.5}, "seed"),
        ({"known": ([0], [40], [1.0])}, "column 40 is outside"),
        ({"known": ([-1], [0], [1.0])}, "row -1 is outside"),
        ({"known": ([0.5], [0], [1.0])}, "integers"),
        ({"known": ([1, 1], [2, 2], [1.0, 2.0])}, r"cell \(1, 2\) two values"),
        ({"known": np.ones((3, 3))}, r"known is \(3, 3\)"),
        ({"include": [1], "exclude": [1]}, "both"),
        ({"include": range(5)}, "include names 5"),
        ({"exclude": range(38)}, "only 2 that are not excluded"),
        ({"m": 31}, "between 1 and 30"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ArgumentError, match=message):
        make(**keywords)


def test_a_share_is_read_as_written():
    assert IterativeNormSampling((10, 10), 1, budget=0.29).budget == 29


def test_a_drawn_seed_is_recorded():
    first = select(M, 4, budget=0.5)
    assert select(M, 4, budget=0.5, seed=first.seed) == first
    assert make(seed=None).seed != make(seed=None).seed


class Brightest(Algorithm):
    method = "brightest"

    def choose(self):
        self.thread = threading.current_thread()
        first_row = yield from self.seen.rows([0])
        columns = np.argsort(-first_row[0])[: self.n_columns]
        yield from self.seen.columns(columns)
        return columns


async def test_a_new_method_is_one_short_class_and_runs_off_the_event_loop():
    algorithm = Brightest(M.shape, 3, budget=0.2)
    assert (await finish(algorithm)).columns == np.argsort(-M[0])[:3].tolist()
    assert algorithm.thread is not threading.current_thread()


def test_a_method_cannot_overspend():
    class Glutton(Algorithm):
        method = "glutton"

        def choose(self):
            yield from self.seen.rows(range(30))

    algorithm = Glutton(M.shape, 3, budget=0.2)
    with pytest.raises(BudgetError, match="1,200 cells, but 240 are left"):
        algorithm.next_request()
    with pytest.raises(ProtocolError, match="broke off"):
        algorithm.next_request()


def test_other_packages_add_methods_through_entry_points(tmp_path, monkeypatch):
    (tmp_path / "plugged.py").write_text(
        "from streamcss import UniformSampling\nclass Mine(UniformSampling):\n    method = 'mine'\n"
    )
    (info := tmp_path / "plugged-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plugged\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[streamcss.algorithms]\nmine = plugged:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert select(M, 3, budget=0.5, method="mine").method == "mine"
    with pytest.raises(ArgumentError, match=r"no method 'yours'.*iterative.*mine"):
        select(M, 3, budget=0.5, method="yours")


def test_importing_and_running_leave_the_process_alone():
    program = """
import asyncio, logging, random, numpy as np, structlog
before = random.getstate(), np.random.get_state()[1].tolist()
import streamcss, streamcss_adapters
algorithm = streamcss.NormSampling((9, 9), 2, budget=1.0)
asyncio.run(streamcss.drive(algorithm, streamcss_adapters.SimulatedMatrix(np.eye(9))))
assert before == (random.getstate(), np.random.get_state()[1].tolist())
assert not structlog.is_configured() and not logging.getLogger().handlers
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
