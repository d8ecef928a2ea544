"""The client against a lab's FastAPI server and nginx; the server against another client."""

import asyncio
import itertools
import time

import httpx2
import numpy as np
import pytest
from fastapi import FastAPI
from fastapi.responses import JSONResponse, PlainTextResponse, StreamingResponse

from servers import Lab, connected, hosted, nginx
from streamcss import (
    Cells,
    InstrumentError,
    IterativeNormSampling,
    Ledger,
    MeasurementError,
    Meter,
    TransientError,
    drive,
    select,
)
from streamcss_adapters import (
    RemoteInstrument,
    Session,
    check_oracle,
    instrument_app,
    synthetic,
)
from streamcss_adapters.remote import calls, wire
from support import Rig, serving

M = synthetic.low_rank((14, 20), 3, noise=0.1)
SETTINGS = {"budget": 0.5, "seed": 0, "method": "iterative"}
EXPECTED = select(M, 3, **SETTINGS)
CELLS = np.arange(8), np.arange(8)


def make():
    return IterativeNormSampling(M.shape, 3, budget=0.5, seed=0)


def describing(**about):
    app = FastAPI()
    app.get("/v1/describe")(lambda: {"shape": M.shape, **about})
    return app


@pytest.mark.parametrize("identity", [None, "plate 7", 7])
async def test_a_server_written_from_the_protocol_page(identity):
    lab = Lab(M, identity)
    async with connected(lab.app, attempts=1) as rig:
        assert await drive(make(), rig) == EXPECTED
    assert (lab.measured.sum(), lab.measured.max()) == (EXPECTED.cells_measured, 1)


@pytest.mark.parametrize("logged", [False, True])
async def test_a_new_sample_is_measured_anew(tmp_path, logged):
    rig = Rig(M)
    async with connected(instrument_app(rig)) as remote:
        for factor in (1, 2):
            rig.matrix = factor * M
            async with Session(remote, tmp_path / f"{factor}.db") as session:
                result = await (session.drive(make()) if logged else drive(make(), remote))
            np.testing.assert_array_equal(result.C, factor * EXPECTED.C)
            assert await remote.measure([0], [0]) == factor * M[0, 0]


async def test_check_oracle_sees_a_drifting_instrument_behind_a_server():
    class Drifting(Rig):
        async def measure(self, rows, cols):
            return await super().measure(rows, cols) + self.calls

    async with connected(instrument_app(Drifting(M, max_cells=1))) as remote:
        with pytest.raises(AssertionError, match="same values"):
            await check_oracle(remote)


def test_a_client_whose_keys_come_from_the_cells_alone_gets_no_old_sample():
    rig, body = Rig(M), {"rows": [1], "cols": [2], "identity": None}
    headers = {"Idempotency-Key": wire.idempotency_key(None, np.array([1]), np.array([2]))}
    with hosted(instrument_app(rig)) as url, httpx2.Client(base_url=url, trust_env=False) as client:
        for factor in (1, 2):
            rig.matrix = factor * M
            client.get("/v1/describe")
            for _retry in range(2):
                reply = client.post("/v1/measure", json=body, headers=headers)
                assert reply.json()["values"] == [factor * M[1, 2]]
    assert rig.calls == 2


def test_serve_takes_an_identity(cli, tmp_path):
    np.save(tmp_path / "m.npy", M)
    with serving(tmp_path / "m.npy", "--identity", "batch 12") as url:
        cli("select", url, "--columns", 2, "--budget", 0.5, "--session", tmp_path / "run.db")
    assert "(batch 12)" in cli("show", tmp_path / "run.db").out


async def test_a_frameworks_422_is_shown_and_not_blamed_on_cells():
    app, algorithm = describing(), make()
    app.post("/v1/measure")(lambda plate: None)
    async with connected(app, on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match=r"HTTP 422.*plate.*Field required"):
            await drive(algorithm, rig)
    assert not len(algorithm.measured)


