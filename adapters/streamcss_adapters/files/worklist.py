"""The worklist format: one line for each cell, with its row, column and value."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from streamcss import ArgumentError, Cells
from streamcss.cells import NO_CELLS, cell_keys
from streamcss.data.answers import checked_errors, checked_positions, checked_values
from streamcss.data.description import Axis, Description
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.marks import without_overloads
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import Grid, Line, column_of, listing
from streamcss_adapters.files.numbers import looks_numeric, not_a_number, reader_for
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.replicates import ADVICE, merged, standard_errors
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.files.tables import qualifiers
from streamcss_adapters.files.tables.long import HEADER, headings
from streamcss_adapters.files.workbooks.formulas import note_zeros, refuse_zeros
from streamcss_adapters.signs import sign_of

MOST_LINES = 5_000_000  # so that it can be read back
_FURTHER_READING = re.compile(
    r"value(\W*|_)(rep\w*)?(\W*|_)(\d+|[a-z])?\W*|(rep|replicate|reading|read|measurement)(\W*|_)\d+"
)

Naming = Callable[[int, int, int], str]  # from a line, a row and a column to a place in the file


class NoHeadingsError(FormatError):
    """The file is no worklist at all."""


def _by_line(line: int, row: int, col: int) -> str:
    return f"line {line}"


class Entries(NamedTuple):
    """What a file says of cells, before it is read as numbers. A cell may come several times."""

    rows: Ints
    cols: Ints
    lines: Ints
    readings: Sequence[tuple[str, ...]]
    naming: Naming = _by_line
    errors: Sequence[str] | None = None


class Results(NamedTuple):
    cells: Cells  # distinct, and only those with a value
    lines: Ints
    unfilled: int
    notes: list[str]
    readings: Cells  # all those of the cells that have several
    signs: list[str]  # one for each cell, empty for an exact value
    reading_signs: list[str]
    naming: Naming
    misplaced: str | None = None  # a column that has numbers on lines whose value is empty
    file: str | None = None
    sha256: str | None = None

    @classmethod
    def of(cls, given: Any, values: Any, se: Any, matrix: Description) -> "Results":
        """From Python: cells that have their values, or a worklist and its values."""
        if values is None and isinstance(given, Cells):
            values, se = given.values, given.se if se is None else se
        if values is None or not hasattr(given, "cols"):
            raise ArgumentError(
                f"tell a worklist with its values, Cells or a file, not {given!r:.60}"
            )
        rows, cols = checked_positions(given.rows, given.cols, matrix.shape)
        if len(np.unique(cell_keys(rows, cols, matrix.shape[0]))) < len(rows):
            raise ArgumentError("these cells have one twice; give each once")
        values = checked_values(values, rows, cols)
        cells, places = Cells(rows, cols, values, checked_errors(se, values)), np.arange(len(rows))
        return cls(
            cells, places, 0, [], NO_CELLS, [""] * len(rows), [], lambda at, *_: f"entry {at}"
        )

    def read_from(self, path: Path) -> "Results":
        """A pipe can be read only once, so it gets no hash."""
        return self._replace(file=path.name, sha256=digest_of(path) if path.is_file() else None)

    def place(self, at: int) -> str:
        """Where a person finds that cell in the file, such as "line 4" or "well B3"."""
        return self.naming(self.lines[at], self.cells.rows[at], self.cells.cols[at])

    def misplaced_in_words(self) -> str:
        return (
            f"value is empty throughout; if the readings are under {self.misplaced!r}, move them "
            "to value"
        )


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_worklist(
    file: TextIO,
    cells: Cells,
    matrix: Description,
    *,
    filled: bool,
    readings: int = 1,
    beside: Mapping[str, Sequence[str]] | None = None,
    signs: Sequence[str] = (),
) -> None:
    """`beside` has further columns, by their headings."""
    row_names, col_names = names_for(matrix.rows), names_for(matrix.cols)
    triples = zip(map(int, cells.rows), map(int, cells.cols), map(float, cells.values), strict=True)
    more = [f"value{number}" for number in range(2, readings + 1)]
    lines = (
        (row_names[i], col_names[j], number_text(v, sign) if filled else "", *[""] * len(more))
        for (i, j, v), sign in zip(triples, signs or [""] * len(cells), strict=True)
    )
    beside = dict(beside or {})
    if filled and cells.se is not None:
        beside["se"] = [number_text(se) if se else "" for se in cells.se.tolist()]
    whole = ((*line, *rest) for line, *rest in zip(lines, *beside.values(), strict=True))
    write_csv(file, [*HEADER, *more, *beside], whole)


def has_only_readings(path: Path) -> bool:
    """Whether it is a worklist to which nobody has added remarks of their own."""
    try:
        header, *lines = read_grid(path, ReadOptions()).lines
    except FormatError:  # it was told with --encoding or the like
        return False
    own = [name for name in headings(header.cells) if name and not _FURTHER_READING.fullmatch(name)]
    has_remarks = any(line.filled == 1 or line.end > header.end for line in lines)
    return {*HEADER[:2]} <= {*own} <= {*HEADER, "se", "price", "plate", "well"} and not has_remarks


def worklist_in(grid: Grid, matrix: Description, options: ReadOptions) -> Results:
    header, lines = _header_and_body(grid.lines, grid.notes)
    numbers = np.array([line.number for line in lines], dtype=np.int64)
    columns = [column_of(lines, at) for at in range(len(header))]

    def places(axis: Axis) -> Ints:
        known = KnownLabels(axis, columns[header.index(axis.noun)])
        grid.notes += known.notes
        return known.places(lines, header.index(axis.noun))

    rows, cols = places(matrix.rows), places(matrix.cols)
    readings, misplaced = _readings(header, columns, cols, numbers, options, grid.notes)
    errors = columns[header.index("se")] if "se" in header else None
    worklist = worklist_of(Entries(rows, cols, numbers, readings, errors=errors), grid, options)
    return worklist._replace(misplaced=misplaced)


def worklist_of(
    entries: Entries, grid: Grid, options: ReadOptions, *, missing_are_holes: bool = False
) -> Results:
    """An empty value is one still to come. NA is a cell that cannot be measured, or a hole."""
    filled = [(at, text) for at, texts in enumerate(entries.readings) for text in texts if text]
    places = np.array([at for at, _ in filled], dtype=np.int64)
    rows, cols, lines = entries.rows[places], entries.cols[places], entries.lines[places]

    def place(at: int) -> str:
        return entries.naming(lines[at], rows[at], cols[at])

    texts = [text for _, text in filled]
    on_lines = zip(lines.tolist(), texts, strict=True)
    values = np.array(list(map(read := reader_for(on_lines, grid, options, typed=True), texts)))
    errors = np.zeros(len(values))
    for at, entry in enumerate(places.tolist() if entries.errors else ()):
        text = entries.errors[entry] if entries.errors else ""
        errors[at] = read(text) if text else 0.0
        if errors[at] < 0 or np.isinf(errors[at]) or sign_of(text):
            raise FormatError(f"{place(at)}: se must be a number from 0, or empty, not {text!r}")
    for at in np.flatnonzero(np.isinf(values))[:1]:
        raise not_a_number(place(at), texts[at])
    values = without_overloads(values, grid.notes)
    if grid.delimiter is None:
        note_zeros([] if options.accept_zeros else _by_column(entries), grid.notes)
        if not options.accept_zeros:
            refuse_zeros([texts[at] for at in np.flatnonzero(~np.isnan(values))])
    signs = np.where(np.isnan(values), "", np.array(list(map(sign_of, texts)), dtype="U2"))
    if missing_are_holes and (holes := np.isnan(values)).any():
        grid.notes.append(f"took {holes.sum():,} missing values as cells that were not measured")
        rows, cols, lines = rows[~holes], cols[~holes], lines[~holes]
        values, signs, errors = values[~holes], signs[~holes], errors[~holes]
    keys = cell_keys(rows, cols, int(rows.max(initial=0)) + 1)
    cells = merged(keys, values, signs.tolist(), options.replicates, grid.notes)
    if cells.clash:
        one, other = cells.clash
        raise FormatError(
            f"{place(other)}: this cell is {signs[other]}{values[other]} here, but "
            f"{signs[one]}{values[one]} on {place(one)}; {ADVICE}"
        )
    order = np.argsort(cells.first)
    first = cells.first[order]
    repeated = (np.bincount(cells.cell_of) > 1)[cells.cell_of] & bool(options.replicates)
    se: Floats = np.nan_to_num(errors[cells.first])
    if repeated.any():
        se = standard_errors(values, np.nan_to_num(errors), cells)
    return Results(
        cells=Cells(rows[first], cols[first], cells.values[order], se[order] if se.any() else None),
        lines=lines[first],
        unfilled=len(entries.readings) - len(set(places)),
        notes=grid.notes,
        readings=Cells(rows[repeated], cols[repeated], values[repeated]),
        signs=[cells.signs[at] for at in order],
        reading_signs=signs[repeated].tolist(),
        naming=entries.naming,
    )


def _by_column(entries: Entries) -> Iterable[list[str]]:
    """The readings for each column of the matrix, with a cell's second reading apart."""
    columns = defaultdict(list)
    for col, texts in zip(entries.cols.tolist(), entries.readings, strict=True):
        for repeat, text in enumerate(texts):
            columns[col, repeat].append(text)
    return columns.values()


