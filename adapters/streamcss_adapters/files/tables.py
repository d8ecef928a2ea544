"""From a table to its matrix. A wide one has a line for each row, and a long one for each cell."""

import re
from itertools import combinations
from unicodedata import normalize

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import screening
from streamcss_adapters.files.headings import (
    WORKLIST,
    heads_ids,
    heads_labels,
    heads_worklist,
    plain,
)
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, check_size, number_duplicates
from streamcss_adapters.files.numbers import (
    check_formats,
    check_marks,
    holds_readings,
    not_a_number,
)
from streamcss_adapters.files.replicates import merged
from streamcss_adapters.files.sheet import Sheet
from streamcss_adapters.signs import Signs, by_cell, sign_of

_MOMENT = re.compile(r"(?i)\d+([-/.:]\d+){1,2}( ?[ap]m)?")  # a date or a time of day
_ROUND = re.compile(r"0*\.?0*\d\.?\d?0*(?![\d.])")  # it starts with a number of two digits
_REMARKS = re.compile(r"(?i)(note|comment|remark)s?")
_MOST_KEYS = 20  # columns, among which those are looked for that name a cell


def matrix_of(sheet: Sheet) -> Matrix:
    if fields := _long_fields(sheet):
        return _long_matrix(sheet, fields)
    return wide_matrix(sheet, label_column(sheet))


def label_column(sheet: Sheet) -> int | None:
    """The one that the user has named, or else the first, or else one that names each row."""
    grid, named, at = sheet.grid, sheet.grid.options.row_labels, sheet.columns[0]
    if named in ("yes", "no"):
        return at if named == "yes" else None
    if named:
        return sheet.named("--row-labels", named)[0]
    if grid.n_leading or grid.is_wide:
        return 0 if grid.n_leading and not at else None
    heading, cells = sheet.header[at], sheet.column(at)
    if sheet.header_line and not heading:
        return at
    if sheet.is_text[at]:
        # Doses such as 5% or 10 nM name rows. Other such cells may be readings.
        are_doses = all(map(_ROUND.match, cells))
        if heads_labels(heading) or are_doses or not holds_readings(sheet.words(at)):
            return at
    elif len(sheet.columns) == 1 or not _could_be_labels(sheet, heading, cells):
        return names_among(sheet, sheet.columns)
    elif screening.is_counter(sheet.values[:, at]):
        return at
    grid.ask(
        f"column {sheet.name(at)} ({', '.join(cells[:3])}, ...) could be row labels or data; "
        "say --row-labels yes or --row-labels no"
    )
    return at


def names_among(sheet: Sheet, columns: list[int]) -> int | None:
    """The first column with another text on each line, unless those are remarks or readings."""
    for at in columns:
        is_named = sheet.is_text[at] and len({*(words := sheet.words(at))}) == len(sheet.body)
        if is_named and not (holds_readings(words) or _REMARKS.fullmatch(sheet.header[at])):
            return at
    return None


def _could_be_labels(sheet: Sheet, heading: str, cells: list[str]) -> bool:
    """Whether a first column of numbers might be identifiers, times or wavelengths."""
    values, rest = sheet.values[:, sheet.columns[0]], sheet.values[:, sheet.columns[1:]]
    are_codes = all(re.fullmatch(r"\d+E\d+|0\d+", cell) for cell in cells)  # such as 3E10 and 007
    if are_codes or screening.headed_as_ids(heading, values):
        return True
    if cells[5:] and (screening.ordered(values) or screening.looks_like_ids(values)):
        return bool(screening.ordered(rest.T).mean() < 0.5)  # in a growth curve, all rise together
    if not all(map(str.isdecimal, cells)) or len(set(cells)) < 0.75 * len(cells):
        return False
    is_apart = values.min() > np.abs(rest[np.isfinite(rest)]).max(initial=0)
    stands_out = len(cells) >= 4 and (is_apart or screening.mostly_fractions(rest))
    return heads_labels(heading) or stands_out


