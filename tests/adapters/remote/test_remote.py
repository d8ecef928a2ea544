import asyncio
import itertools
import json
import threading
import time
from contextlib import asynccontextmanager, contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anyio
import numpy as np
import pytest
import trustme
from structlog.testing import capture_logs

from faulty_server import MATRIX
from servers import connected
from streamcss import (
    ArgumentError,
    InstrumentError,
    IterativeNormSampling,
    Ledger,
    MeasurementError,
    Meter,
    TransientError,
    drive,
    select,
)
from streamcss.errors import UnexplainedError
from streamcss_adapters import RemoteInstrument, Session, check_oracle, instrument_app, replay
from support import Rig, running, serving

EXPECTED = select(MATRIX, 5, budget=0.5, seed=0, method="iterative")
QUICK = {"timeout": 1.0, "backoff": 0.02, "attempts": 12}


def make():
    return IterativeNormSampling(MATRIX.shape, 5, budget=0.5, seed=0)


@contextmanager
def faulty(books, share, port=0):
    program = "import asyncio, faulty_server; asyncio.run(faulty_server.main())"
    with running(program, port, share, books) as port:
        yield f"http://127.0.0.1:{port}"


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_fifth_of_the_calls_fail_and_no_cell_is_measured_twice(tmp_path, backend):
    async def main(url):
        async with RemoteInstrument(url, **QUICK) as rig:
            return await drive(make(), rig, ledger=ledger)

    ledger = Ledger()
    with faulty(tmp_path / "books", 0.2) as url:
        assert anyio.run(main, url, backend=backend) == EXPECTED
    books = (tmp_path / "books").read_text().split()
    assert len(books) == len(set(books)) == EXPECTED.cells_measured
    assert ledger.retried > 0.1 * ledger.sent


@pytest.mark.slow
async def test_failures_and_a_restart(tmp_path):
    books, path = tmp_path / "books", tmp_path / "run.db"

    async def run(url):
        async with RemoteInstrument(url, **QUICK) as rig, Session(rig, path) as session:
            return await session.drive(make())

    with faulty(books, 0.2) as url:
        task = asyncio.create_task(run(url))
        while not task.done() and not (books.exists() and books.stat().st_size > 2000):
            await asyncio.sleep(0.005)
    await asyncio.sleep(0.1)
    assert not task.done()
    with faulty(books, 0.2, url.rpartition(":")[2]):
        assert await task == EXPECTED == await replay(path)


@pytest.mark.slow
async def test_the_key_survives_a_resume_with_other_settings(tmp_path):
    class LosesReplies(Meter):
        async def answer(self, call, terms):
            await super().answer(call, terms)
            if self.ledger.calls > 40:
                call.put(np.inf)
                raise OSError("power cut")

    books, path = tmp_path / "books", tmp_path / "run.db"
    with faulty(books, 0) as url:
        async with (
            RemoteInstrument(url) as rig,
            Session(LosesReplies(rig, Ledger()), path) as session,
        ):
            with pytest.raises(OSError, match="power cut"):
                await session.drive(make())
        async with RemoteInstrument(url) as rig, Session(rig, path) as session:
            assert len(books.read_text().split()) > len(session.measured)
            assert await session.drive(make(), concurrency=2) == EXPECTED
    assert len(books.read_text().split()) == EXPECTED.cells_measured


async def test_a_served_oracles_own_exception_is_not_retried():
    rig = Rig(MATRIX, fail=lambda _, rows, cols: (cols == 5).any() and ValueError("no such well"))
    async with connected(instrument_app(rig), on_failure="missing") as remote:
        np.testing.assert_array_equal(await remote.measure([0, 0], [4, 5]), [MATRIX[0, 4], np.nan])
    assert rig.calls == 3


@pytest.mark.parametrize(
    "error", [OSError("down"), TransientError("down"), UnexplainedError("down")]
)
async def test_the_servers_memory_does_not_hide_an_outage(error):
    rig, algorithm = Rig(MATRIX, max_cells=1, fail=lambda n, *_: n > 3 and error), make()
    async with connected(instrument_app(rig), on_failure="missing", backoff=0) as remote:
        with pytest.raises(InstrumentError, match=r"4 cells in a row.*down"):
            await drive(algorithm, remote)
    assert len(algorithm.measured) == 6


async def test_a_served_answer_of_the_wrong_shape_stops_at_once():
    rig = Rig(MATRIX)
    rig.matrix = MATRIX[:, :, None]
    async with connected(instrument_app(rig), on_failure="missing") as remote:
        with pytest.raises(InstrumentError, match=r"HTTP 424.*shape"):
            await remote.measure([0, 0], [4, 5])
    assert rig.calls == 1


