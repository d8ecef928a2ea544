"""A connection to a SCPI instrument that keeps queries and replies in step.

Replies do not say which query they answer, so after a timeout the next one could be a late one.
After any fault, the connection is therefore opened afresh and cleared, and all that comes before
the answer to *IDN? is thrown away.
"""

import math
import re
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

from streamcss import ArgumentError, InstrumentError, TransientError
from streamcss.arguments import real_number
from streamcss.extras import require
from streamcss.warning import warn

_HEADER = r"(?i)\s*(?::?SYST\w*:ERR[\w:]*\s+)?"  # some instruments repeat the query
_STANDARD_ENTRY = re.compile(_HEADER + r'([+-]?\d+)\s*,\s*["a-z]')
# Also `0 No Error`, `-222: Out of range`, `No error` and a bare code, in quotes or not.
_ANY_ENTRY = re.compile(
    _HEADER + r"""\"?(?:([+-]?\d+)(?:[-\s,;:]+["'(a-z]|[\s,"]*$)|no errors?\W*$)"""
)
_UNKNOWN_QUERY = "STREAMCSS?"
_MAY_BE_A_NAME = re.compile(r"(?![+-]|\d*\.\d).*[A-DF-Za-df-z]")
_BROKEN = range(-349, -309)  # SCPI's codes for lost memory or calibration, and failed self-tests
_MOST_STALE_REPLIES = 100
_LONGEST_QUEUE = 200
_QUEUE_PATIENCE_MS = 1000


class LinkError(TransientError, ConnectionError):
    """The connection is at fault, and no cell. `Retry` never counts that as a missing value."""


def error_code(entry: str, form: re.Pattern[str] = _ANY_ENTRY) -> int:
    """Of an answer to SYST:ERR?. The code 0 means that the queue is empty."""
    if not (match := form.match(entry)):
        raise TransientError(f"{entry!r} came in place of an entry of the error queue")
    if (code := int(match[1] or 0)) in _BROKEN:  # whenever it is read: a retry would hide it
        raise InstrumentError(
            f"the instrument reports {entry}, so its readings may be wrong. Check it, and "
            "then resume"
        )
    return code


