"""The client's side of the protocol: one attempt at each call, polled to its end."""

import math
from contextlib import suppress
from functools import cached_property, partial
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
from streamcss.data.answers import as_floats, checked_errors
from streamcss.data.description import describe
from streamcss.driver.oracle import current_terms, tell_caller
from streamcss.errors import UnexplainedError, UnfinishedError
from streamcss.numerics.arrays import Ints
from streamcss_adapters.remote import wire
from streamcss_adapters.remote.transport import Reply, Transport

_LONGEST_DESCRIPTION = 2**27  # bytes
_PATIENCE = 15.0  # seconds of polls that may mean a lost call, before it is sent again


class _BadValues(TransientError, AnswerError):
    """`Retry` asks again for the cells whose values are unusable, but need not search for them."""


class Server(Transport):
    """The instrument at the other end, as an oracle."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        """`introduce` sets it."""
        raise ProtocolError("use a RemoteInstrument inside `async with`, which connects it")

    @cached_property
    def _under_way(self) -> set[str]:
        """The keys of the calls whose end has not been seen."""
        return set()

    async def introduce(self) -> None:
        reply = await self.exchange(wire.DESCRIBE, _LONGEST_DESCRIPTION)
        if reply.status != 200:
            raise _refusal(reply)
        if (version := reply.body.get("protocol", wire.VERSION)) != wire.VERSION:
            raise self.fault(f"it speaks protocol {version!r:.20}, not {wire.VERSION}")
        try:
            about = describe(SimpleNamespace(**reply.body | {"measure": self.measure}))
            queued = optional_count("max_queued", reply.body.get("max_queued"), least=0)
        except (ArgumentError, TypeError) as error:
            raise TransientError(f"{self.url}: its description cannot be used: {error}") from None
        self.shape, self.row_labels, self.col_labels = (
            about.shape,
            about.row_labels,
            about.col_labels,
        )
        self.max_cells = about.max_cells or wire.DEFAULT_MAX_CELLS
        # Calls that wait at the server keep its channels busy while replies are on their way.
        self.max_calls = (about.max_calls or 1) + queued if queued else about.max_calls
        self._given_identity = given = reply.body.get("identity")  # it goes back as it came
        self.identity = None if given is None else str(given)

    async def measure(self, rows: Ints, cols: Ints) -> Any:
        key = wire.idempotency_key([current_terms.get().occasion, self.identity], rows, cols)
        reply = await self._outcome(key, Request(rows, cols))
        values = reply.body.get("values")
        if reply.status == 200 and not (isinstance(values, list) and len(values) == len(rows)):
            reply = self.no_reply(f"a reply is malformed: it has no list of {len(rows)} values")
        if _may_be_a_gateways(reply) or (_is_inconclusive(reply) and key in self._under_way):
            self._under_way.add(key)
            words = f"{reply.words}; the server may still be measuring the call"
            raise UnfinishedError(words, reply.retry_after)
        self._under_way.discard(key)
        if reply.status != 200:
            error = _refusal(reply)
            with suppress(TypeError, LookupError, ValueError, OverflowError):
                part = reply.body["measured"]
                tell_caller(error, _usable(part["rows"], part["cols"], part))
            raise error
        if len(cells := _usable(rows, cols, reply.body)) < len(rows):
            words = f"{self.url}: a reply is malformed: a value is neither a finite number nor null"
            raise _BadValues(words, measured=cells)
        return cells.values, reply.body.get("se")

    async def _outcome(self, key: str, call: Request) -> Reply:
        """Send the call, and follow it as far as the server can be heard."""
        most_bytes = 2**20 + 128 * len(call)
        poll = partial(self.exchange, f"{wire.MEASURE}/{key}", most_bytes)
        body = {"rows": call.rows.tolist(), "cols": call.cols.tolist()}
        if self.identity is not None:
            body["identity"] = self._given_identity
        reply = await self.exchange(wire.MEASURE, most_bytes, body, key)
        if _is_inconclusive(reply) and reply.status != 429 and not _may_be_a_gateways(reply):
            # A gateway can write what the server would. Only the server knows if it has the call,
            # and until it has said so, the call must keep its key.
            state = await poll(at_once=True)
            if _is_inconclusive(state) and state.status != 501:  # which means that it has no polls
                self._under_way.add(key)
            elif state.status == 202 or state.body.keys() & {"values", "failed", "measured"}:
                reply = state
        if reply.status != 202:
            return reply

        self._under_way.add(key)
        pause, doubtful_since = 0.01, math.inf
        while True:
            await anyio.sleep(max(reply.retry_after, pause))
            pause = min(1.5 * pause, 2.0)
            reply = await poll(at_once=reply.status != 202)
            if reply.status == 404:
                return self.no_reply("it has forgotten the call")
            # The server may be gone, or report a failed measurement without saying "failed".
            now = anyio.current_time()
            doubtful_since = min(doubtful_since, now) if reply.status >= 500 else math.inf
            if _is_inconclusive(reply) and now - doubtful_since <= _PATIENCE:
                # A poll that fails says nothing about the call, so it uses up no attempt.
                current_terms.get().on_failure(
                    call, TransientError(f"a poll failed: {reply.words}")
                )
            elif reply.status != 202:
                return reply


def _may_pass(reply: Reply) -> bool:
    return reply.status in (408, 425, 429) or reply.status >= 500


def _is_inconclusive(reply: Reply) -> bool:
    """A passing fault that does not say that the measurement is over."""
    return _may_pass(reply) and not (reply.body.get("failed") or "measured" in reply.body)


def _is_own_error(reply: Reply) -> bool:
    """As the protocol has it, and not from a framework or a proxy."""
    return isinstance(reply.body.get("error"), str)


def _may_be_a_gateways(reply: Reply) -> bool:
    """Some gateways write an `error` too. A bare 500 is a crash in the server itself."""
    is_servers = reply.status == 500 or _is_own_error(reply)
    is_gateways = reply.status in (502, 504) or reply.status >= 520
    return _is_inconclusive(reply) and (is_gateways or not is_servers)


def _refusal(reply: Reply) -> Exception:
    if reply.status == 429:  # blames no cell, and an earlier process may have had the call accepted
        return UnfinishedError(reply.words, reply.retry_after)
    if _may_pass(reply):
        return TransientError(reply.words, retry_after=reply.retry_after)
    if reply.status == 422 and _is_own_error(reply):
        return (UnexplainedError if reply.body.get("unexpected") else MeasurementError)(reply.words)
    hint = f" (is {wire.TOKEN_VARIABLE} set, and right?)" if reply.status in (401, 403) else ""
    return InstrumentError(reply.words + hint)


def _usable(rows: Any, cols: Any, answer: dict[str, Any]) -> Cells:
    """Of cells as JSON has them, those whose value is a finite number or null."""
    values = as_floats(
        [
            each if each is None or type(each) in (int, float) else np.inf
            for each in answer["values"]
        ]
    )
    se = None
    with suppress(KeyError, ValueError, AnswerError):  # with no usable se, a value is still kept
        se = checked_errors(answer["se"], values)
    rows, cols = np.fromiter(rows, np.int64), np.fromiter(cols, np.int64)
    return Cells(rows, cols, values, se).where(~np.isinf(values))