@pytest.mark.parametrize("max_cells", [1, 50])
async def test_a_run_in_which_every_cell_is_blamed_stops_with_nothing_stored(tmp_path, max_cells):
    rig = Rig(M, max_cells=max_cells, fail=lambda *_: MeasurementError("no plate"))
    async with (
        connected(instrument_app(rig), on_failure="missing") as remote,
        Session(remote, tmp_path / "run.db") as session,
    ):
        with pytest.raises(InstrumentError, match=r"nothing at all.*no plate"):
            await session.drive(make())
        assert not len(session.measured)


@pytest.mark.slow
@pytest.mark.parametrize("status", [429, 502, 503])
@pytest.mark.parametrize("body", [{"error": "busy"}, "busy"])
async def test_polls_that_fail_use_up_no_attempts(status, body):
    lab, ledger, polls = Lab(M), Ledger(), itertools.count()
    lab.spoil_poll = lambda: next(polls) < 7 and JSONResponse(body, status)
    async with connected(lab.app, attempts=1) as rig:
        np.testing.assert_array_equal(await Meter(rig, ledger).measure(*CELLS), M[CELLS])
    assert lab.measured.sum() == ledger.sent == 8


async def test_an_accepted_call_is_never_halved(monkeypatch):
    monkeypatch.setattr(calls, "_PATIENCE", 0.02)
    lab = Lab(M)
    lab.spoil_poll = lambda: JSONResponse({"error": "busy"}, 503)
    async with connected(lab.app, attempts=3, backoff=0, on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match="busy"):
            await rig.measure(*CELLS)
    assert lab.measured.sum() == 8


async def test_a_measurement_that_fails_after_it_was_accepted_is_tried_again():
    class Slow(Rig):
        async def measure(self, rows, cols):
            await asyncio.sleep(0.15)
            return await super().measure(rows, cols)

    rig = Slow(M, fail=lambda number, *_: number == 1 and TransientError("bubble"))
    async with connected(instrument_app(rig), timeout=1.9, deadline=60) as remote:
        np.testing.assert_array_equal(await remote.measure(*CELLS), M[CELLS])


async def test_a_deadline_stops_the_run_and_a_resume_collects_the_call(tmp_path):
    lab = Lab(M)
    lab.spoil_poll = lambda: JSONResponse({}, 429)
    with hosted(lab.app) as url:
        hasty = RemoteInstrument(url, deadline=0.5, on_failure="missing")
        async with hasty, Session(hasty, tmp_path / "run.db") as session:
            with pytest.raises(InstrumentError, match=r"deadline of 0\.5 s"):
                await session.drive(make())
        lab.spoil_poll = lambda: None
        async with RemoteInstrument(url) as rig, Session(rig, tmp_path / "run.db") as session:
            assert await session.resume() == EXPECTED
    assert lab.measured.max() == 1


async def test_an_endless_reply_is_the_servers_fault():
    app, posts = describing(), []

    async def endless():
        while True:
            yield b" " * 2**16
            await asyncio.sleep(0)

    app.post("/v1/measure")(lambda: posts.append(1) or StreamingResponse(endless()))
    async with connected(app, on_failure="missing") as rig:
        with pytest.raises(InstrumentError, match="goes on beyond"):
            await rig.measure(*CELLS)
    assert len(posts) == 1


async def test_a_shape_beyond_the_limit_is_named():
    with pytest.raises(InstrumentError, match="rows must be between 1 and 100,000,000"):
        await connected(describing(shape=[10**9, 10**9]), attempts=1).__aenter__()


async def test_retry_after_in_the_asctime_form_is_utc(monkeypatch):
    monkeypatch.setenv("TZ", "WEST8")
    getattr(time, "tzset", int)()
    app, headers = describing(), {"Retry-After": time.asctime(time.gmtime(time.time() + 7200))}
    app.post("/v1/measure")(lambda: PlainTextResponse("", 503, headers))
    try:
        async with connected(app) as rig:
            with pytest.raises(InstrumentError, match=r"in 2\.0 hours"):
                await rig.measure(*CELLS)
    finally:
        monkeypatch.undo()
        getattr(time, "tzset", int)()


