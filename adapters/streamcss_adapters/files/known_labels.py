"""The one reader of files whose labels are known: prices, targets, features, results, new rows.

Such a file is a list, whose lines name a column or a cell, or a table with labels on top. The
labels show which it is, and where it stands.
"""

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches

from streamcss.data.description import Axis, Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_amounts, heads_list, plain
from streamcss_adapters.files.lines import TOP, Grid, Line, is_remark, remove_margin
from streamcss_adapters.files.numbers import is_value
from streamcss_adapters.files.sheet import Sheet
from streamcss_adapters.files.spreadsheet import places_by_name

_WIDEST = 50  # columns, among which the labels are looked for


class KnownLabels:
    """The labels of an axis, for a file that may have them all in other capitals."""

    def __init__(self, axis: Axis, grid: Grid) -> None:
        self.axis, self._places = axis, places_by_name(axis)
        if not axis.labels:
            return
        written = set().union(*grid.lines)
        exact = written & self._places.keys()
        for spell in (str.upper, str.lower, str.title, str.capitalize):
            labels = [spell(str(label)) for label in axis.labels]
            found = written.intersection(labels)
            # Where some labels are written as they are, CO is no other spelling of Co.
            if len(found) > len(exact) and all(spell(cell) == cell for cell in exact):
                self._places, exact = places_by_name(replace(axis, labels=labels)), found
                grid.notes.append(f"matched the {axis.noun} labels, which it has in other capitals")

    def __contains__(self, cell: object) -> bool:
        return cell in self._places

    def count(self, cells: Iterable[str]) -> int:
        """How many labels are among the cells. A number proves nothing: it may be a value."""
        return sum(cell in self and not is_value(cell) for cell in set(cells))

    def place(self, cell: str, line: int = 0) -> int:
        if (place := self._places.get(cell)) is not None:
            return place
        has, where = "more than one" if cell in self else "no", f"line {line}: " * bool(line)
        raise FormatError(
            f"{where}the matrix has {has} {self.axis.noun} {cell!r:.80}{self.hint(cell)}"
        )

    def hint(self, cell: str) -> str:
        if self.axis.labels is None:
            return f" (it has no labels, so use the indices 0 to {self.axis.size - 1})"
        labels = {str(label).casefold(): str(label) for label in self.axis.labels}
        nearest = get_close_matches(cell[:200].casefold(), labels, n=1)
        return f" (did you mean {labels[nearest[0]]!r:.80}?)" if nearest else ""

    def resembles(self, cell: str) -> bool:
        """Whether it is spelt nearly like a label, or is a code of their form: Cu beside Ni."""
        forms = {_form(str(label)) for label in self.axis.labels or ()}
        return bool(forms and self.hint(cell)) or _form(cell) in forms - {""}

    def header_in(self, lines: Sequence[Line]) -> Line | None:
        """The first line with two labels; failing that, the first whose cells are half labels."""
        fallback = None
        for line in lines[:TOP]:
            strange = sum(is_value(cell) and cell not in self for cell in line)
            if (words := self.count(line)) > max(strange, 1):
                return line
            if words and strange:
                break  # a label beside a value: this is a list
            if words or 2 * sum(cell in self for cell in set(line)) >= line.filled > 2 * strange:
                fallback = fallback or line
        return fallback


def labels_of(matrix: Description, grid: Grid) -> list[KnownLabels]:
    return [KnownLabels(matrix.rows, grid), KnownLabels(matrix.cols, grid)]


def _form(label: str) -> str:
    """Empty for a plain word, of which nothing follows."""
    if re.fullmatch(r"\D*[a-z]{3}\D*", label):
        return ""
    return re.sub(r"\d+", "9", re.sub("[a-z]+", "a", re.sub("[A-Z]+", "A", label)))


class Labelled(Sheet):
    """The lines below a header, each of which names a place on every one of the `axes`.

    If it is a table, its header names places on the axis `across`. Empty columns are passed over.
    """

    def __init__(
        self,
        grid: Grid,
        header: Line | None,
        axes: Sequence[KnownLabels],
        across: Container[str] = (),
        start: int = 0,
    ) -> None:
        """Without a header, it has the lines from the number `start` on."""
        self.axes, self._across = axes, across
        start = header.number if header else start
        lines = [
            line
            for line in grid.lines
            if line.number >= start
            and (not is_remark(line) or line is header or line[0] in axes[0])
        ]
        grid.leave_out([x for x in grid.lines if x.number < start], "", "title")
        remove_margin(lines)
        super().__init__(grid, header and lines.pop(0), lines, across, axes[-1])
        self.columns = [at for at in self.columns if any(self.column(at)) or not self.body]

    def places(self, known: KnownLabels, at: int | None = None) -> list[int]:
        """Those that the lines name on one of the axes: in that column, or in the likeliest."""
        at = self.take_labels(known) if at is None else at
        return [known.place(line[at], line.number) for line in self.body]

    def take_labels(self, known: KnownLabels) -> int:
        """The column that has them: by its heading, else by its cells, else by its place."""
        noun = known.axis.noun

        def evidence(at: int) -> tuple[int, ...]:
            heading, cells = self.header[at], self.column(at)
            has_words = known.count(cells) > 0
            # Of the labels that are numbers, short ones may match by chance.
            has_numbers = all(cell in known and (self.header_line or cell[2:]) for cell in cells)
            is_headed = heads_list(heading) - heads_amounts(heading)
            return plain([heading]) == [noun], has_words, has_words or has_numbers, is_headed

        columns = [at for at in self.columns[:_WIDEST] if self.header[at] not in self._across]
        if not columns:
            raise FormatError(f"it has no column with the labels of the {noun}s; head one {noun!r}")
        best, *rivals = sorted(columns, key=evidence, reverse=True)
        # R and pandas number the lines, and those numbers can pass for labels.
        if (
            rivals
            and self.header_line
            and not self.header[best]
            and evidence(rivals[0]) == (0, 0, 1, 0) == evidence(best)
        ):
            self.grid.ask(
                f"the {noun}s could be named in column {best + 1} or in column "
                f"{self.name(rivals[0])}; give the right one the heading {noun!r}"
            )
        self.take(best)
        return best


def as_list(grid: Grid, axes: Sequence[KnownLabels]) -> Labelled:
    """It starts at the first label. A line above that may be an entry stays, to be refused."""
    lines = [line for line in grid.lines[:TOP] if not is_remark(line)]

    def may_be_entry(line: Line) -> bool:
        if line == ["", "0"]:  # pandas heads a column that has no name with 0
            return False
        if any(is_value(cell) or cell == "NA" for cell in line):
            return True
        words = [cell for cell in line if not any(cell in known for known in axes)]
        if any(
            heads_list(word, axes[0].axis.labels or ()) or heads_amounts(word) for word in words
        ):
            return any(known.count(line[:1]) for known in axes)
        return words != line or any(known.resembles(w) for known in axes for w in words)

    entries = [at for at, line in enumerate(lines) if may_be_entry(line)]
    start = next(
        (at for at in entries if any(x.count(lines[at]) for x in axes)),
        min(entries, default=len(lines)),
    )
    while start - 1 in entries:
        start -= 1
    # No title is one word, though a heading may be.
    if start != 1 and all(re.fullmatch(r"\w+", ",".join(line)) for line in lines[:start]):
        return Labelled(grid, None, axes)
    above = lines[start - 1]
    if above.filled == 1 and lines[-1].filled > 2:  # a title
        return Labelled(grid, None, axes, start=above.number + 1)
    return Labelled(grid, above, axes)