def header_at(lines: list[Line]) -> int | None:
    return next((at for at, line in enumerate(lines) if {*HEADER} <= {*headings(line.cells)}), None)


def _header_and_body(lines: list[Line], notes: list[str]) -> tuple[list[str], list[Line]]:
    """The headings in small letters, and lines of just as many cells."""
    if (start := header_at(lines)) is None:
        three = max(len(line.cells) for line in lines) >= 3 >= max(line.end for line in lines)
        if not three or headings(lines[0].cells)[:2] == ["row", "column"]:
            raise NoHeadingsError("no line has the headings row, column and value")
        header, body = list(HEADER), lines
    else:
        header, body = headings(lines[start].cells), lines[start + 1 :]
        if start:
            notes.append(f"left out what stands above the header on line {lines[start].number}")
        if twice := [name for name in HEADER[:2] if header.count(name) > 1]:
            raise FormatError(f"line {lines[start].number} has the heading {twice[0]} twice")
        numbered = all(line.cells[0] == str(n) for n, line in enumerate(body, start=1))
        if numbered and len(body) > 1 and {len(line.cells) for line in body} == {len(header) + 1}:
            header = ["", *header]  # R's row numbers
    width, kept = max(at for at, name in enumerate(header) if name) + 1, []
    for line in body:
        remark = line.cells[0].startswith("#") and not any(line.cells[1:])
        if remark or headings(line.cells) == header:
            continue
        if any(line.cells[width:]):
            raise FormatError(
                f"line {line.number} has more cells than the header; if a value has a decimal "
                "comma, put it in quotes, and give a second reading the heading value2"
            )
        kept.append(line.fitted(width))
    return header[:width], kept


