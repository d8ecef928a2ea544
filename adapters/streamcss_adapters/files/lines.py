"""A file as lines of text cells, with what was done to it and what it leaves open.

All readers follow one rule. What the file proves is done, with a note. What it leaves open is
asked: the reader goes on with the likelier answer, to find the other questions, and then stops.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions

TOP = 50  # lines, among which a heading is looked for
_MOST_QUESTIONS = 12


class Line(list[str]):
    """Its cells, and the number that an editor shows. Two lines are equal if their cells are."""

    __slots__ = "is_quoted", "number", "numbers_as_text"  # a file may have millions

    def __init__(
        self,
        number: int,
        cells: Iterable[str],
        numbers_as_text: bool = False,  # it has digits in quotes, or stored as text in a sheet
        is_quoted: bool = False,  # it starts with a quote, as R's lines do
    ) -> None:
        super().__init__(cells)
        self.number, self.numbers_as_text, self.is_quoted = number, numbers_as_text, is_quoted

    def cell(self, at: int) -> str:
        """Empty beyond the line's end."""
        return self[at] if at < len(self) else ""

    @property
    def filled(self) -> int:
        return len(self) - self.count("")

    @property
    def start(self) -> int:
        """The place of its first filled cell."""
        return self.index(next(filter(None, self), ""))

    @property
    def end(self) -> int:
        """The place after its last filled cell."""
        end = len(self)
        while end and not self[end - 1]:
            end -= 1
        return end

    def __str__(self) -> str:
        return f"line {self.number} ({', '.join(filter(None, self[:6]))[:50]!r})"


def even_out(lines: list[Line]) -> None:
    """Each is cut, or padded with empty cells, to end with the last column that holds something."""
    width = max((line.end for line in lines), default=0)
    for line in lines:
        line[width:] = [""] * (width - len(line))


class Grid:
    delimiter = ""  # if the file is text
    # A format that says where its table is leaves only that in `lines`, so nothing is guessed.
    format = ""
    n_leading = 0  # its columns before the values: one of labels, and any that describe the rows
    is_wide = False  # all its other columns are the matrix's

    def __init__(self, options: ReadOptions, *lines: Line) -> None:
        self.options, self.lines = options, list(lines)
        self.notes: list[str] = []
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
    if line[0] == "#":
        return line.filled == 1
    return line[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z0/]+[!?]", line[0])


def remove_margin(lines: list[Line]) -> None:
    """That is the empty columns left of the table. A title may stand in them."""
    if margin := min((x.start for x in lines if x.filled > 1 and not is_remark(x)), default=0):
        for line in lines:
            del line[: min(margin, line.start)]
