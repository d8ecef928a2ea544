"""Finds a matrix's labels in a file, and tells a heading from a label that was mistyped."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from streamcss.description import Axis
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_list
from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.spreadsheet import places_by_name

TOP = 20  # lines, among which a heading is looked for


class KnownLabels:
    """The labels of an axis, for a file with these `cells`, which may write them in capitals."""

    def __init__(self, axis: Axis, cells: Iterable[str]) -> None:
        self.axis, self._places = axis, places_by_name(axis)
        self.notes: list[str] = []
        written = set(cells)
        # Where some labels are written as they are, CO is no other spelling of Co.
        if not any(cell != cell.upper() for cell in written & self._places.keys()):
            capitals = axis.places(lambda label: str(label).upper())
            if (written & capitals.keys()) - self._places.keys():
                self._places = capitals | self._places
                self.notes.append(f"matched the {axis.noun} labels, which it has in capitals")

    def __contains__(self, cell: str) -> bool:
        return cell in self._places

    def count(self, cells: Iterable[str]) -> int:
        """How many labels are among the cells. A number proves nothing: it may be a value."""
        return sum(cell in self and not looks_numeric(cell) for cell in set(cells))

    def place(self, cell: str, line: int | None = None) -> int:
        if (place := self._places.get(cell)) is not None:
            return place
        where, noun = f"line {line}: " if line else "", self.axis.noun
        if cell in self:
            raise FormatError(f"{where}the matrix has more than one {noun} {cell!r:.80}")
        raise FormatError(f"{where}the matrix has no {noun} {cell!r:.80}{self.hint(cell)}")

    def hint(self, cell: str) -> str:
        if self.axis.labels is None:
            return f" (it has no labels, so use the indices 0 to {self.axis.size - 1})"
        nearest = self._nearest(cell)
        return f" (did you mean {nearest!r:.80}?)" if nearest else ""

    def is_mistyped(self, cell: str) -> bool:
        """Whether an unknown cell is more like a label than like a heading above labels."""
        if heads_list(cell, list(map(str, self.axis.names()))):
            return False
        return self._nearest(cell) is not None

    def _nearest(self, cell: str) -> str | None:
        labels = {_folded(str(label)): str(label) for label in self.axis.labels or ()}
        close = get_close_matches(_folded(cell[:200]), labels, n=1)
        return labels[close[0]] if close else None


def cell_at(line: Line, at: int) -> str:
    return line.cells[at] if at < len(line.cells) else ""


def _folded(label: str) -> str:
    return re.sub(r"[\s_-]", "", label.casefold())
