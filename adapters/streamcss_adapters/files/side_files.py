"""Small files beside a matrix: prices, targets, unavailable cells, features, names and new rows.

Each reader also returns notes, which say what it took.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from streamcss.data.description import Axis, Description
from streamcss.data.feature_columns import column_of_texts
from streamcss.data.features import Features
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.formats import declared_table
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.headings import (
    heads_amounts,
    heads_ids,
    heads_labels,
    heads_list,
    heads_times,
)
from streamcss_adapters.files.known_labels import KnownLabels, Labelled, as_list
from streamcss_adapters.files.layout import find_table
from streamcss_adapters.files.lines import TOP, Grid, Line, column_of, listing
from streamcss_adapters.files.matrix import Matrix, first_duplicate
from streamcss_adapters.files.numbers import (
    check_formats,
    looks_numeric,
    reader_for,
)
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading
from streamcss_adapters.files.sheet import Sheet
from streamcss_adapters.files.spreadsheet import places_by_name
from streamcss_adapters.files.tables import label_column, names_among, wide_matrix
from streamcss_adapters.signs import sign_of

_CURRENCY = r"[$€£¥]|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|SEK|NOK|DKK|INR"
_BESIDE_NUMBER = re.compile(rf"^({_CURRENCY}) ?(?=\d)|(?<=\d) ?({_CURRENCY})$")
_IN_MONEY = rf"^(?=.*\d|\D{{1,3}}$)[\d., ]*({_CURRENCY})[\d., ]*$"
_YES, _NO = {"yes", "y", "true", "x", "1"}, {"no", "n", "false", ""}
_ABOVE_NAMES = re.compile(r"(?i)((row|col|column)[_ ]?)?(label|name)s?|(row|column)s?")
_TRAITS_OF_HEADINGS = (
    r"^\D*$",  # no digit
    r"^[A-Z][a-z]",
    r"[a-z]{3}",
    r"^#|:$|^\W+$",
    r"^[a-z\d]$",  # R writes x, and pandas 0
    r"^[VX]\d+$",  # and so does R, for a column without a name
)
# The command's flags for reading apply to the matrix, so no message here may advise one.
_INSTEAD_OF_FLAGS = {
    r"correct it, or say --decimal.*": "write the numbers as in 1234.5",
    r"use --encoding": "save it as UTF-8",
    r"name one with --sheet": "save the one that you mean as CSV",
    r"say --hidden.*": "unhide them, or delete them",
    r"say --percent.*": "give all its cells one format",
    r"(, or|\. If the zeros are real,) say --.*": "",
}


@contextmanager
def _opened(path: Path, axis: Axis | None, encoding: str | None = None) -> Iterator[Grid]:
    options = ReadOptions(encoding=encoding, delimiter=None if axis else "\t")
    labels = {label.casefold() for label in (axis.places() if axis else ())}
    try:
        with reading(path), (grid := read_grid(path, options, labels=labels)).asking():
            yield grid
    except FormatError as error:
        message = str(error)
        for flags, advice in _INSTEAD_OF_FLAGS.items():
            message = re.sub(flags, advice, message)
        raise FormatError(message) from None


def _is_amount(cell: str) -> bool:
    return looks_numeric(_BESIDE_NUMBER.sub("", cell))


def _amounts(sheet: Sheet, columns: Sequence[int], default: str = "") -> Floats:
    """Prices or weights, all of which must be from 0 up."""
    check_formats({sheet.name(at): sheet.column(at) for at in columns}, sheet.grid)
    cells = [
        (x.number, _BESIDE_NUMBER.sub("", x.cells[at]) or default)
        for x in sheet.body
        for at in columns
    ]
    read = reader_for(cells, sheet.grid)
    for line, cell in cells:
        if sign_of(cell) or not 0 <= read(cell) < np.inf:
            raise FormatError(f"line {line}: {cell!r:.60} is no number from 0 up")
    return np.array([read(cell) for _, cell in cells])


def _are_line_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [*map(str, range(n, n + len(cells)))] for n in (0, 1))


def _places(sheet: Labelled) -> list[list[int]]:
    """Those that the lines of a list name, on each axis."""
    return [known.places(sheet.body, sheet.take_labels(known)) for known in sheet.axes]


def _leave_out_others(sheet: Labelled) -> None:
    """A list that chooses columns or cells must not have a column that changes the choice."""
    for at in sheet.others:
        words = {cell.lower() for cell in sheet.column(at)}
        if words <= _YES | _NO and words & _YES and words & _NO:
            raise FormatError(
                f"column {sheet.name(at)} seems to say which lines count; list only those"
            )
        if not sheet.header[at] and sheet.axes[-1].count(sheet.column(at)):
            raise FormatError(f"column {at + 1} has labels too; give each a line of its own")
    sheet.leave_out(sheet.others, "of no use")


def _listed_amounts(sheet: Labelled, noun: str, default: str = "") -> Floats:
    """A list's price or weight in each place that it names, and NaN elsewhere."""
    places, header = _places(sheet), sheet.header
    others = [at for at in sheet.others if not heads_ids(header[at])]
    if others[:1] == [0] and not header[0]:  # R and pandas number the lines, under no heading
        if sheet.header_line or (others[1:] and _are_line_numbers(sheet.column(0))):
            del others[0]
        elif default and _are_line_numbers(sheet.column(0)):
            raise FormatError(
                "column 1 could hold weights or line numbers; head it 'weight', or take it out"
            )
    columns = (
        [at for at in others if header[at].lower() in (noun, f"{noun}s")]
        or [at for at in others if heads_amounts(header[at], noun)]
        or [at for at in others if any(map(_is_amount, sheet.column(at)))]
        # Words without a heading may be numbers that were mistyped.
        or [
            at
            for at in others
            if not header[at]
            or (default and {*map(str.lower, sheet.column(at))} <= {"true", "false"})
        ][:1]
    )
    if columns[1:]:
        where = listing([*map(sheet.name, columns)], "column")
        raise FormatError(f"the {noun}s could be in {where}; give one the heading {noun!r}")
    if not (columns or default):
        raise FormatError("it has no prices; write each line as label,price")
    amounts: Floats = np.ones(len(sheet.body))
    for at in columns:
        amounts = _amounts(sheet, columns, default)
        sheet.grid.notes.append(f"took the {noun}s in column {sheet.name(at)}")
        if heads_amounts(header[at] or noun) or {*sheet.column(at)} != {"1", ""}:
            sheet.others.remove(at)
    spread = np.full([known.axis.size for known in sheet.axes], np.nan)
    for line, amount, *place in zip(sheet.body, amounts, *places, strict=True):
        if spread[*place] != amount and not np.isnan(spread[*place]):
            raise FormatError(f"line {line.number}: its column has another number further up")
        spread[*place] = amount
    return spread


