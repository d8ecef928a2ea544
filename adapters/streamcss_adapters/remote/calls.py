"""The client's side of the protocol: one attempt at each call, polled to its end."""

import math
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import anyio
import numpy as np

from streamcss import (
    AnswerError,
    ArgumentError,
    Cells,
    InstrumentError,
    MeasurementError,
    ProtocolError,
    Request,
    TransientError,
)
from streamcss.arguments import optional_count
from streamcss.data.description import describe
from streamcss.driver.oracle import NO_TERMS, Terms, takes_terms, tell_caller
from streamcss.errors import UnexplainedError, UnfinishedError
from streamcss.numerics.arrays import Ints
from streamcss_adapters.remote import wire
from streamcss_adapters.remote.transport import Reply, Transport

_LONGEST_DESCRIPTION = 2**27  # bytes
_PATIENCE = 15.0  # seconds of polls that may mean a lost call, before it is sent again


class _BadValues(TransientError, AnswerError):
    """`Retry` asks again for the cells whose values are unusable, but need not search for them."""


class Server:
    identity: str | None = None

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._shape: tuple[int, int] | None = None
        self._identity_field: dict[str, Any] = {}
        self._under_way: set[str] = set()  # the keys of calls whose end has not been seen

    @property
    def shape(self) -> tuple[int, int]:
        if self._shape is None:
            raise ProtocolError("use a RemoteInstrument inside `async with`, which connects it")
        return self._shape

    async def introduce(self) -> None:
        url = self._transport.url
        reply = await self._transport.exchange(wire.DESCRIBE, _LONGEST_DESCRIPTION)
        if reply.status != 200:
            raise _refusal(reply)
        if (version := reply.body.get("protocol", wire.VERSION)) != wire.VERSION:
            raise InstrumentError(f"{url} speaks protocol {version!r:.20}, not {wire.VERSION}")
        try:
            about = describe(SimpleNamespace(**reply.body | {"measure": self.measure}))
            queued = optional_count("max_queued", reply.body.get("max_queued"), least=0) or 0
        except (ArgumentError, TypeError) as error:
            raise TransientError(f"{url}: its description cannot be used: {error}") from None
        self._shape = about.shape
        self.row_labels, self.col_labels = about.row_labels, about.col_labels
        self.max_cells = about.max_cells or wire.DEFAULT_MAX_CELLS
        # Calls that wait at the server keep its channels busy while replies are on their way.
        self.max_calls = (about.max_calls or 1) + queued if queued else about.max_calls
        identity = reply.body.get("identity")
        self.identity = None if identity is None else str(identity)
        self._identity_field = {} if identity is None else {"identity": identity}

    @takes_terms
    async def measure(self, rows: Ints, cols: Ints, terms: Terms = NO_TERMS) -> Any:
        key = wire.idempotency_key([terms.occasion, self.identity], rows, cols)
        try:
            reply = await self._outcome(key, Request(rows, cols), terms)
        except ConnectionError as cause:
            self._under_way.add(key)
            words = f"{cause}; the server may still be measuring the call"
            raise UnfinishedError(words, getattr(cause, "retry_after", 0.0)) from None
        self._under_way.discard(key)
        if reply.status != 200:
            error = _refusal(reply)
            if measured := _partial(reply.body.get("measured")):
                tell_caller(error, measured)
            raise error
        try:
            values = wire.values_from_json(reply.body["values"], len(rows))
            return values if (se := reply.body.get("se")) is None else (values, se)
        except ValueError as cause:
            words = f"{self._transport.url}: a reply is malformed: {cause}"
            raise _BadValues(words, measured=_usable(rows, cols, reply.body["values"])) from None

    async def _outcome(self, key: str, call: Request, terms: Terms) -> Reply:
        """A value for each cell, or the server's own refusal. All else is a ConnectionError."""
        most_bytes, state_path = 2**20 + 128 * len(call), f"{wire.MEASURE}/{key}"
        body = {"rows": call.rows.tolist(), "cols": call.cols.tolist(), **self._identity_field}
        reply = await self._transport.exchange(wire.MEASURE, most_bytes, body, key)
        if _is_inconclusive(reply) and reply.status != 429 and not _may_be_a_gateways(reply):
            # A gateway can write what the server would. Only the server knows if it has the call,
            # and until it has said so, the call must keep its key.
            state = await self._transport.exchange(state_path, most_bytes, at_once=True)
            if _is_inconclusive(state) and state.status != 501:  # which means that it has no polls
                raise UnfinishedError(reply.words, reply.retry_after)
            if state.status == 202 or state.body.keys() & {"values", "failed", "measured"}:
                reply = state
        if reply.status == 202:
            reply = await self._poll(state_path, most_bytes, reply.retry_after, call, terms)
        if _is_inconclusive(reply) and (key in self._under_way or _may_be_a_gateways(reply)):
            raise UnfinishedError(reply.words, reply.retry_after)
        values = reply.body.get("values")
        if reply.status == 200 and not (isinstance(values, list) and len(values) == len(call)):
            url = self._transport.url
            raise UnfinishedError(
                f"{url}: a reply is malformed: it has no list of {len(call)} values"
            )
        return reply

    async def _poll(
        self, path: str, most_bytes: int, wait: float, call: Request, terms: Terms
    ) -> Reply:
        """A poll that fails says nothing about the call, so it uses up no attempt."""
        pause, doubtful_since, failure = 0.01, math.inf, ""
        while True:
            await anyio.sleep(max(wait, pause))
            pause = min(1.5 * pause, 2.0)
            try:
                reply = await self._transport.exchange(path, most_bytes, at_once=bool(failure))
            except ConnectionError as error:
                failure, wait, doubtful = str(error), 0.0, True
            else:
                if reply.status == 404:
                    raise UnfinishedError(f"{self._transport.url} has forgotten the call")
                if reply.status != 202 and not _is_inconclusive(reply):
                    return reply
                failure, wait = reply.words * (reply.status != 202), reply.retry_after
                # The server may be gone, or report a failed measurement without saying "failed".
                doubtful = reply.status >= 500
            now = anyio.current_time()
            doubtful_since = min(doubtful_since, now) if doubtful else math.inf
            if now - doubtful_since > _PATIENCE:
                raise UnfinishedError(failure, wait)
            if failure:
                terms.on_failure(call, TransientError(f"a poll failed: {failure}"))