@dataclass(eq=False)
class ScpiLink:
    """Blocking, and for one thread at a time. Close it after any exception.

    `ScpiInstrument` describes the parameters.
    """

    resource: str
    _: KW_ONLY
    timeout: float = 10.0
    error_query: str | None = "auto"
    termination: str = "\n"
    visa_library: str = ""
    visa_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.error_query == "" or not isinstance(self.error_query, str | None):
            raise ArgumentError(f"error_query must be a query or None, not {self.error_query!r}")
        if not isinstance(self.visa_options, Mapping | None):
            raise ArgumentError(f"visa_options must be a dict, not {self.visa_options!r}")
        self._options = {
            "timeout": math.ceil(1000 * real_number("timeout", self.timeout)),
            "read_termination": self.termination,
            "write_termination": self.termination,
            **(self.visa_options or {}),
        }
        self._visa = require("pyvisa", "visa")
        self._queue_is_optional = self.error_query == "auto"
        if self._queue_is_optional:
            self.error_query = "SYST:ERR?"  # and None once the instrument proves to have no queue
        # A stray reading can look like a bare code, so those who keep the standard are held to it.
        self._entry_form = _ANY_ENTRY
        self._port: Any = None
        self._knows_queue = False
        self._banner = ""  # the answer to *IDN?
        self._banners_owed = 0

    def _open(self) -> None:
        if self._port is None:
            self._attach()
        if self.error_query and not self._knows_queue:
            self._look_for_error_queue(self.error_query)
            self._knows_queue = True

    def _close(self) -> None:
        with suppress(Exception):  # it may never have been opened, or be broken
            self._port.close()
        self._port = None

    def _ask(self, command: str) -> str:
        try:
            self._port.write(command)
            for _ in range(_MOST_STALE_REPLIES):
                reply: str = self._port.read()
                if reply.strip() != self._banner:
                    return reply
        except Exception as error:  # pyvisa-py raises RuntimeError, and even a bare Exception
            timeout = self._visa.constants.VI_ERROR_TMO
            alive = isinstance(error, UnicodeError) or getattr(error, "error_code", 0) == timeout
            kind = TransientError if alive else LinkError
            raise kind(f"{self.resource}: {command!r} failed: {error}") from error
        raise LinkError(f"{self.resource} sends replies unasked")

    def _take_errors(self, passed_over: Container[int] = ()) -> list[str]:
        """Empty the error queue, if there is one."""
        errors: list[str] = []
        while self.error_query:
            entry = self._ask(self.error_query).strip()
            if not error_code(entry, self._entry_form):
                if _STANDARD_ENTRY.match(entry):  # an error's form says nothing of this one
                    self._entry_form = _STANDARD_ENTRY
                break
            errors.append(entry)
            if len(errors) == _LONGEST_QUEUE:
                raise LinkError(f"{self.resource} reports errors without end, such as {entry}")
        return [entry for entry in errors if error_code(entry) not in passed_over]

    def _attach(self) -> None:
        fault = "cannot be opened"
        try:
            manager = self._visa.ResourceManager(self.visa_library)
            self._port = manager.open_resource(self.resource, **self._options)
            fault = "does not answer *IDN?"
            if not self.resource.upper().endswith("SOCKET"):  # a raw socket has no device clear
                with suppress(self._visa.Error, NotImplementedError):
                    self._port.clear()
            if not self._banner:
                self._learn_banner()
            self._catch_up()
        except Exception as error:
            raise LinkError(f"{self.resource} {fault}: {error}") from error

    def _learn_banner(self) -> None:
        """By its looks alone, a reading with units could be a name. But a name comes each time."""
        last = None
        for _ in range(_MOST_STALE_REPLIES):
            reply = self._port.query("*IDN?").strip()
            if reply == last and _MAY_BE_A_NAME.match(reply):
                self._banner = reply
                return
            last = reply
        raise OSError(f"it sends {last!r} in place of its name")

    def _catch_up(self) -> list[str]:
        """Ask *IDN?, and return the late replies that came before its answer."""
        self._banners_owed += 1
        self._port.write("*IDN?")
        late: list[str] = []
        while (reply := self._port.read().strip()) != self._banner:
            late.append(reply)
            if len(late) == _MOST_STALE_REPLIES:
                raise OSError("it sends readings unasked")
        with suppress(self._visa.VisaIOError):  # answers to earlier tries may be on their way
            for _ in range(self._banners_owed - 1):
                self._port.read()
        self._banners_owed = 0
        return late

    def _reattach(self) -> None:
        self._close()
        self._banners_owed = 0
        self._attach()

    def _look_for_error_queue(self, query: str) -> None:
        # Some instruments hang up on a command that they do not know. Once could be the network.
        for _ in range(2):
            try:
                if not (lack := self._why_no_queue(query)):
                    return
                break
            except TransientError as error:
                lack = str(error)
                self._reattach()
        words = f"{self.resource} shows no error queue to the error_query {query!r} ({lack})"
        if not self._queue_is_optional:
            raise InstrumentError(
                f'{words}. Its answer must begin with a code, as 0,"No error" does'
            )
        warn(
            UserWarning(
                f"{words}. Readings are used unchecked, so a rejected channel may get another's "
                "value. Give the instrument's own error_query, or error_query=None if it has none"
            )
        )
        self.error_query = None

    def _why_no_queue(self, query: str) -> str | None:
        replies = self._replies_to(query)
        if not replies:
            return "it does not answer"
        if not _ANY_ENTRY.match(reply := replies[-1]):
            return f"it answers {reply!r}"
        error_code(reply)  # it may tell of a fault since the instrument was switched on
        if not _STANDARD_ENTRY.match(reply) and "error" not in reply.lower():  # as a bare 0
            try:
                if reply in self._replies_to(_UNKNOWN_QUERY):
                    return f"it answers {reply!r} to any query"
            except TransientError:
                self._reattach()
        self._take_errors()
        return None

    def _replies_to(self, query: str) -> list[str]:
        """For a query that may get no reply, which is not worth a reading's whole timeout."""
        replies, timeout = [], self._port.timeout
        try:
            self._port.timeout = min(timeout, _QUEUE_PATIENCE_MS)
            with suppress(TransientError):  # a connection that has dropped fails again below
                replies.append(self._ask(query).strip())
            self._port.timeout = timeout
            return replies + self._catch_up()
        except Exception as error:
            raise LinkError(f"the connection failed after {query!r}: {error}") from error
