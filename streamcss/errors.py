"""The errors of the core. Those of the adapters derive from the same base."""

from streamcss.cells import Cells


class StreamCSSError(Exception):
    """Base of every error that streamcss raises.

    `measured` holds the values that were in hand when it was raised, if there were any.
    """

    def __init__(self, message: str, *, measured: Cells | None = None) -> None:
        super().__init__(message)
        self.measured = measured


class ArgumentError(StreamCSSError, ValueError, TypeError):
    """An argument has a wrong value or type."""


class BudgetError(ArgumentError):
    """The budget is too small. `least` is the smallest number of cells that works."""

    def __init__(self, message: str, *, least: int = 0) -> None:
        super().__init__(message)
        self.least = least


class AnswerError(ArgumentError):
    """Measured values are not one real number, or NaN, for each cell."""


class ProtocolError(StreamCSSError, RuntimeError):
    """Steps were taken out of order, such as going on without answering a request."""


class LimitError(StreamCSSError):
    """A call was held back because it would pass a ledger's limit."""


class MeasurementError(StreamCSSError):
    """A call failed because of one or more of its cells. Repeating it will not help."""


class TransientError(MeasurementError):
    """A call failed and may succeed if repeated, no sooner than in `retry_after` seconds."""

    def __init__(
        self, message: str, *, retry_after: float = 0.0, measured: Cells | None = None
    ) -> None:
        super().__init__(message, measured=measured)
        self.retry_after = retry_after


class UnexplainedError(MeasurementError):
    """A call was refused, and either its cells or the whole instrument may be at fault."""


class UnfinishedError(ConnectionError):
    """A server may still be measuring. `Retry` sends such a call again, but never halves it."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class InstrumentError(StreamCSSError):
    """The instrument as a whole cannot be used, whichever cells are asked for."""


class DataWarning(UserWarning):
    """A measured value looks wrong, or means, units or a few large values decide the choice."""