def _may_pass(reply: Reply) -> bool:
    return reply.status in (408, 425, 429) or reply.status >= 500


def _is_inconclusive(reply: Reply) -> bool:
    return _may_pass(reply) and not (reply.body.get("failed") or "measured" in reply.body)


def _may_be_a_gateways(reply: Reply) -> bool:
    """Some gateways write an `error` too. A bare 500 is a crash in the server itself."""
    if reply.status in (502, 504) or reply.status >= 520:
        return True
    return not reply.is_own_error and reply.status != 500


def _refusal(reply: Reply) -> Exception:
    if reply.status == 429:  # blames no cell, and an earlier process may have had the call accepted
        return UnfinishedError(reply.words, reply.retry_after)
    if _may_pass(reply):
        return TransientError(reply.words, retry_after=reply.retry_after)
    if reply.status == 422 and reply.is_own_error:
        return (UnexplainedError if reply.body.get("unexpected") else MeasurementError)(reply.words)
    hint = f" (is {wire.TOKEN_VARIABLE} set, and right?)" if reply.status in (401, 403) else ""
    return InstrumentError(reply.words + hint)


def _usable(rows: Ints, cols: Ints, values: list[Any]) -> Cells:
    numbers = np.full(len(values), np.inf)
    for at, value in enumerate(values):
        with suppress(ValueError):
            numbers[at] = wire.values_from_json([value], 1)[0]
    good = ~np.isinf(numbers)
    return Cells(rows[good], cols[good], numbers[good])


def _partial(measured: Any) -> Cells | None:
    with suppress(TypeError, KeyError, ValueError, OverflowError):
        rows, cols = (np.array(measured[name], dtype=np.int64) for name in ("rows", "cols"))
        if rows.ndim == 1 and rows.shape == cols.shape:
            return Cells(rows, cols, wire.values_from_json(measured["values"], len(rows)))
    return None