def wide_matrix(sheet: Sheet, side: int | None) -> Matrix:
    """`side` is the column of the row labels."""
    grid, options = sheet.grid, sheet.grid.options
    sheet.take(side)
    end = max(filter(sheet.has_values, sheet.columns), default=0)

    def is_numeric(at: int) -> bool:
        heading = sheet.header[at]
        if options.is_settled and sheet.is_text[at] and not grid.format:
            return False
        if grid.is_wide or (heading and options.keeps(heading)):
            return True
        if 0 < at < grid.n_leading:
            return False
        if sheet.is_text[at]:  # readings that cannot be read stay, to be refused with their place
            return holds_readings(sheet.words(at))
        if sheet.header_line and not heading:
            # Those of R's and pandas' index, and a plate reader's wavelength, are no readings.
            return at > 0 and len(set(sheet.column(at))) > 1 and sheet.has_values(at)
        # Loggers end each line with columns for events, which are empty if there was none.
        return any(sheet.column(at)) or (at < end and not options.in_session)

    if not (columns := list(filter(is_numeric, sheet.columns))):
        raise FormatError("no column of numbers is left")
    values, signs = _numbers(sheet, columns, None)
    rows = None if side is None else sheet.column(side)
    cols = [sheet.header[at] or f"column {at + 1}" for at in columns] if sheet.header_line else None
    lines = [line.number for line in sheet.body]
    matrix = screening.screened(Matrix(values, rows, cols, grid.notes, signs), grid, lines, columns)
    # The labels that name the result must be distinct. The others are numbered.
    number_duplicates(matrix.row_labels, "row", grid, asks=options.transpose)
    number_duplicates(matrix.col_labels, "column", grid, asks=not options.transpose)
    return matrix


def _numbers(sheet: Sheet, columns: list[int], groups: list[int] | None) -> tuple[Floats, Signs]:
    """These columns' values, all of which must be numbers or missing, and their signs."""
    sheet.qualify(columns, groups)
    values = sheet.values[:, columns]
    is_word = np.isinf(values)
    asked: dict[str, str] = {}  # by the word, so that each is asked about once
    for j in np.flatnonzero(is_word.any(axis=0)):
        line, name = sheet.body[is_word[:, j].argmax()], sheet.name(columns[j])
        cell = line[columns[j]]
        question = not_a_number(f"line {line.number}, column {name}", cell)
        asked.setdefault(cell, f"{question}, or --drop-line {line.number}, or --drop {name}")
    sheet.grid.questions += [*asked.values()][:3]
    values[is_word] = np.nan
    if not sheet.grid.delimiter:  # text has no formats
        check_formats({sheet.name(at): sheet.column(at) for at in columns}, sheet.grid)
    check_marks(values, sheet.grid)
    signs = {
        (i, j): sign
        for i, line in enumerate(sheet.body)
        if re.search("[<>≤≥]", "".join(line))
        for j, at in enumerate(columns)
        if (sign := sign_of(line[at])) and not np.isnan(values[i, j])
    }
    return values, signs


def _long_fields(sheet: Sheet) -> list[int] | None:
    """Where the row, the column and the value stand, or None if the table is wide."""
    options, fields = sheet.grid.options, sheet.grid.options.long_fields
    is_asked_for = options.layout == "long" or any(fields)
    if options.layout == "wide" or sheet.grid.is_wide:
        if is_asked_for:
            raise FormatError("the flags for a long table do not apply to a wide one")
        return None
    if heads_worklist(sheet.header) and not any(fields):
        return [*map(plain(sheet.header).index, WORKLIST)]
    columns = [
        at
        for at in sheet.columns
        if not np.isnan(sheet.values[:, at]).all()
        and not (sheet.is_text[at] and (sheet.holds_relations(at) or sheet.holds_units(at, at > 1)))
    ]
    if columns[3:] and sheet.header_line and not sheet.header[columns[0]]:
        del columns[0]  # the row numbers that R and pandas write
    if len(columns) == 3 and sheet.is_text[columns].sum() == 2:
        columns.sort(key=lambda at: not sheet.is_text[at])  # the values may come first
    if not is_asked_for:
        return _evident_fields(sheet, columns)
    # Those that the user has not named are taken in order from the remaining columns.
    flags = zip(WORKLIST, fields, strict=True)
    named = [sheet.named(f"--{field}-field", name)[:1] if name else [] for field, name in flags]
    rest = [at for at in columns if [at] not in named]
    keys = [each[0] if each else rest.pop(0) for each in named[:2] if each or rest]
    values = named[2] or [at for at in rest if not sheet.is_text[at]]
    if values[1:]:
        which = listing([*map(sheet.name, values)], "column")
        raise FormatError(f"the values could be in {which}; name one with --value-field")
    if len({*keys, *values}) < 3:
        raise FormatError(
            "a long table needs three different columns: two of labels and one of numbers; "
            "name them with --row-field, --column-field and --value-field"
        )
    return keys + values


