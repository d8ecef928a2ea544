"""The check of a table after reading.

What is certainly no measurement is left out. What may be none is named, with the flag to use.
"""

import re

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import identifies_rows
from streamcss_adapters.files.checks.summaries import names_summary, summaries, tallies
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables.sheet import Sheet
from streamcss_adapters.signs import moved

_SETTING = re.compile(r"(?i)(dose|conc(entration)?|time|timestamp|date|id|batch|replicate)\b.*")
_LONGEST_FOOTER = 20


def measured(
    matrix: Matrix, sheet: Sheet, columns: list[int], options: ReadOptions
) -> tuple[list[int], list[int]]:
    """The rows and the columns to keep. `columns` says where the matrix's stand in the sheet."""
    # Without row labels, a column of text further right tells as much about the rows.
    texts = map(sheet.column, np.flatnonzero(sheet.is_text).tolist())
    labels, notes = matrix.row_labels or next(texts, None), sheet.notes
    lines = [line.number for line in sheet.body]
    row_names = [repr(label) for label in labels or []] or [f"on line {n}" for n in lines]
    rows = list(range(len(lines)))

    def leave_out(places: list[int], reason: str) -> None:
        if places:
            notes.append(f"left out as {reason}: {listing([row_names[i] for i in places], 'row')}")
            rows[:] = sorted(set(rows) - set(places))

    leave_out(tallies(labels or []), "counts of unassigned reads")
    if matrix.row_labels and not sheet.declared:
        _check_first_row(matrix, sheet, options)
    if not (sheet.declared or options.last_line):
        if labels and (footer := _footer(matrix, labels, lines)):
            notes.append(
                f"left out as a footer: {listing([lines[i] for i in footer], 'line')}; "
                f"to keep everything, say --last-line {lines[-1]}"
            )
            rows[:] = [i for i in rows if i < footer[0]]
        _note_titles(matrix, lines[: rows[-1] + 1] if rows else [], notes)

    # Where a summary row crosses a summary column, the cell may belong to either.
    plain = [j for j, at in enumerate(columns) if not names_summary(sheet.heading(at))]
    values = matrix.data[np.ix_(rows, plain)] if plain else matrix.data[rows]
    certain, doubtful = summaries(values, labels and [labels[i] for i in rows])
    certain, doubtful = [rows[i] for i in certain], [rows[i] for i in doubtful]
    if certain == [len(lines) - 1]:
        notes.append(f"left out the last row, {row_names[-1]}, which sums up the others")
        rows.pop()
    else:
        leave_out(certain, "a summary of others")
    for i in doubtful[:5]:
        notes.append(_doubt(f"the row {row_names[i]} may sum up others", f"--drop-line {lines[i]}"))
    unlabelled = [
        i for i in rows if matrix.row_labels and not matrix.row_labels[i] and i not in doubtful
    ]
    for i in unlabelled[:5] if 2 * len(unlabelled) < len(rows) else []:
        notes.append(_doubt(f"line {lines[i]} has no label", f"--drop-line {lines[i]}"))
    if not rows:
        raise FormatError("no row of measurements is left")
    return rows, _measured_columns(matrix, rows, sheet, columns, options)


def _doubt(subject: str, flag: str) -> str:
    return f"{subject}, but was read as data; to leave it out, say {flag}"


def without_summary_rows(matrix: Matrix, noun: str) -> Matrix:
    """For a long table, in which a row of the matrix is no single line or column."""
    labels = matrix.row_labels or []
    certain, doubtful = summaries(matrix.data, labels)
    if doubtful:
        names = listing([repr(labels[i]) for i in doubtful], noun)
        matrix.notes.append(f"the {names} may sum up others; if so, delete those lines")
    if not certain or len(certain) == len(labels):
        return matrix
    names = listing([repr(labels[i]) for i in certain], noun)
    matrix.notes.append(f"left out as a summary of others: {names}")
    kept = sorted(set(range(len(labels))) - set(certain))
    signs = moved(matrix.signs, kept, range(matrix.data.shape[1]))
    labels = [labels[i] for i in kept]
    return Matrix(matrix.data[kept], labels, matrix.col_labels, matrix.notes, signs)


