"""Finds a matrix's labels in a file. Every reader that knows the labels matches them here."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from itertools import chain

import numpy as np

from streamcss.data.description import Axis
from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import TOP, Line, column_of
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.spreadsheet import places_by_name

WORD = re.compile(r"[a-z]{3}")  # which codes such as Co, EGFR and p53 do not have


class KnownLabels:
    """The labels of an axis, for a file whose `cells` may have them all in other capitals."""

    def __init__(self, axis: Axis, cells: Iterable[str] = ()) -> None:
        self.axis, self._places = axis, places_by_name(axis)
        self.notes: list[str] = []
        written = set(cells) if axis.labels else set()
        exact = written & self._places.keys()
        for spell in (str.upper, str.lower, str.title, str.capitalize) if written - exact else ():
            # Where some labels are written as they are, CO is no other spelling of Co.
            if any(spell(cell) != cell for cell in exact):
                continue
            labels = [spell(str(label)) for label in axis.names()]
            if len(found := written.intersection(labels)) > len(exact):
                self._places, exact = places_by_name(replace(axis, labels=labels)), found
                self.notes = [f"matched the {axis.noun} labels, which it has in other capitals"]

    @classmethod
    def among(cls, axis: Axis, lines: Iterable[Line]) -> "KnownLabels":
        return cls(axis, (cell for line in lines for cell in line.cells))

    def __contains__(self, cell: object) -> bool:
        return cell in self._places

    def get(self, cell: str) -> int | None:
        return self._places.get(cell)

    def count(self, cells: Iterable[str]) -> int:
        """How many labels are among the cells. A number proves nothing: it may be a value."""
        return sum(cell in self and not looks_numeric(cell) for cell in set(cells))

    def side_of(self, lines: Sequence[Line], columns: Sequence[int]) -> int | None:
        """The first of these columns that has a label. A number could be a value, so comes last."""
        cells = {at: column_of(lines, at) for at in columns}
        with_words = (at for at in columns if self.count(cells[at]))
        with_numbers = (at for at in columns if any(cell in self for cell in cells[at]))
        return next(chain(with_words, with_numbers), None)

    def header_in(self, lines: Sequence[Line]) -> Line | None:
        """The first line with two labels; failing that, the first whose cells are half labels."""
        fallback = None
        for line in lines[:TOP]:
            words = self.count(line.cells)
            if words and any(looks_numeric(cell) and cell not in self for cell in line.cells):
                break  # a label beside a value: this is a list
            if words > 1:
                return line
            if (
                fallback is None
                and 2 * sum(cell in self for cell in set(line.cells)) >= line.filled
            ):
                fallback = line
        return fallback

    def place(self, cell: str, line: int | None = None) -> int:
        if (place := self._places.get(cell)) is None:
            raise self.refusal(cell, line)
        return place

    def refusal(self, cell: str, line: int | None, advice: str = "") -> FormatError:
        where, noun = f"line {line}: " if line else "", self.axis.noun
        if cell in self:
            return FormatError(f"{where}the matrix has more than one {noun} {cell!r:.80}")
        return FormatError(f"{where}the matrix has no {noun} {cell!r:.80}{self.hint(cell)}{advice}")

    def places(self, lines: Sequence[Line], column: int) -> Ints:
        """The place that each line names in that column."""
        return np.array([self.place(line.cell(column), line.number) for line in lines], np.int64)

    def hint(self, cell: str) -> str:
        if self.axis.labels is None:
            return f" (it has no labels, so use the indices 0 to {self.axis.size - 1})"
        nearest = self._nearest(cell)
        return f" (did you mean {nearest!r:.80}?)" if nearest else ""

    def resembles(self, cell: str) -> bool:
        """Whether an unknown cell is spelt nearly like a label, or is a code of the same form."""
        return self._nearest(cell) is not None or self.has_form_of(cell)

    def has_form_of(self, cell: str) -> bool:
        """Cu has the form of Ni, and drug_9 that of drug_12. Of a plain word, nothing follows."""
        return len(cell) <= self._longest_codes.get(_form(cell), -1) and _is_code(cell)

    @cached_property
    def _longest_codes(self) -> dict[str, int]:
        """For each form; with room for one more character."""
        codes = sorted(filter(_is_code, map(str, self.axis.labels or ())), key=len)
        return {_form(code): len(code) + 1 for code in codes}

    def _nearest(self, cell: str) -> str | None:
        labels = {_folded(str(label)): str(label) for label in self.axis.labels or ()}
        close = get_close_matches(_folded(cell[:200]), labels, n=1)
        return labels[close[0]] if close else None


def _folded(label: str) -> str:
    return re.sub(r"[\s_-]", "", label.casefold())


def _is_code(label: str) -> bool:
    return bool(label) and (not WORD.search(label) or any(map(str.isdecimal, label)))


def _form(label: str) -> str:
    for run, sign in (("[A-Z]+", "A"), ("[a-z]+", "a"), (r"\d+", "9")):
        label = re.sub(run, sign, label)
    return label
