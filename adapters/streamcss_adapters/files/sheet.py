"""A table whose header and lines have been found: its columns, and what they hold."""

import re
from collections.abc import Container, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_amounts, heads_labels, heads_list
from streamcss_adapters.files.lines import Grid, Line, column_of, even_out, listing
from streamcss_adapters.files.numbers import is_missing, is_value, looks_numeric, reader_for
from streamcss_adapters.signs import sign_of

_RELATION = re.compile(r"""['"]?([<>]=?|<<|>>|[≤≥]|[=~]|==)['"]?""")  # ChEMBL puts them in quotes
_UNIT = re.compile(r"(?i)(.*[_ .])?(units?|uom)")
_CONCENTRATION = re.compile(r"[fpnuµμm]M|[pnuµμm]?g/[dmuµμ]?[lL]")
_NO_NAME = re.compile(r"-?\d*[.,]\d+|")


class Sheet:
    """Each line of `body` has `width` cells, and so has `header`, which may be all empty.

    `columns` are those that have been neither dropped nor taken for some purpose. Values stand
    under the labels `across`, and the labels `down` name the lines, if any are known.
    """

    def __init__(
        self,
        grid: Grid,
        header: Line | None,
        body: list[Line],
        across: Container[str] = (),
        down: Container[str] = (),
    ) -> None:
        self.grid, self.header_line = grid, header.number if header else 0
        # Joined files and printed pages have the header again.
        self.body = [line for line in body if line != header]
        self.header = Line(0, header or ())
        if header and len(header) < max(map(len, self.body), default=0):
            self.header[:] = _completed(header, self.body, grid, across, down)
        even_out([self.header, *self.body])
        self.width = len(self.header)
        self.columns = list(range(self.width))
        for name in grid.options.drop:
            kept = [line for line in self.body if name not in line]
            if name in self.header or looks_numeric(name) or len(kept) in (0, len(self.body)):
                self.leave_out(self.named("--drop", name), "dropped")
            else:  # it labels a row, or lines of a long table
                self.body = kept
                grid.leave_out([repr(name)], "the lines of", "dropped")
        if grid.is_wide:
            self.leave_out(range(1, grid.n_leading), "annotation")

    def column(self, at: int) -> list[str]:
        return [line[at] for line in self.body]

    def name(self, at: int) -> str:
        return f"{self.header[at]!r:.60}" if self.header[at] else str(at + 1)

    def named(self, flag: str, name: str) -> list[int]:
        """The columns that the user means by a label or a place."""
        if name in self.header:
            return [at for at, label in enumerate(self.header) if label == name]
        if name.isdecimal() and 1 <= int(name) <= self.width:
            return [int(name) - 1]
        there = listing([*map(self.name, range(self.width))], "column")
        raise FormatError(f"{flag} {name}: no column has that label or number; it has {there}")

    def leave_out(self, columns: Sequence[int], reason: str) -> None:
        self.grid.leave_out([*map(self.name, columns)], "column", reason)
        self.take(*columns)

    def take(self, *columns: int | None) -> None:
        self.columns = sorted({*self.columns}.difference(columns))

    def numbers(self, columns: Sequence[int]) -> Floats:
        """A number, NaN or an infinity for each of their cells, which show the decimal mark."""
        cells = ((line.number, line[at]) for line in self.body for at in columns)
        read = reader_for(cells, self.grid)
        numbers = (read(line[at]) for line in self.body for at in columns)
        return np.fromiter(numbers, float).reshape(len(self.body), len(columns))

    @cached_property
    def values(self) -> Floats:
        """Of all columns. Those that are gone when it is first asked for are NaN."""
        values = np.full((len(self.body), self.width), np.nan)
        values[:, self.columns] = self.numbers(self.columns)
        return values

    @cached_property
    def is_text(self) -> Mask:
        is_text: Mask = 2 * np.isinf(self.values).sum(axis=0) > (~np.isnan(self.values)).sum(axis=0)
        for at in np.flatnonzero(is_text & np.isfinite(self.values).any(axis=0)).tolist():
            # One word among numbers, however often it stands there, marks a missing value.
            is_text[at] = len({cell for cell in self.words(at) if not is_value(cell)}) > 1
        return is_text

    def has_values(self, at: int) -> bool:
        return any(is_value(line[at]) for line in self.body)

    def words(self, at: int) -> list[str]:
        """A column's cells that are not missing."""
        return list(compress(self.column(at), ~np.isnan(self.values[:, at])))

    def holds_relations(self, at: int) -> bool:
        cells = [cell for cell in self.column(at) if not is_missing(cell)]
        return 2 * len([*filter(_RELATION.fullmatch, cells)]) > len(cells)

    def holds_units(self, at: int, by_heading: bool) -> bool:
        """In a wide table, a column that is merely headed "unit" may as well name wards."""
        if by_heading and _UNIT.fullmatch(self.header[at]):
            return not self.has_values(at)
        return all(is_missing(cell) or _CONCENTRATION.fullmatch(cell) for cell in self.column(at))

    def qualify(self, values: list[int], groups: list[int] | None) -> None:
        """Applies the columns beside the `values` that hold relations or units. The rest go.

        `groups` has each line's column of the matrix. It is None if a line has them all.
        """
        others = sorted({*self.columns} - {*values})
        relations = list(filter(self.holds_relations, others))
        for number, at in enumerate(relations):
            owners = [j for j in values if groups or abs(j - at) == 1]
            if len(relations) == len(values):
                owners = [values[number]]
            elif owners[1:] and (relations[1:] or not groups):
                owners = [j for j in owners if self.header[j] in self.header[at]][:1]
            for line in self.body:
                if not (sign := sign_of(line[at].strip("'\""))):
                    continue
                if not owners:
                    raise FormatError(
                        f"line {line.number} has {sign!r} in column {self.name(at)}, and it is not "
                        "clear which value that bounds; write each in the cell of its value, as in "
                        f">10, or say --drop {self.name(at)} to take the values as exact"
                    )
                for owner in owners:
                    if looks_numeric(line[owner]):
                        line[owner] = sign + line[owner]
            vars(self).pop("values", None)  # they have to be read again
            self.grid.notes.append(f"column {self.name(at)} says which values are only bounds")
        rest = [at for at in others if at not in relations]
        for at in rest:
            if self.holds_units(at, bool(groups)) and (groups or not self.grid.options.transpose):
                self._check_units(at, values, groups)
        self.leave_out(rest, "no reading")

    def _check_units(self, at: int, values: list[int], groups: list[int] | None) -> None:
        first: dict[int, tuple[str, int]] = {}
        for row, line in enumerate(self.body):
            unit = re.sub("[µμ]", "u", re.sub("l$", "L", line[at]))
            if is_missing(unit) or not any(is_value(line[j]) for j in values):
                continue
            earlier, number = first.setdefault(groups[row] if groups else 0, (unit, line.number))
            if unit != earlier:
                self.grid.ask(
                    f"line {number} has the unit {earlier!r} and line {line.number} has {unit!r}, "
                    "for one column of the matrix; convert the values to one unit, or say "
                    f"--drop {self.name(at)} if it is not their unit"
                )
                return