def _evident_fields(sheet: Sheet, columns: list[int]) -> list[int] | None:
    """Two columns of labels and one of numbers are long. Whatever else may be, is asked about."""
    count, is_text = len(sheet.body), sheet.is_text
    named = {at for at in columns if is_text[at] or heads_ids(sheet.header[at])}
    # For each column that repeats: its lines' labels, and the columns that those settle.
    codes, settled, numbers = {}, {}, np.nan_to_num(sheet.values)
    for at in sorted(columns, key=lambda at: at not in named)[:_MOST_KEYS]:
        labels = sheet.column(at)
        last_with = {label: row for row, label in enumerate(labels)}
        if 1 < len(last_with) <= (count - 1 if at in named else count / 2):
            codes[at] = np.array([last_with[label] for label in labels]), len(last_with)
            settled[at] = (numbers[codes[at][0]] == numbers).all(axis=0)
    has_names = columns[:1] and columns[0] in named - {*codes}
    for pair in combinations(codes, 2):
        (first, n_first), (second, n_second) = map(codes.__getitem__, pair)
        uses = np.unique(first * count + second, return_counts=True)[1]
        cells, values = len(uses), [at for at in columns if not (is_text[at] or at in pair)]
        is_plain = {*pair} == {*columns[:2]} and len(values) == 1
        if is_plain and is_text[[*pair]].sum() + (cells == count) > 1:
            return columns[:2] + values
        # What the row or the column settles is an annotation, and no value.
        free = [at for at in values if not any(settled[key][at] for key in pair)]
        if cells in (n_first, n_second) or not free or sheet.grid.options.is_settled:
            continue
        if named.issuperset(pair):  # with replicates, a pair comes several times
            is_doubtful = cells >= 0.9 * count or len(free) <= 3
        else:  # numbers may repeat by chance, but then they do not fill a grid evenly
            is_even = not np.ptp(uses) and cells >= 0.8 * n_first * n_second
            is_doubtful = is_even and (cells >= 10 or (cells == count and not free[1:]))
        is_moment = all(_MOMENT.fullmatch(sheet.body[0][at]) for at in pair)
        if is_doubtful and not is_moment and not (has_names and free[10:]):
            row, column, value = map(sheet.name, (*sorted(pair), free[-1]))
            raise FormatError(
                f"columns {row} and {column} repeat, as if they named each cell's row and column; "
                f"say --layout wide, or --layout long and which is which, as in --row-field {row} "
                f"--column-field {column} --value-field {value}"
            )
    return None


def _long_matrix(sheet: Sheet, fields: list[int]) -> Matrix:
    grid = sheet.grid
    (row_labels, rows), (col_labels, cols) = (_labels(sheet, at) for at in fields[:2])
    check_size(*(shape := (len(row_labels), len(col_labels))))
    sheet.take(*fields[:2])
    values, signs = _numbers(sheet, fields[2:], list(rows if grid.options.transpose else cols))
    given = np.flatnonzero(~np.isnan(values))
    keys = np.ravel_multi_index((rows, cols), shape)[given]
    read = np.array([signs.get((at, 0), "") for at in given.tolist()], "U2")

    def clash(one: int, other: int) -> str:
        earlier, later = sheet.body[given[one]], sheet.body[given[other]]
        return (
            f"lines {earlier.number} and {later.number} give the cell ({later[fields[0]]!r}, "
            f"{later[fields[1]]!r}) different values"
        )

    cells = merged(keys, values[given, 0], read, grid, clash)
    data, first = np.full(shape, np.nan), given[cells.first]
    data[rows[first], cols[first]] = cells.values
    row, column, value = map(sheet.name, fields)
    grid.notes.append(
        f"read as long: rows from column {row}, columns from {column}, values from {value}"
    )
    signs = by_cell(rows[first], cols[first], cells.signs.tolist())
    return screening.screened(Matrix(data, row_labels, col_labels, grid.notes, signs), grid, [], [])


def _labels(sheet: Sheet, at: int) -> tuple[list[str], Ints]:
    """In order of first appearance; numbers in their own order, since they may be indices."""
    cells = [cell.removeprefix("'") for cell in sheet.column(at)]
    if "" in cells:
        line = sheet.body[cells.index("")].number
        raise FormatError(
            f"line {line} has no label in column {sheet.name(at)}; give it one, or say "
            f"--drop-line {line}"
        )
    labels, spellings = list(dict.fromkeys(cells)), dict[str, str]()
    for label in labels:
        first = spellings.setdefault(
            re.sub(r"\s|\.$", "", normalize("NFKC", label).casefold()), label
        )
        if first != label and not sheet.grid.options.keeps(label):
            sheet.grid.ask(
                f"column {sheet.name(at)} has both {first!r} and {label!r}; spell them alike, or "
                f"say --keep {label!r} if they differ"
            )
    if all(map(str.isdecimal, labels)) and max(map(int, labels)) < 2 * len(labels):
        labels.sort(key=int)
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[cell] for cell in cells])