def _readings(
    header: list[str],
    columns: list[list[str]],
    cols: Ints,
    numbers: Ints,
    options: ReadOptions,
    notes: list[str],
) -> tuple[list[tuple[str, ...]], str | None]:
    """Each line's readings, with their relations; and `misplaced`. No other column goes unnamed."""
    own = [header.index(name) for name in HEADER]
    readings, relations, left_out, misplaced = {own[2]: columns[own[2]]}, {}, [], None
    as_asked = {"price", "plate", "well"} if {"plate", "well"} <= {*header} else {"price"}
    for at, (name, cells) in enumerate(zip(header, columns, strict=True)):
        if at in own or name in (*as_asked, "se") or not any(cells):
            continue
        if qualifiers.holds_relations(cells):
            relations[at] = cells
        elif _FURTHER_READING.fullmatch(name):
            readings[at] = cells
        elif qualifiers.is_unit(name):
            notes.append(qualifiers.check_units(name, cells, cols.tolist(), numbers.tolist()))
        elif name or at:  # R and pandas number the lines in a first column without a name
            left_out.append(repr(name or at + 1))
            pairs = zip(cells, columns[own[2]], strict=True)
            if name and any(looks_numeric(cell) and not value for cell, value in pairs):
                misplaced = name
    if len(readings) > 1 and not options.replicates:
        raise FormatError(f"the column {header[[*readings][1]]!r} has further readings; {ADVICE}")
    if len(relations) not in (0, 1, len(readings)):
        raise FormatError("it is not clear which of its < and > signs go with which readings")
    if left_out:
        notes.append(
            f"left out the {listing(left_out, 'column')}; readings go in value, value2, ..."
        )
    texts = [readings[at] for at in sorted(readings)]
    if signs := [*relations.values()] * (len(texts) if len(relations) == 1 else 1):
        texts = [[*map(qualifiers.with_relation, *pair)] for pair in zip(texts, signs, strict=True)]
    return list(zip(*texts, strict=True)), misplaced
