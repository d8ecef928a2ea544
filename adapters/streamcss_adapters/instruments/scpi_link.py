"""A connection to a SCPI instrument that keeps queries and replies in step.

Replies do not say which query they answer, so after a timeout the next one could be a late one.
After any fault, the connection is therefore opened afresh and cleared, and all that comes before
the answer to *IDN? is thrown away.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from streamcss import InstrumentError, TransientError
from streamcss.extras import require
from streamcss.warning import warn

_HEADER = r"(?i)\s*(?::?SYST\w*:ERR[\w:]*\s+)?"  # some instruments repeat the query
_STANDARD_ENTRY = re.compile(_HEADER + r'([+-]?\d+)\s*,\s*["a-z]')
# Also `0 No Error`, `-222: Out of range`, `No error` and a bare code, in quotes or not.
_ANY_ENTRY = re.compile(
    _HEADER + r"""\"?(?:([+-]?\d+)(?:[-\s,;:]+["'(a-z]|[\s,"]*$)|no errors?\W*$)"""
)
_UNKNOWN_QUERY = "STREAMCSS?"
_UNCHECKED_ADVICE = (
    "Readings are used unchecked, so a rejected channel may get another's value. Give the "
    "instrument's own error_query, or error_query=None if it has none"
)
_MAY_BE_A_NAME = re.compile(r"(?![+-]|\d*\.\d).*[A-DF-Za-df-z]")
_BROKEN = range(-349, -309)  # SCPI's codes for lost memory or calibration, and failed self-tests
_MOST_STALE_REPLIES = 100
_LONGEST_QUEUE = 200
_QUEUE_PATIENCE_MS = 1000


class LinkError(TransientError, ConnectionError):
    """The connection is at fault, and no cell. `Retry` never counts that as a missing value."""


class QueueEntry(NamedTuple):
    """An answer to SYST:ERR?. The code 0 means that the queue is empty."""

    code: int
    text: str

    @classmethod
    def of(cls, reply: str, form: re.Pattern[str] = _ANY_ENTRY) -> "QueueEntry":
        if not (match := form.match(reply)):
            raise TransientError(f"{reply!r} came in place of an entry of the error queue")
        if (code := int(match[1] or 0)) in _BROKEN:  # whenever it is read: a retry would hide it
            raise InstrumentError(
                f"the instrument reports {reply.strip()}, so its readings may be wrong. Check it, "
                "and then resume"
            )
        return cls(code, reply.strip())