def _measured_columns(
    matrix: Matrix, rows: list[int], sheet: Sheet, columns: list[int], options: ReadOptions
) -> list[int]:
    data, labels = matrix.data[rows].T, matrix.col_labels
    settled = int(options.row_labels == "no" and columns[0] == 0)
    ids = [
        j
        for j in range(settled, len(columns))
        if identifies_rows(labels[j] if labels else "", data[j])
    ]
    counts = tallies(labels or [])
    rest = sorted(set(range(len(columns))) - {*ids, *counts})
    found = summaries(data[rest], labels and [labels[j] for j in rest])
    certain, doubtful = ([rest[j] for j in places] for places in found)
    counts, certain, ids, doubtful = (
        [j for j in places if columns[j] not in sheet.required]
        for places in (counts, certain, ids, doubtful)
    )
    sheet.leave_out([columns[j] for j in counts], "counts of unassigned reads")
    sheet.leave_out([columns[j] for j in certain], "a summary of others")
    for doubt, places in (
        ("hold identifiers, positions or times", ids),
        ("sum up others", doubtful),
    ):
        for name in (sheet.name(columns[j]) for j in places[:5]):
            sheet.notes.append(_doubt(f"the column {name} may {doubt}", f"--drop {name}"))
    return sorted(set(range(len(columns))) - {*certain, *counts})


def _check_first_row(matrix: Matrix, sheet: Sheet, options: ReadOptions) -> None:
    """Doses or times under the column labels are a second line of the header."""
    labels, first, line = matrix.row_labels or [], matrix.data[0], sheet.body[0]
    if sheet.header is None or len(labels) < 3 or np.isnan(first).all():
        return
    unlabelled = not labels[0] and all(labels[1:-1])
    # A label that is merged across several columns stands above the first of them.
    gaps = (matrix.col_labels or []).count("")
    merged = 1 < gaps < len(first) and 2 * len(set(first)) <= len(first)
    if (unlabelled or merged) and not options.header:
        raise FormatError(
            f"line {line.number} ({', '.join(line.cells[:4])}, ...) could be a second header or "
            f"data; say --header {line.number} to take its labels, --drop-line {line.number} to "
            f"leave it out, or --header {sheet.header_line} if it is data"
        )
    if merged or (_SETTING.fullmatch(labels[0]) and not _SETTING.match(labels[-1])):
        subject = f"line {line.number} may describe the columns"
        sheet.notes.append(_doubt(subject, f"--drop-line {line.number}"))


def _note_titles(matrix: Matrix, lines: list[int], notes: list[str]) -> None:
    """An empty line and then a row without values may open another table, of the same width."""
    steps = np.diff(lines)
    for at in np.flatnonzero(steps > steps.min()).tolist() if len(steps) else []:
        if np.isnan(matrix.data[at + 1]).all():
            notes.append(
                f"line {lines[at + 1]} may be the title of another table, but all was read as one; "
                f"to stop before it, say --last-line {lines[at]}"
            )
            return


def _footer(matrix: Matrix, labels: list[str], lines: list[int]) -> list[int]:
    """Last rows with a stray number and no label, or with no number after an empty line."""
    filled = (~np.isnan(matrix.data)).sum(axis=1)
    usual, steps = np.median(filled), np.diff(lines)
    start = len(lines)
    for at in range(len(lines) - 1, max(len(lines) - _LONGEST_FOOTER, 1), -1):
        if filled[at] and (labels[at] or 2 * filled[at] > usual):
            break
        if all(labels[:at]) and (not labels[at] or steps[at - 1] > steps.min()):
            start = at
    return list(range(start, len(lines)))
