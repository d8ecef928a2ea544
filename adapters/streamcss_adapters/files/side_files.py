"""Small files beside a matrix: prices, targets, unavailable cells, features, names and new rows.

Each reader also returns notes, which say what it took.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss.data.description import Axis, Description
from streamcss.data.feature_columns import column_of_texts
from streamcss.data.features import Features
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.headings import (
    heads_amounts,
    heads_ids,
    heads_labels,
    heads_list,
    heads_times,
)
from streamcss_adapters.files.known_labels import KnownLabels, Labelled, as_list, labels_of
from streamcss_adapters.files.layout import find_table
from streamcss_adapters.files.lines import Grid, Line, column_of, listing
from streamcss_adapters.files.matrix import Matrix, first_duplicate
from streamcss_adapters.files.numbers import check_formats, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, opened, read_matrix
from streamcss_adapters.files.sheet import Sheet
from streamcss_adapters.files.spreadsheet import places_by_name
from streamcss_adapters.files.tables import label_column, matrix_of, names_among, wide_matrix
from streamcss_adapters.files.text import reading
from streamcss_adapters.signs import sign_of

_CURRENCY = r"([$€£¥]|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|SEK|NOK|DKK|INR)"
_IN_MONEY = re.compile(rf"([\d., ]*?) ?{_CURRENCY} ?([\d., ]*)")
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
# A comma between digits belongs to a name, as in 2,4-D.
_BETWEEN_LABELS = r"[;|]|(?<!\d),|,(?!\d)", r" \S+ |^\w\w? \w\w?$"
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
        with opened(path, options, labels=labels) as grid:
            yield grid
    except FormatError as error:
        message = str(error)
        for flags, advice in _INSTEAD_OF_FLAGS.items():
            message = re.sub(flags, advice, message)
        raise FormatError(message) from None


def _remove_currency(grid: Grid, *axes: KnownLabels) -> None:
    """From the amounts, which must all be in one. A label such as CAD1 stays as it is."""
    currencies = set()
    for line in grid.lines:
        own = set()
        for at, cell in enumerate(line):
            if (money := _IN_MONEY.fullmatch(cell)) and not any(cell in known for known in axes):
                own.add(money[2])
                line[at] = f"{money[1]} {money[3]}".strip() or cell
        if any(map(looks_numeric, line)):
            currencies |= own
    if len(currencies) > 1:
        raise FormatError(f"it has both {' and '.join(sorted(currencies))}; use one currency")


def _amounts(sheet: Sheet, columns: list[int], default: float = 0) -> Floats:
    """Prices or weights, all of which must be from 0 up. A `default` stands for an empty cell."""
    check_formats({sheet.name(at): sheet.column(at) for at in columns}, sheet.grid)
    amounts = sheet.numbers(columns)
    for (i, j), amount in np.ndenumerate(amounts):
        cell = sheet.body[i][columns[j]]
        if default and not cell:
            amounts[i, j] = default
        elif sign_of(cell) or not 0 <= amount < np.inf:
            raise FormatError(f"line {sheet.body[i].number}: {cell!r:.60} is no number from 0 up")
    return amounts


def _with_numbers(sheet: Sheet, columns: list[int]) -> list[int]:
    return [at for at in columns if any(map(looks_numeric, sheet.column(at)))]


def _leave_out_others(sheet: Labelled) -> None:
    """A list that chooses columns or cells must not have a column that changes the choice."""
    for at in sheet.columns:
        words = {cell.lower() for cell in sheet.column(at)}
        if words <= _YES | _NO and words & _YES and words & _NO:
            raise FormatError(
                f"column {sheet.name(at)} seems to say which lines count; list only those"
            )
        if not sheet.header[at] and sheet.axes[-1].count(sheet.column(at)):
            raise FormatError(f"column {at + 1} has labels too; give each a line of its own")
    sheet.leave_out(sheet.columns, "of no use")


def _listed_amounts(sheet: Labelled, noun: str, default: float = 0) -> Floats:
    """A list's price or weight in each place that it names, and NaN elsewhere."""
    places, header = [sheet.places(known) for known in sheet.axes], sheet.header
    others = [at for at in sheet.columns if not heads_ids(header[at])]
    if 0 in others and not header[0]:  # R and pandas number the lines, under no heading
        numbers = list(map(str, range(len(sheet.body) + 1)))
        are_counted = numbers[2:] and sheet.column(0) in (numbers[:-1], numbers[1:])
        if sheet.header_line or (others[1:] and are_counted):
            del others[0]
        elif default and are_counted:
            raise FormatError(
                "column 1 could hold weights or line numbers; head it 'weight', or take it out"
            )
    columns = (
        [at for at in others if header[at].lower() in (noun, f"{noun}s")]
        or [at for at in others if heads_amounts(header[at], noun)]
        or _with_numbers(sheet, others)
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
    for at in columns:
        sheet.grid.notes.append(f"took the {noun}s in column {sheet.name(at)}")
        if heads_amounts(header[at] or noun) or {*sheet.column(at)} != {"1", ""}:
            sheet.take(at)
    amounts = _amounts(sheet, columns, default).prod(axis=1)  # without a column, each weighs 1
    spread = np.full([known.axis.size for known in sheet.axes], np.nan)
    for line, amount, *place in zip(sheet.body, amounts, *places, strict=True):
        if spread[*place] != amount and not np.isnan(spread[*place]):
            raise FormatError(f"line {line.number}: its column has another number further up")
        spread[*place] = amount
    return spread


def read_targets(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each target, with its label and, if you like, its weight."""
    with _opened(path, matrix.cols) as grid:
        _remove_currency(grid, known := KnownLabels(matrix.cols, grid))
        sheet = as_list(grid, [known])
        weights = np.nan_to_num(_listed_amounts(sheet, "weight", default=1))
        _leave_out_others(sheet)
        if not weights.any():
            raise FormatError("it names no column of the matrix as a target")
    names = [*map(repr, matrix.cols.names(np.flatnonzero(weights)))]
    return weights, [f"read the {listing(names, 'target')}", *grid.notes]


def read_cells(path: Path, matrix: Description) -> tuple[tuple[Ints, Ints], list[str]]:
    """A line for each cell, with its row and its column."""
    with _opened(path, matrix.cols) as grid:
        sheet = as_list(grid, labels_of(matrix, grid))
        rows, cols = np.array([*map(sheet.places, sheet.axes)], np.int64)
        _leave_out_others(sheet)
    return (rows, cols), [f"read {len(rows):,} cell{'s' * (len(rows) != 1)}", *grid.notes]


def read_prices(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each column or cell, with its labels and its price; or a table like the matrix."""
    if is_table(path):
        with _opened(path, matrix.cols) as grid:
            prices, notes = _written_prices(grid, *labels_of(matrix, grid)), grid.notes
    else:
        prices, notes = np.asarray(read_matrix(path, ReadOptions()).data, dtype=float), []
    if prices.shape not in (matrix.shape, (1, matrix.shape[1])):
        raise FormatError(
            f"{path}: it has {prices.shape[0]:,} x {prices.shape[1]:,} prices; give one for each "
            f"of the {matrix.shape[1]:,} columns, or one for each cell"
        )
    for row, col in np.argwhere(np.isnan(prices)):
        column = f"column {matrix.cols.names([col])[0]!r}"
        lacking = matrix.name_of_cell(row, col) if len(prices) > 1 else column
        raise FormatError(f"{path}: the {lacking} has no price")
    read = f"read {prices.size:,} prices ({prices.min():g} to {prices.max():g})"
    return prices[0] if len(prices) == 1 else prices, [read, *notes]


def _written_prices(grid: Grid, rows: KnownLabels, cols: KnownLabels) -> Floats:
    """One row of them, or one for each of the matrix's."""
    n_rows, n_cols, lines = rows.axis.size, cols.axis.size, grid.lines
    _remove_currency(grid, rows, cols)
    priced = [line for line in lines if any(map(looks_numeric, line))] or lines
    is_headed = any(heads_amounts(cell) and cell not in cols for cell in lines[0][1:])
    header = None if is_headed else cols.header_in(lines[:-1])
    if header and sum(cell in cols for cell in {*header}) < min(n_cols, 3):
        header = None
    is_block = sum(map(looks_numeric, priced[-1])) >= n_cols and len(priced) in (1, n_rows)
    is_bare = all(line.filled == 1 for line in lines) and not cols.count(column_of(lines, 0))
    if not (header or is_bare or (is_block and not is_headed)):
        by_cell = lines[-1].filled > 2 and n_rows > 1 and len(lines) >= n_rows * n_cols
        sheet = as_list(grid, [rows, cols] if by_cell else [cols])
        return _listed_amounts(sheet, "price").reshape(-1, n_cols)
    sheet = Labelled(grid, header, [rows], cols, priced[0].number)
    columns = _with_numbers(sheet, sheet.columns)
    del columns[: -n_cols if priced[1:] else 0]  # line numbers, and labels that are numbers
    prices = _amounts(sheet, columns)
    if is_bare:
        return prices.T
    if header:
        prices = prices[
            :, _order([cols.place(sheet.header[at], header.number) for at in columns], cols)
        ]
    sheet.take(*columns)
    return prices[_order(sheet.places(rows), rows)] if sheet.columns and len(prices) > 1 else prices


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
        side, header = _feature_labels(sheet, known), sheet.header

        def spelt(cell: str) -> str:
            """As the matrix has it, if it is one of its labels."""
            return str(axis.names([known.place(cell)])[0]) if cell in known else cell

        wanted = [
            at for at in range(sheet.width) if at != side and (header[at] or any(sheet.column(at)))
        ]
        if side and not header[0] and all(map(str.isdecimal, sheet.column(0))):
            del wanted[0]  # the index of R or pandas
        if not wanted:
            raise FormatError("it has labels, but no features")
        names = [spelt(header[at]) or str(at + 1) for at in wanted]
        columns = [
            column_of_texts(sheet.column(at), sheet.numbers([at])[:, 0], sheet.name(at))
            for at in wanted
        ]
        labels = None if side is None else [*map(spelt, sheet.column(side))]
        features = Features.of_columns(columns, names if sheet.header_line else None, labels, "it")
    texts = [repr(name) for name, column in zip(names, columns, strict=True) if column.categories]
    kind = "similarities" if features.is_similarity else f"the {listing(names, 'feature')}"
    categories = f"; as categories, the {listing(texts, 'feature')}" if texts else ""
    return features, [f"read {len(sheet.body):,} lines with {kind}{categories}", *grid.notes]


def _feature_sheet(grid: Grid, known: KnownLabels) -> Labelled:
    """Its first lines may describe things that the matrix lacks, so no label shows its start."""
    width, title = grid.lines[-1].filled, None
    for first in grid.lines:
        if not first.end == 1 < width or first[0] in known:
            break
        title = first
    if title and len(title) == 1 and width == 2 and looks_numeric(first.cell(1)):
        return Labelled(grid, title, [known])  # R's header of one feature
    # Numbers can be headings, but hardly fractions, or ones that repeat.
    numbers = [cell for cell in first[1:] if looks_numeric(cell) and cell not in known]
    is_data = len(set(numbers)) < len(numbers) or not all(map(str.isdecimal, numbers))
    if known.axis.labels:
        is_data |= first[0] in known or known.count(first) == 1
    else:
        is_data |= all(map(looks_numeric, first))
    is_header = not (is_data and first[0]) or len(first) < width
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
        lines, labels = grid.lines, column_of(grid.lines, 0)
        is_csv = path.suffix.lower() == ".csv" and all(
            "," in line[0] and not line.is_quoted for line in lines
        )
        if all(label.endswith((",", ";")) for label in labels):  # a spreadsheet's empty cells
            labels = [label.rstrip(",;") for label in labels]
        for line, label in zip(lines, labels, strict=True):
            # R writes a line as 1 "gold".
            if line.filled > 1 or re.fullmatch(r'\d+ ".*"', label) or (is_csv and "," in label):
                raise FormatError(
                    f"line {line.number} has more than one cell; give one label a line"
                )
        if labels[1:] and labels[0] not in old and _ABOVE_NAMES.fullmatch(labels[0]):
            del lines[0], labels[0]
        elif doubt := _doubt(lines, labels, old):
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


def _doubt(lines: list[Line], labels: list[str], old: list[str]) -> str | None:
    """Why a line may be no label, going by the others and by those that the matrix has."""
    first, *rest = labels

    def lacking(patterns: tuple[str, ...], texts: list[str]) -> list[str]:
        return [each for each in patterns if not any(re.search(each, text) for text in texts)]

    others, marks = old + rest, lacking(_BETWEEN_LABELS, old) if old or not rest else []
    traits = lacking(_TRAITS_OF_HEADINGS, others) if others[3:] else []
    stands_out = heads_list(first, others) or any(re.search(trait, first) for trait in traits)
    for line, label in zip(lines, labels, strict=True):
        is_under_title = line.number <= 4 and _ABOVE_NAMES.fullmatch(label)
        if rest and (is_under_title or (stands_out and first not in old)):
            return f"{line} may be a heading, which you should delete"
        if any(re.search(mark, label) for mark in marks):
            return f"{line} may hold several labels, each of which needs a line"
    return None


def read_new_rows(path: Path, matrix: Description, options: ReadOptions) -> Matrix:
    """As wide as the session's matrix, with NaN where the file has nothing."""
    options = replace(options, in_session=places_by_name(matrix.cols))
    if options.transpose or options.metric or not is_table(path):
        new = read_matrix(path, options)
    else:
        with opened(path, options) as grid:
            new = _under_known_labels(grid, KnownLabels(matrix.cols, grid))
    values = new.data.toarray() if hasattr(new.data, "tocsc") else np.asarray(new.data, dtype=float)
    names = new.row_labels and [label.removeprefix("'") for label in new.row_labels]
    if not (labels := new.col_labels):
        if values.shape[1] != matrix.shape[1]:
            raise FormatError(
                f"{path}: it has {values.shape[1]:,} columns without labels, and the session has "
                f"{matrix.shape[1]:,}; put a line of the session's column labels on top"
            )
        return Matrix(values, names, None, new.notes, new.signs)
    known = KnownLabels(matrix.cols, Grid(options, Line(0, labels)))
    with reading(path):
        if unknown := [label for label in labels if label not in known]:
            named = [repr(label) + known.hint(label) for label in unknown[:5]] + unknown[5:]
            raise FormatError(
                f"the session does not have {listing(named, 'column')}; correct the label, leave "
                "the column out with --drop, say --row-labels COLUMN if it names the rows, or say "
                "--transpose if the new rows are columns"
            )
        _order(places := list(map(known.place, labels)), known)
    cells = np.full((len(values), matrix.shape[1]), np.nan)
    cells[:, places] = values
    signs = {(i, places[j]): sign for (i, j), sign in new.signs.items()}
    ends = f", and the row names {names[0]!r:.30} to {names[-1]!r:.30}" if names else ""
    took = f"took the {listing([*map(repr, labels)], 'column')}{ends}"
    return Matrix(cells, names, labels, [took, *new.notes], signs)


def _under_known_labels(grid: Grid, known: KnownLabels) -> Matrix:
    """The session's labels give the header away, even where they look like data."""
    options = grid.options
    header = known.header_in([x for x in grid.lines if options.header in (None, x.number)])
    if not header or options.layout == "long" or any(options.long_fields):
        return matrix_of(find_table(grid))
    in_session = [cell for cell in header if cell in known]
    grid.options = replace(options, header=header.number, in_session=in_session)
    sheet = find_table(grid, known)
    # Readings under a mistyped label must not pass for the names of the rows.
    first = sheet.columns[0]
    heading, is_text = sheet.header[first], sheet.is_text[first]
    free = [at for at in sheet.columns if sheet.header[at] not in known and any(sheet.column(at))]
    headed = [at for at in free if heads_labels(sheet.header[at])]
    if options.row_labels or (heads_labels(heading) and is_text):
        side = label_column(sheet)
    elif first in free and (heads_list(heading) or heads_times(heading)):
        side = first
    elif first in free and (is_text or not headed):
        side = label_column(sheet)
    else:
        side = headed[0] if headed else names_among(sheet, free)
    return wide_matrix(sheet, side)