class ScpiLink:
    """Blocking, and for one thread at a time. Close it after any exception."""

    def __init__(
        self, name: str, library: str, options: Mapping[str, Any], error_query: str | None
    ) -> None:
        self._visa = require("pyvisa", "visa")
        self._name, self._library, self._options = name, library, options
        self._queue_is_optional = error_query == "auto"
        # None once the instrument proves to have no queue.
        self.error_query = "SYST:ERR?" if self._queue_is_optional else error_query
        # A stray reading can look like a bare code, so those who keep the standard are held to it.
        self._entry_form = _ANY_ENTRY
        self._resource: Any = None
        self._acquainted = False
        self._banner = ""  # the answer to *IDN?
        self._banners_owed = 0

    def open(self) -> None:
        if self._resource is not None:
            return
        try:
            self._attach()
            if not self._acquainted:
                self._look_for_error_queue()
                self._acquainted = True
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def ask(self, command: str) -> str:
        with self._faults_named(command):
            reply: str = self._resource.query(command)
            for _ in range(_MOST_STALE_REPLIES):
                if reply.strip() != self._banner:
                    return reply
                reply = self._resource.read()
        raise LinkError(f"{self._name} sends replies unasked")

    def take_errors(self) -> list[QueueEntry]:
        """Empty the error queue, if there is one."""
        errors: list[QueueEntry] = []
        while self.error_query:
            entry = QueueEntry.of(self.ask(self.error_query), self._entry_form)
            if not entry.code:
                if _STANDARD_ENTRY.match(entry.text):  # an error's form says nothing of this one
                    self._entry_form = _STANDARD_ENTRY
                break
            errors.append(entry)
            if len(errors) == _LONGEST_QUEUE:
                raise LinkError(f"{self._name} reports errors without end, such as {entry.text}")
        return errors

    @contextmanager
    def _faults_named(self, command: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyvisa-py raises RuntimeError, and even a bare Exception
            timeout = self._visa.constants.StatusCode.error_timeout
            alive = isinstance(error, UnicodeError) or getattr(error, "error_code", 0) == timeout
            kind = TransientError if alive else LinkError
            raise kind(f"{self._name}: {command!r} failed: {error}") from error

    def _attach(self) -> None:
        try:
            manager = self._visa.ResourceManager(self._library)
            self._resource = manager.open_resource(self._name, **self._options)
        except Exception as error:
            raise LinkError(f"{self._name} cannot be opened: {error}") from error
        try:
            if not self._name.upper().endswith("SOCKET"):  # a raw socket has no device clear
                with suppress(self._visa.Error, NotImplementedError):
                    self._resource.clear()
            if not self._acquainted:
                self._learn_banner()
            self._catch_up()
        except Exception as error:
            raise LinkError(f"{self._name} does not answer *IDN?: {error}") from error

    def _learn_banner(self) -> None:
        """By its looks alone, a reading with units could be a name. But a name comes each time."""
        last = None
        for _ in range(_MOST_STALE_REPLIES):
            reply = self._resource.query("*IDN?").strip()
            if reply == last and _MAY_BE_A_NAME.match(reply):
                self._banner = reply
                return
            last = reply
        raise OSError(f"it sends {last!r} in place of its name")

    def _catch_up(self) -> list[str]:
        """Ask *IDN?, and return the late replies that came before its answer."""
        self._banners_owed += 1
        self._resource.write("*IDN?")
        late: list[str] = []
        while (reply := self._resource.read().strip()) != self._banner:
            late.append(reply)
            if len(late) == _MOST_STALE_REPLIES:
                raise OSError("it sends readings unasked")
        with suppress(self._visa.VisaIOError):  # answers to earlier tries may be on their way
            for _ in range(self._banners_owed - 1):
                self._resource.read()
        self._banners_owed = 0
        return late

    def _reattach(self) -> None:
        self.close()
        self._banners_owed = 0
        self._attach()

    def _look_for_error_queue(self) -> None:
        if self.error_query is None:
            return
        # Some instruments hang up on a command that they do not know. Once could be the network.
        for _ in range(2):
            try:
                if not (lack := self._why_no_queue(self.error_query)):
                    return
                break
            except TransientError as error:
                lack = str(error)
                self._reattach()
        words = (
            f"{self._name} shows no error queue to the error_query {self.error_query!r} ({lack})"
        )
        if not self._queue_is_optional:
            raise InstrumentError(
                f'{words}. Its answer must begin with a code, as 0,"No error" does'
            )
        warn(UserWarning(f"{words}. {_UNCHECKED_ADVICE}"))
        self.error_query = None

    def _why_no_queue(self, query: str) -> str | None:
        replies = self._replies_to(query)
        if not replies:
            return "it does not answer"
        if not _ANY_ENTRY.match(reply := replies[-1]):
            return f"it answers {reply!r}"
        QueueEntry.of(reply)  # it may tell of a fault since the instrument was switched on
        if not _STANDARD_ENTRY.match(reply) and "error" not in reply.lower():  # as a bare 0
            try:
                if reply in self._replies_to(_UNKNOWN_QUERY):
                    return f"it answers {reply!r} to any query"
            except TransientError:
                self._reattach()
        self.take_errors()
        return None

    def _replies_to(self, query: str) -> list[str]:
        """For a query that may get no reply, which is not worth a reading's whole timeout."""
        replies, timeout = [], self._resource.timeout
        self._resource.timeout = min(timeout, _QUEUE_PATIENCE_MS)
        try:
            replies.append(self.ask(query).strip())
        except LinkError:
            raise
        except TransientError:
            pass
        finally:
            with suppress(Exception):  # on a connection that has dropped
                self._resource.timeout = timeout
        with self._faults_named("*IDN?"):
            return replies + self._catch_up()