def _completed(
    header: Line, body: list[Line], grid: Grid, across: Container[str], down: Container[str]
) -> list[str]:
    """A header that is one cell short. R leaves out the first heading, and plate readers the last.

    This is the one place that decides which it is, by what contradicts either.
    """
    width = max(line.end for line in body)
    if width > len(header) + 1:
        raise FormatError(f"line {header.number} has {header.end} headings, for {width} columns")
    count = max(header.end, width - 1)
    headings, rows = header[:count], [x for x in body[:200] if x.filled > 1] or body
    corner, firsts, lasts = headings[0], column_of(rows, 0), set(column_of(rows, count)) - {""}

    def fits(shift: int) -> bool:
        """Whether no text would stand under a heading that promises numbers."""
        return all(
            any(re.search(r"^\W*\d|^(NA)?$", cell) for cell in column_of(rows, at + shift))
            for at, heading in enumerate(headings)
            if heading in across or heads_amounts(heading)
        )

    # R's row names all differ, and are no readings.
    is_quoted = all(line.is_quoted for line in (header, *rows))
    are_names = len(set(firsts)) == len(firsts) and not any(map(_NO_NAME.fullmatch, firsts))
    may_be_first = corner and (are_names or is_quoted) and fits(1) and len(rows[0]) > count
    # What is measured has a heading, and so have labels. A remark or a wavelength has none.
    needs_heading = any(
        cell in down or (is_value(cell) and (len(lasts) > 1 or len(cell) < 3)) for cell in lasts
    )
    is_like_r = lasts and (
        corner in across
        or (is_quoted and (needs_heading or firsts[0].isdecimal() or not heads_labels(corner)))
    )
    # Then the first heading may well be in its place, and 2,5 may have become two cells.
    is_like_list = heads_list(corner, firsts) or any(
        map(heads_amounts, headings[not (firsts[0].isdecimal() and grid.delimiter == ",") :])
    )
    if grid.options.unheaded:
        is_first = grid.options.unheaded == "first"
    elif may_be_first and (is_like_r or not fits(0) or (needs_heading and not is_like_list)):
        is_first = True
    elif not (corner and lasts) or not (
        needs_heading or (may_be_first and not heads_labels(corner))
    ):
        is_first = False
    else:
        is_first = bool(may_be_first)
        grid.ask(
            f"its lines have more cells than there are headings on line {header.number}; give each "
            "column a heading and put decimal commas in quotes, or say --unheaded first or "
            "--unheaded last for the column that has none"
        )
    if lasts:
        side = "first" if is_first else "last"
        grid.notes.append(f"line {header.number} has no heading for the {side} column")
    return [""] * is_first + headings
