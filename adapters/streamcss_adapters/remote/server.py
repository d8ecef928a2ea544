"""The protocol's server side: an ASGI app around any oracle. It needs the `server` extra.

Each idempotency key is measured once, in a task that goes on whether or not anyone is listening.
"""

import asyncio
import json
import math
import re
import secrets
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import numpy as np
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.requests import Request as HTTPRequest
from starlette.responses import JSONResponse

from streamcss import ArgumentError, Oracle, Request
from streamcss.data.answers import checked_positions
from streamcss.driver.oracle import NO_TERMS, in_words, pass_on
from streamcss.driver.retry import PASSING, is_blamed, is_fatal
from streamcss_adapters.identity import identify
from streamcss_adapters.remote import wire

_LONGEST_HOLD = 10  # seconds that a reply waits for its measurement before it says "accepted"
_FORWARDING = re.compile(r"forwarded|^via$|-ip$|^x-original-|^x-envoy-")  # in a header's name
_REMEMBERED_CELLS = 10_000_000
_OVERHEAD = 50  # of a job, in cells' worth of memory


class Job(NamedTuple):
    call: Request
    task: asyncio.Task[Exception | None]


class Service:
    def __init__(self, oracle: Oracle, local_only: bool) -> None:
        self._oracle, self._matrix = oracle, identify(oracle)
        self._token, self._local_only = wire.token_from_environment(), local_only
        self._max_cells = self._matrix.max_cells or wire.DEFAULT_MAX_CELLS
        self._max_calls = self._matrix.max_calls or 1
        self._channels = asyncio.Semaphore(self._max_calls)
        self._jobs: dict[str, Job] = {}
        self._remembered = self._waiting = 0
        # Some clients make a key from the cells alone, and would send it again for a new sample.
        # Once they have the values, those are forgotten when the next client introduces itself.
        self._spent_keys: set[str] = set()

    def app(self) -> Starlette:
        app = Starlette(exception_handlers={HTTPException: _refusal})
        app.add_route(wire.DESCRIBE, self._describe)
        app.add_route(wire.MEASURE, self._measure, ["POST"])
        app.add_route(wire.MEASURE + "/{key}", self._poll)
        return app

    async def _describe(self, request: HTTPRequest) -> JSONResponse:
        self._admit(request)
        while self._spent_keys:
            self._forget(self._spent_keys.pop())
        return JSONResponse(
            {
                "protocol": wire.VERSION,
                **vars(self._matrix),
                "max_cells": self._max_cells,
                "max_calls": self._max_calls,
                "max_queued": self._max_calls // 2,
            }
        )

    async def _measure(self, request: HTTPRequest) -> JSONResponse:
        self._admit(request)
        key = request.headers.get("Idempotency-Key", "").strip('"')
        if not re.fullmatch(r"[\w-]{1,128}", key, re.ASCII):
            raise HTTPException(400, "an Idempotency-Key of letters, digits, - and _ is required")
        call = self._call_in(await self._body(request))
        if (job := self._jobs.get(key)) is None:
            job = self._start(key, call)
        elif not np.array_equal((job.call.rows, job.call.cols), (call.rows, call.cols)):
            raise HTTPException(409, "this Idempotency-Key was used for other cells")
        elif job.task.done() and not job.call.fulfilled:
            job = self._start(key, job.call)
        return await self._outcome(request, key, job)

    async def _poll(self, request: HTTPRequest) -> JSONResponse:
        self._admit(request)
        if (key := request.path_params["key"]) not in self._jobs:
            raise HTTPException(404, "no call has this key")
        return await self._outcome(request, key, self._jobs[key])

    def _admit(self, request: HTTPRequest) -> None:
        if self._token:
            given = request.headers.get("Authorization", "").encode("latin-1")
            if not secrets.compare_digest(given, f"Bearer {self._token}".encode()):
                raise HTTPException(
                    401, "a bearer token is required", {"WWW-Authenticate": "Bearer"}
                )
        elif self._local_only and not _is_local(request):
            raise HTTPException(
                403,
                "without a token, a request must address this server as localhost, and not come "
                "through a proxy, or by HTTP/1.0 as a proxy's do. To serve others, start the "
                f"server with {wire.TOKEN_VARIABLE} set",
            )

    async def _body(self, request: HTTPRequest) -> Any:
        limit, content = 4096 + 64 * self._max_cells, bytearray()
        too_large = HTTPException(413, f"a body may have at most {limit} bytes")
        try:
            if int(request.headers.get("Content-Length", 0)) > limit:
                raise too_large
            async for chunk in request.stream():
                content += chunk
                if len(content) > limit:
                    raise too_large
            return json.loads(content)
        except (ValueError, RecursionError, ClientDisconnect):
            raise HTTPException(400, "the body is not JSON") from None

    def _call_in(self, body: Any) -> Request:
        match body:
            case {"identity": other} if other not in (None, self._matrix.identity):
                raise HTTPException(409, "this instrument now holds another matrix")
            case {"rows": [*rows], "cols": [*cols]} if set(map(type, rows + cols)) <= {int}:
                if len(rows) > self._max_cells:
                    raise HTTPException(413, f"a call may have at most {self._max_cells} cells")
                try:
                    return Request(*checked_positions(rows, cols, self._matrix.shape))
                except ArgumentError as error:
                    raise HTTPException(400, str(error)) from None
        raise HTTPException(400, "the body needs rows and cols, both lists of integers")

    def _start(self, key: str, call: Request) -> Job:
        """Measure what the call lacks. To make room, the oldest finished jobs are forgotten."""
        if self._waiting >= 4 * self._max_calls + 16:
            raise HTTPException(429, "too many calls are waiting", {"Retry-After": "1"})
        self._forget(key)
        self._waiting += 1
        self._remembered += len(call) + _OVERHEAD
        self._jobs[key] = Job(call, asyncio.create_task(self._run(call.open_part())))
        while self._remembered > _REMEMBERED_CELLS and (
            oldest := next((old for old, job in self._jobs.items() if job.task.done()), None)
        ):
            self._forget(oldest)
        return self._jobs[key]

    def _forget(self, key: str) -> None:
        if job := self._jobs.pop(key, None):
            self._remembered -= len(job.call) + _OVERHEAD

    async def _run(self, call: Request) -> Exception | None:
        try:
            async with self._channels:
                if call:
                    await pass_on(self._oracle, call, NO_TERMS)
        except Exception as error:
            return error.with_traceback(None)
        finally:
            self._waiting -= 1
        return None

    async def _outcome(self, request: HTTPRequest, key: str, job: Job) -> JSONResponse:
        call, task = job
        wish = re.search(r"wait=(\d{1,6})", request.headers.get("Prefer", ""))
        hold = min(int(wish[1]), _LONGEST_HOLD) if wish else _LONGEST_HOLD
        await asyncio.wait([task], timeout=max(hold, 0.05))
        if not task.done():
            return JSONResponse({"status": "accepted"}, 202)
        done = call.answered()
        answer = {"values": [None if math.isnan(each) else each for each in done.values.tolist()]}
        if done.se is not None:
            answer["se"] = done.se.tolist()
        if call.fulfilled:
            reusable = wire.idempotency_key(self._matrix.identity, call.rows, call.cols)
            if key == reusable and not await request.is_disconnected():
                self._spent_keys.add(key)
            return JSONResponse(answer)
        error = task.result()
        status = 503 if isinstance(error, PASSING) else 424 if is_fatal(error) else 422
        body = {"error": in_words(error), "failed": True}
        if done:
            body["measured"] = {"rows": done.rows.tolist(), "cols": done.cols.tolist(), **answer}
        elif status == 422 and not is_blamed(error):
            body["unexpected"] = True
        pause = math.ceil(getattr(error, "retry_after", 0))
        return JSONResponse(body, status, {"Retry-After": str(pause)} if pause else None)


def _is_local(request: HTTPRequest) -> bool:
    # With its default settings, nginx shows itself only by its version of HTTP.
    if request.scope.get("http_version") == "1.0" or any(map(_FORWARDING.search, request.headers)):
        return False
    try:  # a web page can reach loopback under a name of its own
        return wire.is_loopback(urlsplit("//" + request.headers.get("Host", "localhost")).hostname)
    except ValueError:
        return False


async def _refusal(_: HTTPRequest, error: Exception) -> JSONResponse:
    assert isinstance(error, HTTPException)
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)