async def test_calls_queue_at_the_server_and_the_instrument_keeps_its_limit():
    rig, held, peak, full = Rig(MATRIX, delay=0.01, max_cells=50, max_calls=4), 0, 0, anyio.Event()
    app = instrument_app(rig)

    async def counting(scope, receive, send):
        nonlocal held, peak
        if scope["method"] == "POST":
            held += 1
            peak = max(peak, held)
            if held == 6:
                full.set()
            with anyio.fail_after(10):
                await full.wait()
        await app(scope, receive, send)
        held -= scope["method"] == "POST"

    async with connected(counting, attempts=1) as remote:
        assert await drive(make(), remote) == EXPECTED
    assert (peak, rig.measured.max()) == (6, 1)
    assert rig.most_busy <= 4


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "m.npy", MATRIX)
    return tmp_path / "m.npy"


@pytest.mark.slow
async def test_a_measurement_may_outlast_the_http_timeout(source):
    ledger = Ledger()
    with serving(source, "--latency", 5) as url:
        async with RemoteInstrument(url, timeout=3.9, attempts=1) as rig:
            assert await Meter(rig, ledger).measure([1], [2]) == MATRIX[1, 2]
    assert ledger.sent == 1


@pytest.mark.slow
def test_select_from_a_url_with_a_token_that_is_never_written(cli, source, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMCSS_TOKEN", "s3cret-token")
    words = ["--columns", 5, "--budget", 0.5, "--seed", 0, "--method", "iterative", "--json"]
    with serving(source, "--failure-rate", 0.2, "--max-cells", 50) as url, capture_logs() as logs:
        stopped = cli("select", url, *words, "--session", tmp_path / "run.db", "--max-spend", 500)
        assert "limit of 500" in stopped.err
        assert "--max-spend MORE" in stopped.err
        assert "limit of" in cli("resume", tmp_path / "run.db").err
        done = cli("resume", tmp_path / "run.db", "--max-spend", 9000, "--json")
        monkeypatch.setenv("STREAMCSS_TOKEN", "wrong")
        assert "HTTP 401" in cli("select", url, *words).err
    assert json.loads(done.out)["columns"] == EXPECTED.columns
    assert any(log["event"] == "call_failed" for log in logs)
    written = (tmp_path / "run.db").read_bytes().decode("latin-1") + str(logs) + done.err + done.out
    assert "s3cret" not in written


async def test_tls_is_verified(source, tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    certificate.write_to_path(tmp_path / "server.pem")
    with serving(source, "--certfile", tmp_path / "server.pem") as url:
        with pytest.raises(InstrumentError, match="certificate verify failed"):
            await RemoteInstrument(url).__aenter__()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        with pytest.raises(InstrumentError, match="mismatch"):
            await RemoteInstrument(url.replace("127.0.0.1", "localhost")).__aenter__()
        async with RemoteInstrument(url) as rig:
            await check_oracle(rig)


@pytest.mark.parametrize(
    "url", ["ftp://localhost", "http://", "http://me:s3cret@localhost", "http://localhost?t=s3cret"]
)
def test_bad_urls_are_refused_without_being_repeated(url):
    with pytest.raises(ArgumentError, match="URL") as refusal:
        RemoteInstrument(url)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "http://127.0.0.256",
        "http://127.0.0.01:1",
        "http://[::1]x",
        "http://[v1.x]",
        "http://a..invalid",
        "http://a_\N{SNOWMAN}.invalid",
        "http://localhost:port",
        pytest.param("http://localhost/" + "a" * 70_000, id="long"),
    ],
)
def test_a_malformed_url_is_refused_before_connecting(url):
    with pytest.raises(ArgumentError, match="instrument's URL"):
        RemoteInstrument(url)
    with pytest.raises(ArgumentError, match="proxy's URL"):
        RemoteInstrument("http://localhost", proxy=url)


@pytest.mark.parametrize("url", ["http://localhost?", "http://localhost/lab#"])
def test_a_url_that_would_swallow_the_protocols_paths(url):
    with pytest.raises(ArgumentError, match="query"):
        RemoteInstrument(url)


