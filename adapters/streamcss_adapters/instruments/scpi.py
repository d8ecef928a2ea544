"""A SCPI instrument, through PyVISA."""

import math
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import anyio
from numpy.typing import ArrayLike

from streamcss import ArgumentError, DataWarning, InstrumentError, TransientError
from streamcss.arguments import matrix_shape, real_number
from streamcss.data.answers import checked_positions
from streamcss.data.description import checked_labels
from streamcss.errors import UnexplainedError
from streamcss.warning import warn
from streamcss_adapters.instruments.cell_by_cell import cell_by_cell
from streamcss_adapters.instruments.scpi_link import LinkError, QueueEntry, ScpiLink
from streamcss_adapters.instruments.scpi_template import ScpiTemplate
from streamcss_adapters.instruments.threads import start_thread, until_done

# SCPI writes plus and minus infinity (an overload) as 9.9e37, and "not a number" as 9.91e37.
_NOT_A_READING = 9.89e37
_NUMBER_AND_MORE = re.compile(r"\s*[+-]?[\d.]+(E[+-]?\d+)?\s*(?!E)[A-Z%,;]", re.IGNORECASE)

# SCPI's error codes. The positive ones are the maker's own, for bad channels and broken hardware.
_NOT_UNDERSTOOD = range(-199, -99)
_REFUSED = {-114, -220, -221, -222, -223, -224}  # a header's suffix, a parameter or a setting
_OUT_OF_STEP = range(-499, -399)


class ScpiInstrument:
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
    termination : str
        Of a line, both ways.
    visa_library : str
        For `pyvisa.ResourceManager`; "@py" is pyvisa-py.
    visa_options : mapping, optional
        Keywords for PyVISA's `open_resource`, such as `{"baud_rate": 115200}`.
    """

    max_cells = max_calls = 1

    def __init__(
        self,
        resource: str,
        query: str,
        shape: tuple[int, int],
        *,
        timeout: float = 10.0,
        parse: Callable[[str], float] = float,
        error_query: str | None = "auto",
        termination: str = "\n",
        visa_library: str = "",
        visa_options: Mapping[str, Any] | None = None,
        row_labels: Sequence[Any] | None = None,
        col_labels: Sequence[Any] | None = None,
        identity: str | None = None,
    ) -> None:
        self.shape, self.identity = matrix_shape(shape), identity
        self.row_labels = checked_labels("row_labels", row_labels, self.shape[0])
        self.col_labels = checked_labels("col_labels", col_labels, self.shape[1])
        self._template = ScpiTemplate(query, self.row_labels, self.col_labels)
        if self._template.n_readings > 1 and parse is float:
            raise ArgumentError("the query asks for several values; give parse to make one of them")
        if not (error_query is None or (isinstance(error_query, str) and error_query)):
            raise ArgumentError(f"error_query must be a query or None, not {error_query!r}")
        if not isinstance(visa_options, Mapping | None):
            raise ArgumentError(f"visa_options must be a dict, not {visa_options!r}")
        options = {
            "timeout": math.ceil(1000 * real_number("timeout", timeout)),
            "read_termination": termination,
            "write_termination": termination,
            **(visa_options or {}),
        }
        self._link = ScpiLink(resource, visa_library, options, error_query)
        self._name, self._parse = resource, parse
        self._lock = threading.Lock()
        self._has_measured = False  # until then, a fault may be the template's and not a cell's
        self._has_warned = False

    @property
    def error_query(self) -> str | None:
        """Once connected, None means that readings are not checked against an error queue."""
        return self._link.error_query

    async def __aenter__(self) -> Self:
        try:
            await self._in_turn(self._link.open)
        except ConnectionError as error:
            raise InstrumentError(str(error)) from error
        return self

    async def __aexit__(self, *_: object) -> None:
        with anyio.CancelScope(shield=True):
            await self._in_turn(self._link.close)

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> list[float]:
        measure = partial(self._in_turn, self._read)
        return await cell_by_cell(measure, *checked_positions(rows, cols, self.shape))

    async def _in_turn(self, work: Callable[..., Any], *arguments: Any) -> Any:
        def locked() -> Any:
            with self._lock:  # a cancelled call's thread ends its exchange before the next starts
                return work(*arguments)

        await until_done(future := start_thread(locked))
        return future.result()

    def _read(self, row: int, col: int) -> float:
        command = self._template.command(row, col)
        self._link.open()
        try:
            for old in self._link.take_errors():
                if self._has_measured and old.code not in _OUT_OF_STEP:
                    raise InstrumentError(
                        f"{self._name} reported {old.text} between two cells, before {command!r}. "
                        "Further readings may be wrong: check the instrument, and then resume"
                    )
            reply = self._reply_to(command)
            self._raise_for(command, self._link.take_errors())
            self._raise_for(command, self._template.errors_in(reply))
            value = self._number(command, self._template.reading_in(reply))
        except (TransientError, InstrumentError):
            self._link.close()
            raise
        self._has_measured = True
        if abs(value) < _NOT_A_READING:
            return value
        if not self._has_warned:
            self._has_warned = True
            words = f"{self._name}: {command!r} gave {value:g}, an overload or no reading"
            warn(DataWarning(f"{words}. It counts as missing, as will others like it"))
        return math.nan

    def _reply_to(self, command: str) -> str:
        try:
            return self._link.ask(command)
        except LinkError:
            raise
        except TransientError:
            # Many instruments skip the rest of a line after an error. The queue then says why.
            errors: list[QueueEntry] = []
            if self.error_query:
                self._link.close()
                with suppress(TransientError):
                    self._link.open()
                    errors = self._link.take_errors()
            self._raise_for(command, [error for error in errors if error.code not in _OUT_OF_STEP])
            raise

    def _raise_for(self, command: str, errors: list[QueueEntry]) -> None:
        if not errors:
            return
        message = f"{self._name}: {command!r} gave {'; '.join(error.text for error in errors)}"
        cause = errors[0].code  # later errors tend to follow from the first
        if cause > 0 or cause in _REFUSED:
            raise UnexplainedError(message)  # the channel may be unwired, or its card broken
        if cause in _NOT_UNDERSTOOD and not self._has_measured:
            raise InstrumentError(f"{message}. Check the query against the instrument's manual")
        raise TransientError(message)  # for these, Retry makes sure that other cells still work

    def _number(self, command: str, reading: str) -> float:
        try:
            return float(self._parse(reading))
        except ValueError as error:
            message = f"{self._name}: {command!r} gave {reading!r}"
            if self._parse is not float:
                raise TransientError(f"{message}, on which parse failed: {error}") from error
            # If this is how the instrument writes its readings, each retry would waste another.
            habit = not self._has_measured and _NUMBER_AND_MORE.match(reading)
            raise (InstrumentError if habit else TransientError)(
                f"{message}, which is not a plain number. If its readings look like this, "
                "give parse a function that takes the number from a reply"
            ) from error
