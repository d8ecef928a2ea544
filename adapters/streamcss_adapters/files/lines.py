"""A file as lines of text cells, with what was done to it and what it leaves open.

All readers follow one rule. What the file proves is done, with a note. What it leaves open is
asked: the reader goes on with the likelier answer, to find the other questions, and then stops.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions

TOP = 50  # lines, among which a heading is looked for
_MOST_QUESTIONS = 12


class Line(NamedTuple):
    number: int
    cells: list[str]
    numbers_as_text: bool = False  # it has digits in quotes, or stored as text in a spreadsheet
    is_quoted: bool = False  # it starts with a quote, as R's lines do

    def cell(self, at: int) -> str:
        """Empty beyond the line's end."""
        return self.cells[at] if at < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def start(self) -> int:
        """The place of its first filled cell."""
        return self.cells.index(next(filter(None, self.cells), ""))

    @property
    def end(self) -> int:
        """The place after its last filled cell."""
        end = len(self.cells)
        while end and not self.cells[end - 1]:
            end -= 1
        return end

    def fitted(self, width: int) -> "Line":
        """Cut, or padded with empty cells, in place."""
        del self.cells[width:]
        self.cells.extend([""] * (width - len(self.cells)))
        return self

    def __str__(self) -> str:
        return f"line {self.number} ({', '.join(filter(None, self.cells[:6]))[:50]!r})"


class Grid:
    delimiter = ""  # if the file is text
    # A format that says where its table is leaves only that in `lines`, so nothing is guessed.
    format = ""
    n_leading = 0  # its columns before the values: one of labels, and any that describe the rows
    is_wide = False  # all its other columns are the matrix's

    def __init__(self, options: ReadOptions, notes: Sequence[str] = ()) -> None:
        self.options, self.notes = options, list(notes)
        self.lines: list[Line] = []
        self.questions: list[str] = []

    def ask(self, question: str) -> None:
        """`question` names the place, and then the flag that settles it."""
        if not self.options.is_settled:
            self.questions.append(question)

    def leave_out(self, names: Sequence[object], noun: str, reason: str) -> None:
        if names:
            self.notes.append(f"left out as {reason}: {listing(names, noun)}")

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Stops at its end if anything is open, with all the questions in one message."""
        try:
            yield
        except FormatError as error:
            if not self.questions:
                raise
            self.questions.append(str(error))
        if asked := list(dict.fromkeys(self.questions)):
            count = f"{len(asked)} things have to be settled:\n  - " if asked[1:] else ""
            raise FormatError(count + "\n  - ".join(asked[:_MOST_QUESTIONS]))


def column_of(lines: Sequence[Line], at: int) -> list[str]:
    return [line.cell(at) for line in lines]


def listing(items: Sequence[object], noun: str) -> str:
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    plural = f"{noun}{'s' * (len(items) > 1)} " if noun else ""
    return f"{plural}{', '.join(map(str, items[:5]))}{more}"


def is_remark(line: Line) -> bool:
    """A cell that is only # heads a column of numbers, and #N/A is a spreadsheet's error."""
    first = line.cells[0]
    if first == "#":
        return line.filled == 1
    return first.startswith("#") and not re.fullmatch(r"#N/A|#[A-Z0/]+[!?]", first)


def remove_margin(lines: list[Line]) -> None:
    """That is the empty columns left of the table. A title may stand in them."""
    if margin := min((x.start for x in lines if x.filled > 1 and not is_remark(x)), default=0):
        for line in lines:
            del line.cells[: min(margin, line.start)]