async def test_select_inside_a_running_loop(tmp_path):
    with hosted(instrument_app(Rig(M, max_cells=10, max_calls=4))) as url:
        async with RemoteInstrument(url) as rig, Session(rig, tmp_path / "run.db") as session:
            assert select(rig, 3, **SETTINGS) == select(session, 3, **SETTINGS) == EXPECTED
            assert select(session, 3, budget=0.9, seed=1).cells_measured > EXPECTED.cells_measured
            await session.drive(IterativeNormSampling(M.shape, 3, budget=1.0))


async def test_behind_nginx_with_gzip_a_prefix_a_rate_limit_and_a_token(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMCSS_TOKEN", "s3cret")
    rig = Rig(M, max_cells=4, max_calls=4, delay=0.005)
    rules = "gzip on; gzip_types *; gzip_min_length 1; limit_req zone=all burst=2 nodelay;"
    with (
        hosted(instrument_app(rig, local_only=False)) as backend,
        nginx(tmp_path, f"{rules} location /lab/ {{ proxy_pass {backend}/; }}") as url,
    ):
        async with RemoteInstrument(f"{url}/lab/", backoff=0.01, attempts=30) as remote:
            assert await drive(make(), remote) == EXPECTED
    assert rig.measured.max() == 1


async def test_a_gateway_that_tires_of_waiting_does_not_get_the_call_halved(tmp_path):
    rig = Rig(M, delay=600, max_calls=4)
    with (
        hosted(instrument_app(rig, local_only=False)) as backend,
        nginx(
            tmp_path,
            f"location /v1/describe {{ proxy_pass {backend}; }} "
            f"location /v1/measure {{ proxy_pass {backend}; proxy_read_timeout 100ms; }}",
        ) as url,
    ):
        async with RemoteInstrument(url, attempts=2, backoff=0) as remote:
            with pytest.raises(InstrumentError, match="HTTP 504"):
                await remote.measure(*CELLS)
        while not rig.calls:  # a busy server may come to the call after the gateway has given up
            await asyncio.sleep(0.01)
    assert rig.cells_sent == 8


async def test_a_connection_that_nginx_closed_while_idle_costs_no_attempt(tmp_path):
    with (
        hosted(instrument_app(Rig(M), local_only=False)) as backend,
        nginx(tmp_path, f"keepalive_timeout 50ms; location / {{ proxy_pass {backend}; }}") as url,
    ):
        async with RemoteInstrument(url, attempts=1) as remote:
            await asyncio.sleep(0.5)
            assert await remote.measure([1], [2]) == M[1, 2]


async def test_a_redirect_is_named_and_not_followed(tmp_path):
    with (
        nginx(tmp_path, "location / { return 308 /moved$request_uri; }") as url,
        pytest.raises(InstrumentError, match=r"HTTP 308: it redirects to \S+/moved/v1/describe"),
    ):
        await RemoteInstrument(url).__aenter__()


def test_a_proxy_is_used_on_request_alone(cli, tmp_path, monkeypatch):
    with (
        hosted(instrument_app(Rig(M), local_only=False)) as backend,
        hosted(FastAPI()) as elsewhere,
        nginx(tmp_path, f"location / {{ proxy_pass {backend}; }}") as proxy,
    ):
        monkeypatch.setenv("HTTP_PROXY", proxy)
        monkeypatch.chdir(tmp_path)  # where the session goes
        words = ["select", elsewhere, "--columns", 2, "--budget", 0.5]
        assert "HTTP 404" in cli(*words).err
        assert cli(*words, "--proxy", proxy).code == 0


async def test_polls_that_only_a_gateway_answers_stop_the_run(monkeypatch):
    monkeypatch.setattr(calls, "_PATIENCE", 0.02)
    lab = Lab(M)
    lab.spoil_poll = lambda: PlainTextResponse("<html>Bad Gateway", 502)
    async with connected(lab.app, attempts=2, backoff=0, deadline=60) as rig:
        with pytest.raises(InstrumentError, match="Bad Gateway"):
            await rig.measure(*CELLS)
    assert lab.measured.sum() == 8


def behind_a_hasty_gateway(app, answer, methods):
    """It passes each request on, but sends `answer` for those that let the server wait."""

    async def gateway(scope, receive, send):
        headers = dict(scope.get("headers", []))
        cut = "measure" in scope.get("path", "") and scope["method"] in methods
        if not cut or headers[b"prefer"] == b"wait=0":
            return await app(scope, receive, send)
        hasty = scope | {"headers": list((headers | {b"prefer": b"wait=0"}).items())}
        await app(hasty, receive, lambda _: asyncio.sleep(0))
        return await answer(scope, receive, send)

    return gateway


async def test_long_polls_that_a_gateway_cuts_short_go_on(monkeypatch):
    monkeypatch.setattr(calls, "_PATIENCE", 0.01)
    app = behind_a_hasty_gateway(Lab(M, seconds=0.15).app, PlainTextResponse("", 504), ["GET"])
    async with connected(app, attempts=1, deadline=60) as rig:
        np.testing.assert_array_equal(await rig.measure(*CELLS), M[CELLS])


@pytest.mark.parametrize(
    "answer",
    [
        PlainTextResponse("<html>The request timed out", 500),
        *(JSONResponse({"error": "timed out"}, status) for status in (408, 500, 503)),
    ],
)
@pytest.mark.parametrize("seconds", [0, 0.1])
async def test_a_gateway_that_writes_like_the_server_gets_no_call_halved(answer, seconds):
    rig = Rig(M, delay=seconds)
    app = behind_a_hasty_gateway(instrument_app(rig), answer, ["GET", "POST"])
    async with connected(app, attempts=1, deadline=60) as remote:
        np.testing.assert_array_equal(await remote.measure(*CELLS), M[CELLS])
    assert rig.cells_sent == 8


async def test_a_call_whose_polls_fail_too_keeps_its_key_also_after_a_resume(tmp_path):
    app, is_down = instrument_app(rig := Rig(M, max_cells=16)), True

    async def gateway(scope, receive, send):
        if not (is_down and "measure" in scope.get("path", "")):
            return await app(scope, receive, send)
        await app(scope, receive, lambda _: asyncio.sleep(0))
        return await JSONResponse({"error": "busy"}, 503)(scope, receive, send)

    with hosted(gateway) as url:
        for _ in range(2):
            remote = RemoteInstrument(url, attempts=2, backoff=0)
            async with remote, Session(remote, tmp_path / "run.db") as session:
                with pytest.raises(InstrumentError, match="HTTP 503"):
                    await session.drive(make())
        is_down = False
        async with RemoteInstrument(url) as remote, Session(remote, tmp_path / "run.db") as session:
            assert await session.resume() == EXPECTED
    assert rig.measured.max() == 1


async def test_standard_errors_come_with_the_part_of_a_call_that_worked():
    class Halting(Rig):
        async def measure(self, rows, cols):
            part = Cells(rows[:2], cols[:2], M[rows[:2], cols[:2]], 0.1 + rows[:2])
            if len(rows) > 2:
                raise TransientError("jammed", measured=part)
            return part.values, part.se

    async with connected(instrument_app(Halting(M)), backoff=0) as remote:
        await drive(algorithm := make(), remote)
    np.testing.assert_array_equal(algorithm.measured.se, 0.1 + algorithm.measured.rows)


@pytest.mark.parametrize(
    ("se", "kept"),
    [([0.1, "?", 0.3], [0.1, 0.3]), (0.2, [0.2, 0.2]), ([0.1, 0.2], None), ([-1, 0, 0], None)],
)
async def test_one_bad_value_costs_the_others_neither_value_nor_standard_error(se, kept):
    app = describing()
    app.post("/v1/measure")(lambda: {"values": [1.5, "jammed", 2.5], "se": se})
    async with connected(app) as remote:
        with pytest.raises(TransientError, match="malformed") as caught:
            await remote.inner.measure(np.arange(3), np.arange(3))
    cells = caught.value.measured
    assert cells.values.tolist() == [1.5, 2.5]
    np.testing.assert_array_equal(cells.se, kept)
