"""A SCPI instrument, through PyVISA."""

import math
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import anyio
from numpy.typing import ArrayLike

from streamcss import ArgumentError, DataWarning, InstrumentError, TransientError
from streamcss.data.answers import checked_positions
from streamcss.data.description import describe
from streamcss.errors import UnexplainedError
from streamcss.warning import warn
from streamcss_adapters.instruments.calling import cell_by_cell, in_a_thread
from streamcss_adapters.instruments.scpi_link import LinkError, ScpiLink, error_code
from streamcss_adapters.instruments.scpi_template import ScpiTemplate

# SCPI writes plus and minus infinity (an overload) as 9.9e37, and "not a number" as 9.91e37.
_NOT_A_READING = 9.89e37
_NUMBER_AND_MORE = re.compile(r"\s*[+-]?[\d.]+(E[+-]?\d+)?\s*(?!E)[A-Z%,;]", re.IGNORECASE)

# SCPI's error codes. The positive ones are the maker's own, for bad channels and broken hardware.
_NOT_UNDERSTOOD = range(-199, -99)
_REFUSED = {-114, -220, -221, -222, -223, -224}  # a header's suffix, a parameter or a setting
_OUT_OF_STEP = range(-499, -399)


@dataclass(eq=False)
class ScpiInstrument(ScpiLink):
    """Sends one line of SCPI for each cell, and checks the error queue. Use with `async with`.

    Parameters
    ----------
    resource : str
        A VISA resource name, such as "TCPIP::192.0.2.7::5025::SOCKET".
    query : str
        A template that asks for a reading, with the fields {row}, {col} (indices from 0),
        {row_label} and {col_label}. It may also ask *OPC? and SYST:ERR?.
    shape, row_labels, col_labels, identity
        What the oracle declares.
    timeout : float
        Seconds to wait for a reply.
    parse : callable
        From a reply, without the answers to *OPC? and SYST:ERR?, to its number.
    error_query : str or None
        Takes the next entry from the error queue. "auto" is SYST:ERR?, but goes on with a
        warning if the instrument turns out to have no queue. None leaves the queue alone.
        Once connected, the attribute is None if readings are not checked against a queue.
    termination : str
        Of a line, both ways.
    visa_library : str
        For `pyvisa.ResourceManager`; "@py" is pyvisa-py.
    visa_options : mapping, optional
        Keywords for PyVISA's `open_resource`, such as `{"baud_rate": 115200}`.
    """

    query: str
    shape: tuple[int, int]
    _: KW_ONLY
    parse: Callable[[str], float] = float
    row_labels: Sequence[Any] | None = None
    col_labels: Sequence[Any] | None = None
    identity: str | None = None

    max_cells = max_calls = 1

    def __post_init__(self) -> None:
        self._template = ScpiTemplate(self.query, describe(self))
        if self._template.n_readings > 1 and self.parse is float:
            raise ArgumentError("the query asks for several values; give parse to make one of them")
        super().__post_init__()
        self._lock = threading.Lock()
        self._has_measured = False  # until then, a fault may be the template's and not a cell's
        self._has_warned = False

    async def __aenter__(self) -> Self:
        try:
            await in_a_thread(self._in_turn, self._open)
        except LinkError as error:
            raise InstrumentError(str(error)) from error
        return self

    async def __aexit__(self, *_: object) -> None:
        with anyio.CancelScope(shield=True):
            await in_a_thread(self._in_turn, self._close)

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> list[float]:
        read = partial(in_a_thread, self._in_turn, self._read)
        return await cell_by_cell(read, *checked_positions(rows, cols, self.shape))

    def _in_turn(self, work: Callable[..., Any], *arguments: Any) -> Any:
        with self._lock:  # a cancelled call's thread ends its exchange before the next one starts
            try:
                return work(*arguments)
            except UnexplainedError:  # a clean refusal leaves the connection in step
                raise
            except Exception:
                self._close()  # a late reply may be on its way
                raise

    def _read(self, row: int, col: int) -> float:
        command = self._template.command(row, col)
        self._open()
        if (old := self._take_errors(_OUT_OF_STEP)) and self._has_measured:
            raise InstrumentError(
                f"{self.resource} reported {old[0]} between two cells, before {command!r}. "
                "Further readings may be wrong: check the instrument, and then resume"
            )
        reply = self._reply_to(command)
        self._raise_for(command, self._take_errors())
        reading, errors = self._template.split(reply)
        self._raise_for(command, errors)
        value = self._number(command, reading)
        self._has_measured = True
        if abs(value) < _NOT_A_READING:
            return value
        if not self._has_warned:
            self._has_warned = True
            warn(
                DataWarning(
                    f"{self.resource}: {command!r} gave {value:g}, an overload or no reading. It "
                    "counts as missing, as will others like it"
                )
            )
        return math.nan

    def _reply_to(self, command: str) -> str:
        try:
            return self._ask(command)
        except TransientError as error:
            # Many instruments skip the rest of a line after an error. The queue then says why.
            if self.error_query and not isinstance(error, LinkError):
                self._close()
                errors = []
                with suppress(TransientError):
                    self._open()
                    errors = self._take_errors(_OUT_OF_STEP)
                self._raise_for(command, errors)
            raise

    def _raise_for(self, command: str, errors: list[str]) -> None:
        if not errors:
            return
        message = f"{self.resource}: {command!r} gave {'; '.join(errors)}"
        cause = error_code(errors[0])  # later errors tend to follow from the first
        if cause > 0 or cause in _REFUSED:
            raise UnexplainedError(message)  # the channel may be unwired, or its card broken
        if cause in _NOT_UNDERSTOOD and not self._has_measured:
            raise InstrumentError(f"{message}. Check the query against the instrument's manual")
        raise TransientError(message)  # for these, Retry makes sure that other cells still work

    def _number(self, command: str, reading: str) -> float:
        try:
            return float(self.parse(reading))
        except ValueError as error:
            message = f"{self.resource}: {command!r} gave {reading!r}"
            if self.parse is not float:
                raise TransientError(f"{message}, on which parse failed: {error}") from error
            # If this is how the instrument writes its readings, each retry would waste another.
            habit = not self._has_measured and _NUMBER_AND_MORE.match(reading)
            raise (InstrumentError if habit else TransientError)(
                f"{message}, which is not a plain number. If its readings look like this, "
                "give parse a function that takes the number from a reply"
            ) from error
