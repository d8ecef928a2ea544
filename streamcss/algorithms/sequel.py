"""How a method's options carry over to a run that follows on from a logged one."""

from typing import Any, NamedTuple


class StreamPosition(NamedTuple):
    """How far a logged stream has come."""

    next_row: int  # the first that is not complete
    columns: list[int]  # in use at that row
    open_request: list[int] | None  # the columns asked for in that row, if it was begun
    is_over: bool


class Earlier(NamedTuple):
    """The logged run. It is either being extended, or replaced: because it left its path, or
    because the matrix grew before it had finished."""

    extended: bool
    rounds: int  # that were answered in full, or that the successor waits for
    stop_reason: str | None  # None if it has not finished
    bought: list[int]  # the columns that it has measured, or begun to
    grown_from: tuple[tuple[int, int], list[int]] | None = None  # its shape and columns
    prices: Any = None  # of the matrix that it has grown to
    money: float | None = None  # what is left to spend, if that is limited
    position: StreamPosition | None = None  # if it is a stream


class Sequel(NamedTuple):
    options: dict[str, Any]
    may_explore: bool  # if not, it gets only what it takes to complete its columns

    def without(self, *names: str) -> "Sequel":
        return self._replace(options={k: v for k, v in self.options.items() if k not in names})

    def within_max_rounds(self, earlier: Earlier) -> "Sequel":
        if earlier.extended or not self.options.get("max_rounds"):
            return self
        left = self.options["max_rounds"] - earlier.rounds
        has_rounds = left >= 2 or earlier.grown_from is not None  # a new part must be measured
        return Sequel(self.options | {"max_rounds": max(left, 2)}, self.may_explore and has_rounds)