@asynccontextmanager
async def scripted(replies, limits=(), **options):
    """A lab's own server, on the standard library alone, that answers from a script."""
    replies, times, calls = iter(replies), [], {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if "measure" in self.path:
                return self.send(404, {}, {})
            return self.send(200, {"protocol": 1, "shape": [2, 2], **dict(limits)}, {})

        def do_POST(self):
            times.append(time.time())
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            calls[self.headers["Idempotency-Key"]] = len(body["rows"])
            if reply := next(replies):  # or else the connection drops
                self.send(*reply)

        def send(self, status, body, headers):
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            async with RemoteInstrument(url, backoff=0, **options) as rig:
                rig.times, rig.calls = times, calls
                yield rig
        finally:
            server.shutdown()


@pytest.mark.parametrize("bad", [["1"], [True], [1, 2], [float("inf")], [10**400], None, [[1]]])
async def test_a_malformed_value_is_never_taken(bad):
    async with scripted([(200, {"values": bad}, {}), (200, {"values": [0.1]}, {})]) as rig:
        assert await rig.measure([0], [0]) == 0.1


@pytest.mark.parametrize(
    ("limits", "calls"),
    [
        ({}, None),
        ({"max_calls": 4}, 4),
        ({"max_calls": 4, "max_queued": 0}, 4),
        ({"max_calls": 4, "max_queued": 3}, 7),
        ({"max_queued": 1}, 2),
    ],
)
async def test_no_call_is_sent_ahead_unless_the_server_offers_a_queue(limits, calls):
    async with scripted([], limits) as rig:
        assert rig.max_calls == calls


async def test_a_malformed_limit_is_named():
    with pytest.raises(InstrumentError, match="max_queued"):
        await scripted([], {"max_queued": -1}).__aenter__()


async def test_retry_after_as_a_date():
    then = int(time.time()) + 2
    busy = (429, {}, {"Retry-After": formatdate(then, usegmt=True)})
    async with scripted([busy, (200, {"values": [None]}, {})]) as rig:
        assert np.isnan(await rig.measure([0], [0]))
    assert rig.times[1] >= then - 0.05


async def test_values_that_come_with_a_refusal_are_kept_and_an_echoed_token_is_not(monkeypatch):
    monkeypatch.setenv("STREAMCSS_TOKEN", "s3cret")
    partly = {"error": "clot s3cret", "measured": {"rows": [1], "cols": [0], "values": [7]}}
    async with scripted([(422, partly, {}), (422, partly, {})]) as rig:
        with pytest.raises(MeasurementError, match=r"cell \(0, 0\).*clot \[token\]") as failure:
            await rig.measure([0, 1], [0, 0])
    assert failure.value.measured.values.tolist() == [7]


@pytest.mark.parametrize("status", [302, 400, 401, 409])
async def test_a_refusal_of_the_caller_stops_at_once(status):
    async with scripted([(status, {}, {})], on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match=f"HTTP {status}"):
            await rig.measure([0, 1], [0, 0])


SQUARE = [0, 0, 1, 1], [0, 1, 0, 1]
BUSY = (503, {"error": "busy"}, {})


@pytest.mark.parametrize(
    "replies",
    [
        [None],
        [(200, {"values": []}, {"Content-Length": "99"})],
        [(502, "Bad Gateway", {})],
        [(502, {"error": "Bad Gateway"}, {})],
        [(503, "upstream reset", {})],
        [(524, {"error": "A timeout occurred"}, {})],
        [(202, {}, {})],  # whose poll gets 404
        [None, BUSY],
        [(200, "cut", {}), BUSY],
    ],
    ids=str,
)
async def test_a_call_that_the_server_has_not_refused_keeps_its_key(replies):
    async with scripted(itertools.cycle(replies), attempts=2, on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match="may still be measuring"):
            await rig.measure(*SQUARE)
    assert (list(rig.calls.values()), len(rig.times)) == ([4], 2)


@pytest.mark.parametrize(
    "replies",
    [
        [BUSY, BUSY],
        [(500, "Internal Server Error", {})] * 2,
        [None, (503, {"error": "clot", "failed": True}, {})],
        [None, (422, {"error": "clot"}, {})],
    ],
    ids=str,
)
async def test_a_call_that_the_server_has_refused_is_halved(replies):
    halves = [(200, {"values": values}, {}) for values in ([1, 2], [3, 4])]
    async with scripted(replies + halves, attempts=2) as rig:
        assert (await rig.measure(*SQUARE)).tolist() == [1, 2, 3, 4]
    assert list(rig.calls.values()) == [4, 2, 2]


async def test_malformed_values_cost_only_their_own_cells():
    replies = [(200, {"values": values}, {}) for values in ([1, "x", "x", None], ["x", "x"])]
    async with scripted(replies, attempts=2, on_failure="missing") as rig:
        np.testing.assert_array_equal(await rig.measure(*SQUARE), [1, np.nan, np.nan, np.nan])
    assert list(rig.calls.values()) == [4, 2]


@pytest.mark.parametrize("location", ["http://127.0.0.256/", "http://xn--.invalid/", "http:x"])
async def test_a_redirect_to_a_malformed_url_does_not_get_the_call_halved(location):
    replies = itertools.repeat((307, {}, {"Location": location}))
    async with scripted(replies, attempts=1, on_failure="missing") as rig:
        with pytest.raises(InstrumentError):
            await rig.measure(*SQUARE)
    assert list(rig.calls.values()) == [4]


@pytest.mark.parametrize("more", [{}, {"failed": True}], ids=str)
async def test_a_rate_limit_never_gets_a_call_halved(more):
    replies = itertools.repeat((429, {"error": "slow down", **more}, {}))
    async with scripted(replies, attempts=2, on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match="slow down"):
            await rig.measure(*SQUARE)
    assert (list(rig.calls.values()), len(rig.times)) == ([4], 2)