def read_targets(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each target, with its label and, if you like, its weight."""
    with _opened(path, matrix.cols) as grid:
        sheet = as_list(grid, [KnownLabels(matrix.cols, grid)])
        weights = np.nan_to_num(_listed_amounts(sheet, "weight", default="1"))
        _leave_out_others(sheet)
        if not weights.any():
            raise FormatError("it names no column of the matrix as a target")
    names = [*map(repr, matrix.cols.names(np.flatnonzero(weights)))]
    return weights, [f"read the {listing(names, 'target')}", *grid.notes]


def read_cells(path: Path, matrix: Description) -> tuple[tuple[Ints, Ints], list[str]]:
    """A line for each cell, with its row and its column."""
    with _opened(path, matrix.cols) as grid:
        sheet = as_list(grid, [KnownLabels(matrix.rows, grid), KnownLabels(matrix.cols, grid)])
        rows, cols = np.array(_places(sheet), np.int64)
        _leave_out_others(sheet)
    return (rows, cols), [f"read {len(rows):,} cell{'s' * (len(rows) != 1)}", *grid.notes]


def read_prices(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each column or cell, with its labels and its price; or a table like the matrix."""
    if is_table(path):
        with _opened(path, matrix.cols) as grid:
            prices, notes = _written_prices(grid, matrix), grid.notes
    else:
        prices, notes = np.asarray(read_matrix(path, ReadOptions()).data, dtype=float), []
    with reading(path):
        if prices.shape not in (matrix.shape, (1, matrix.shape[1])):
            raise FormatError(
                f"it has {prices.shape[0]:,} x {prices.shape[1]:,} prices; give one for each of "
                f"the {matrix.shape[1]:,} columns, or one for each cell"
            )
        for row, col in np.argwhere(np.isnan(prices))[:1].tolist():
            column = f"column {matrix.cols.names([col])[0]!r}"
            raise FormatError(
                f"the {matrix.name_of_cell(row, col) if len(prices) > 1 else column} has no price"
            )
    read = f"read {prices.size:,} prices ({prices.min():g} to {prices.max():g})"
    return prices[0] if len(prices) == 1 else prices, [read, *notes]


def _written_prices(grid: Grid, matrix: Description) -> Floats:
    """One row of them, or one for each of the matrix's."""
    rows, cols = KnownLabels(matrix.rows, grid), KnownLabels(matrix.cols, grid)
    (n_rows, n_cols), lines = matrix.shape, grid.lines
    priced = [line for line in lines if any(map(_is_amount, line.cells))] or lines
    cells = {cell for line in priced for cell in line.cells if not (cell in rows or cell in cols)}
    if len(signs := {sign for cell in cells for sign in re.findall(_IN_MONEY, cell)}) > 1:
        raise FormatError(f"it has both {' and '.join(sorted(signs))}; use one currency")
    is_headed = any(heads_amounts(cell) and cell not in cols for cell in lines[0].cells[1:])
    header = None if is_headed else cols.header_in(lines[:-1])
    if header and sum(cell in cols for cell in {*header.cells}) < min(n_cols, 3):
        header = None
    is_block = sum(map(_is_amount, priced[-1].cells)) >= n_cols and len(priced) in (1, n_rows)
    is_bare = all(line.filled == 1 for line in lines) and not cols.count(column_of(lines, 0))
    if not (header or is_bare or (is_block and not is_headed)):
        by_cell = lines[-1].filled > 2 and n_rows > 1 and len(lines) >= n_rows * n_cols
        sheet = as_list(grid, [rows, cols] if by_cell else [cols])
        return _listed_amounts(sheet, "price").reshape(-1, n_cols)
    sheet = Labelled(grid, header, [rows], cols, priced[0].number)
    columns = [at for at in sheet.others if any(map(_is_amount, sheet.column(at)))]
    del columns[: -n_cols if priced[1:] else 0]  # line numbers, and labels that are numbers
    prices = _amounts(sheet, columns).reshape(1 if is_bare else len(sheet.body), -1)
    if header:
        places = [cols.place(sheet.header[at], header.number) for at in columns]
        prices = prices[:, _order(places, cols)]
    sheet.others = [at for at in sheet.others if at not in columns]
    return prices[_order(_places(sheet)[0], rows)] if sheet.others and len(prices) > 1 else prices


def _order(places: list[int], known: KnownLabels) -> Ints:
    """The way into the matrix's order, for places that must all differ."""
    if pair := first_duplicate(names := known.axis.names(places)):
        raise FormatError(f"it has the {known.axis.noun} {names[pair[0]]!r} twice")
    return np.argsort(places)


def read_features(
    path: Path, axis: Axis, encoding: str | None = None
) -> tuple[Features, list[str]]:
    """A line for each row or column. One column has the labels, unless the axis has none."""
    if holds_genotypes(path):
        raise FormatError(f"{path}: features are read from a table or an array, not from genotypes")
    if not is_table(path):
        data = read_matrix(path, ReadOptions()).data
        with reading(path):
            return Features.of(data, axis.noun), [f"read {data.shape[0]:,} lines, in order"]
    with _opened(path, axis, encoding) as grid:
        known = KnownLabels(axis, grid)
        sheet = _feature_sheet(grid, known)
        if not sheet.body:
            raise FormatError("it has headings, but no line below them")
        side = _feature_labels(sheet, known)

        def spelt(cell: str) -> str:
            """As the matrix has it, if it is one of its labels."""
            return str(axis.names([known.place(cell, 0)])[0]) if cell in known else cell

        wanted = [
            at for at in sheet.columns if at != side and (sheet.header[at] or any(sheet.column(at)))
        ]
        if side and not sheet.header[0] and all(map(str.isdecimal, sheet.column(0))):
            del wanted[0]  # the index of R or pandas
        if not wanted:
            raise FormatError("it has labels, but no features")
        names, columns = [spelt(sheet.header[at]) or str(at + 1) for at in wanted], []
        for at in wanted:
            cells = sheet.column(at)
            read = reader_for(((line.number, line.cells[at]) for line in sheet.body), grid)
            columns.append(column_of_texts(cells, np.array([*map(read, cells)]), sheet.name(at)))
        labels = None if side is None else [*map(spelt, sheet.column(side))]
        features = Features.of_columns(columns, names if sheet.header_line else None, labels, "it")
    texts = [repr(name) for name, column in zip(names, columns, strict=True) if column.categories]
    kind = "similarities" if features.is_similarity else f"the {listing(names, 'feature')}"
    summary = f"read {len(sheet.body):,} lines with {kind}"
    summary += f"; as categories, the {listing(texts, 'feature')}" if texts else ""
    return features, [summary, *grid.notes]


def _feature_sheet(grid: Grid, known: KnownLabels) -> Labelled:
    """Its first lines may describe things that the matrix lacks, so no label shows its start."""
    width = grid.lines[-1].filled
    titles = list(takewhile(lambda x: x.end == 1 < width and x.cells[0] not in known, grid.lines))
    first = grid.lines[len(titles)]
    if titles and len(titles[-1].cells) == 1 and width == 2 and looks_numeric(first.cell(1)):
        return Labelled(grid, titles[-1], [known])  # R's header of one feature
    # Numbers can be headings, but hardly fractions, or ones that repeat.
    numbers = [cell for cell in first.cells[1:] if looks_numeric(cell) and cell not in known]
    is_data = len(set(numbers)) < len(numbers) or not all(map(str.isdecimal, numbers))
    if known.axis.labels:
        is_data |= first.cells[0] in known or known.count(first.cells) == 1
    else:
        is_data |= all(map(looks_numeric, first.cells))
    is_header = not (is_data and first.cells[0]) or len(first.cells) < width
    return Labelled(grid, first if is_header else None, [known], start=first.number)


def _feature_labels(sheet: Labelled, known: KnownLabels) -> int | None:
    """New rows have labels that the matrix lacks, and a feature may name an old row."""
    heading, cells = sheet.header[0], sheet.column(0)
    are_distinct = len(set(cells)) == len(cells)
    if known.axis.labels:
        side = sheet.take_labels(known)
        found = sum(cell in known for cell in set(sheet.column(side)))
        is_named = are_distinct and heads_list(heading)
        return 0 if is_named or 2 * found < min(len(cells), known.axis.size) else side
    indices = list(map(str, range(len(cells))))
    is_index = cells == indices or (heads_list(heading) and set(cells) == set(indices))
    are_names = not sheet.has_values(0) or is_index or (sheet.header_line and not heading)
    return 0 if sheet.width > 1 and are_distinct and are_names else None


def read_labels(
    path: Path, encoding: str | None, added_to: Axis | None = None
) -> tuple[list[str], list[str]]:
    """One a line. A label may hold commas and spaces. `added_to` has the labels so far."""
    old = [*map(str, added_to.labels or ())] if added_to else []
    with _opened(path, None, encoding) as grid:
        lines = grid.lines
        # A spreadsheet may have added empty cells.
        is_padded = all(line.cells[0].endswith((",", ";")) for line in lines)
        is_csv = path.suffix.lower() == ".csv" and all(
            "," in x.cells[0] and not x.is_quoted for x in lines
        )
        for line in lines:
            line.cells[0] = line.cells[0].rstrip(",;" * is_padded)
            # R writes a line as 1 "gold".
            if line.filled > 1 or re.search(r'^\d+ ".*"$' + "|," * is_csv, line.cells[0]):
                raise FormatError(
                    f"line {line.number} has more than one cell; give one label a line"
                )
        first, *rest = labels = column_of(lines, 0)
        if rest and first not in old and _ABOVE_NAMES.fullmatch(first):
            lines, labels = lines[1:], rest
        elif doubt := _doubt(lines, old):
            raise FormatError(f"{doubt}; if it is one label, put the heading 'label' on top")
        if pair := first_duplicate(labels):
            one, other = (lines[at].number for at in pair)
            raise FormatError(f"the label {labels[pair[0]]!r} is on lines {one} and {other}")
    spellings = {label.casefold(): label for label in old}
    if twins := [new for new in labels if spellings.get(new.casefold(), new) != new]:
        grid.notes.append(
            f"the matrix has the {listing(twins, 'label')} already, in other capitals"
        )
    return labels, [f"read {len(labels):,} labels, {labels[0]!r} to {labels[-1]!r}", *grid.notes]


def _doubt(lines: list[Line], old: list[str]) -> str | None:
    """Why a line may be no label, going by the others and by those that the matrix has."""
    first, *rest = column_of(lines, 0)
    others = old + rest
    stands_out = len(others) > 3 and any(
        re.search(trait, first) and not any(re.search(trait, other) for other in others)
        for trait in _TRAITS_OF_HEADINGS
    )
    if rest and first not in old and (stands_out or heads_list(first, others)):
        return f"{lines[0]} may be a heading, which you should delete"
    # A comma between digits belongs to a name, as in 2,4-D.
    marks = [
        m
        for m in (r"[;|]|(?<!\d),|,(?!\d)", r" \S+ |^\w\w? \w\w?$")
        if not any(re.search(m, x) for x in old)
    ]
    for line in lines:
        if line.number <= 4 and rest and _ABOVE_NAMES.fullmatch(line.cells[0]):  # under a title
            return f"{line} may be a heading, which you should delete"
        if (old or not rest) and any(re.search(mark, line.cells[0]) for mark in marks):
            return f"{line} may hold several labels, each of which needs a line"
    return None


def read_new_rows(path: Path, matrix: Description, options: ReadOptions) -> Matrix:
    """As wide as the session's matrix, with NaN where the file has nothing."""
    options = replace(options, in_session=places_by_name(matrix.cols))
    new = _under_known_labels(path, matrix.cols, options) or read_matrix(path, options)
    values = new.data.toarray() if hasattr(new.data, "tocsc") else np.asarray(new.data, dtype=float)
    names = new.row_labels and [label.removeprefix("'") for label in new.row_labels]
    if new.col_labels is None:
        if values.shape[1] != matrix.shape[1]:
            raise FormatError(
                f"{path}: it has {values.shape[1]:,} columns without labels, and the session has "
                f"{matrix.shape[1]:,}; put a line of the session's column labels on top"
            )
        return Matrix(values, names, None, new.notes, new.signs)
    known = KnownLabels(matrix.cols, Grid(options, [Line(0, new.col_labels)]))
    with reading(path):
        if unknown := [label for label in new.col_labels if label not in known]:
            named = [repr(label) + known.hint(label) for label in unknown[:5]] + unknown[5:]
            raise FormatError(
                f"the session does not have {listing(named, 'column')}; correct the label, leave "
                "the column out with --drop, say --row-labels COLUMN if it names the rows, or say "
                "--transpose if the new rows are columns"
            )
        places = [known.place(label, 0) for label in new.col_labels]
        _order(places, known)
    cells = np.full((len(values), matrix.shape[1]), np.nan)
    cells[:, places] = values
    signs = {(i, places[j]): sign for (i, j), sign in new.signs.items()}
    took = f"took the {listing([*map(repr, new.col_labels)], 'column')}"
    took += f", and the row names {names[0]!r:.30} to {names[-1]!r:.30}" if names else ""
    return Matrix(cells, names, new.col_labels, [took, *new.notes], signs)


def _under_known_labels(path: Path, columns: Axis, options: ReadOptions) -> Matrix | None:
    """The table, if the session's labels give its header away, even where they look like data."""
    as_long = options.layout == "long" or any(options.long_fields)
    if options.transpose or options.metric or as_long or not is_table(path):
        return None
    with reading(path), (grid := read_grid(path, options)).asking():
        known = KnownLabels(columns, grid)
        declared = grid.declared or declared_table(grid.lines, options)
        top = [declared.header] if declared and declared.header else grid.lines[:TOP]
        if not (header := known.header_in([x for x in top if options.header in (None, x.number)])):
            grid.questions.clear()  # they will come up again
            return None
        grid.options = replace(
            options, header=header.number, in_session=[c for c in header.cells if c in known]
        )
        sheet = find_table(grid, known)
        return wide_matrix(sheet, _names_of_rows(sheet, known))


def _names_of_rows(sheet: Sheet, known: KnownLabels) -> int | None:
    """The column that has them. Readings under a mistyped label must not pass for names."""
    header, first = sheet.header, sheet.columns[0]
    if sheet.grid.options.row_labels or (heads_labels(header[first]) and sheet.is_text[first]):
        return label_column(sheet)
    free = [at for at in sheet.columns if header[at] not in known and any(sheet.column(at))]
    headed = [at for at in free if heads_labels(header[at])]
    if first in free and (heads_list(header[first]) or heads_times(header[first])):
        return first
    if first in free and (sheet.is_text[first] or not headed):
        return label_column(sheet)
    return headed[0] if headed else names_among(sheet, free)
