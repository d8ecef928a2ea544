"""The protocol's server side: an ASGI app around any oracle. It needs the `server` extra."""

import asyncio
import json
import math
import re
import secrets
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from streamcss import (
    AnswerError,
    ArgumentError,
    MeasurementError,
    Oracle,
    StreamCSSError,
    TransientError,
)
from streamcss.credentials import scrubbed
from streamcss.data.answers import checked_positions
from streamcss.driver.retry import is_wrong_shape
from streamcss.errors import UnexplainedError
from streamcss_adapters.identity import identify
from streamcss_adapters.remote import wire
from streamcss_adapters.remote.jobs import Job, Jobs

_LONGEST_HOLD = 10  # seconds that a reply waits for its measurement before it says "accepted"
_FORWARDING = re.compile(r"forwarded|^via$|-ip$|^x-original-|^x-envoy-")  # in a header's name


class Service:
    def __init__(self, oracle: Oracle, token: str | None, local_only: bool) -> None:
        self._matrix, self._token, self._local_only = identify(oracle), token, local_only
        self._max_cells = getattr(oracle, "max_cells", None) or wire.DEFAULT_MAX_CELLS
        self._max_calls = getattr(oracle, "max_calls", None) or 1
        self._jobs = Jobs(oracle, self._max_calls)
        # Some clients make a key from the cells alone, and would send it again for a new sample.
        # Once they have the values, those are forgotten when the next client introduces itself.
        self._spent_keys: set[str] = set()

    def app(self) -> Starlette:
        return Starlette(
            routes=[
                Route(wire.DESCRIBE, self._describe),
                Route(wire.MEASURE, self._measure, methods=["POST"]),
                Route(wire.MEASURE + "/{key}", self._poll),
            ],
            exception_handlers={HTTPException: _refusal},
        )

    async def _describe(self, request: Request) -> Response:
        self._admit(request)
        while self._spent_keys:
            self._jobs.forget(self._spent_keys.pop())
        calls = int(self._max_calls)
        limits = {"max_cells": int(self._max_cells), "max_calls": calls, "max_queued": calls // 2}
        return JSONResponse({"protocol": wire.VERSION, **vars(self._matrix), **limits})

    async def _measure(self, request: Request) -> Response:
        self._admit(request)
        key = request.headers.get("Idempotency-Key", "").strip('"')
        if not re.fullmatch(r"[\w-]{1,128}", key, re.ASCII):
            raise HTTPException(400, "an Idempotency-Key of letters, digits, - and _ is required")
        asked = self._job_from(await self._body(request))
        job = self._jobs.get(key) or asked
        if job is not asked and not np.array_equal(
            (job.call.rows, job.call.cols), (asked.call.rows, asked.call.cols)
        ):
            raise HTTPException(409, "this Idempotency-Key was used for other cells")
        if not self._jobs.start(key, job):
            raise HTTPException(429, "too many calls are waiting", {"Retry-After": "1"})
        return await self._outcome(request, key, job)

    async def _poll(self, request: Request) -> Response:
        self._admit(request)
        if (job := self._jobs.get(key := request.path_params["key"])) is None:
            raise HTTPException(404, "no call has this key")
        return await self._outcome(request, key, job)

    def _admit(self, request: Request) -> None:
        if self._token:
            given = request.headers.get("Authorization", "").encode("latin-1")
            if not secrets.compare_digest(given, f"Bearer {self._token}".encode()):
                raise HTTPException(
                    401, "a bearer token is required", {"WWW-Authenticate": "Bearer"}
                )
        elif self._local_only and not _names_loopback(request.headers.get("Host", "localhost")):
            # A web page can reach loopback under a name of its own.
            raise HTTPException(403, "without a token, address this server as localhost")
        elif self._local_only and _was_forwarded(request):
            raise HTTPException(
                403,
                "this request came through a proxy, or by HTTP/1.0 as a proxy's do. To serve "
                f"others, start the server with {wire.TOKEN_VARIABLE} set",
            )

    async def _body(self, request: Request) -> Any:
        limit, content = 4096 + 64 * self._max_cells, bytearray()
        too_large = HTTPException(413, f"a body may have at most {limit} bytes")
        declared = request.headers.get("Content-Length", "")
        if declared.isdecimal() and int(declared) > limit:
            raise too_large
        try:
            async for chunk in request.stream():
                content += chunk
                if len(content) > limit:
                    raise too_large
            return json.loads(content)
        except (ValueError, RecursionError, ClientDisconnect):
            raise HTTPException(400, "the body is not JSON") from None

    def _job_from(self, body: Any) -> Job:
        lists = [body.get(name) if isinstance(body, dict) else None for name in ("rows", "cols")]
        if not all(isinstance(each, list) and set(map(type, each)) <= {int} for each in lists):
            raise HTTPException(400, "the body needs rows and cols, both lists of integers")
        if body.get("identity") not in (None, self._matrix.identity):
            raise HTTPException(409, "this instrument now holds another matrix")
        try:
            job = Job(*checked_positions(lists[0], lists[1], self._matrix.shape))
        except ArgumentError as error:
            raise HTTPException(400, str(error)) from None
        if len(job.call) > self._max_cells:
            raise HTTPException(413, f"a call may have at most {self._max_cells} cells")
        return job

    async def _outcome(self, request: Request, key: str, job: Job) -> Response:
        if job.task is not None:
            wish = re.search(r"wait=(\d{1,6})", request.headers.get("Prefer", ""))
            hold = min(int(wish[1]), _LONGEST_HOLD) if wish else _LONGEST_HOLD
            await asyncio.wait([job.task], timeout=max(hold, 0.05))
        if job.task is not None:
            return JSONResponse({"status": "accepted"}, 202)
        if job.call.fulfilled:
            reusable = wire.idempotency_key(self._matrix.identity, job.call.rows, job.call.cols)
            if key == reusable and not await request.is_disconnected():
                self._spent_keys.add(key)
            se = {} if job.call.errors is None else {"se": job.call.errors.tolist()}
            return JSONResponse({"values": wire.values_to_json(job.call.values)} | se)
        error, done = job.error, job.call.answered()
        words = scrubbed(f"{type(error).__name__}: {error}")
        body: dict[str, Any] = {"error": words, "failed": True}
        if len(done):
            cells = {"rows": done.rows.tolist(), "cols": done.cols.tolist()}
            body["measured"] = cells | {"values": wire.values_to_json(done.values)}
        status, pause = _status(error), math.ceil(getattr(error, "retry_after", 0))
        blamed = isinstance(error, MeasurementError) and not isinstance(error, UnexplainedError)
        if status == 422 and not blamed and not len(done):
            body["unexpected"] = True
        return JSONResponse(body, status, {"Retry-After": str(pause)} if pause else None)


def _was_forwarded(request: Request) -> bool:
    """With its default settings, nginx shows itself only by its version of HTTP."""
    if request.scope.get("http_version") == "1.0":
        return True
    return any(_FORWARDING.search(name) for name in request.headers)


@lru_cache(maxsize=16)
def _names_loopback(host_header: str) -> bool:
    try:
        return wire.is_loopback(urlsplit(f"//{host_header}").hostname)
    except ValueError:
        return False


def _status(error: Exception | None) -> int:
    if isinstance(error, TransientError | TimeoutError | ConnectionError):
        return 503
    if isinstance(error, MeasurementError | AnswerError):
        return 424 if is_wrong_shape(error) else 422
    return 424 if isinstance(error, StreamCSSError) else 422


async def _refusal(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)
