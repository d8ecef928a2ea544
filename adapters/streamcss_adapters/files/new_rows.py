"""Reads rows that are to be predicted: a table with some of a session's columns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss.description import Axis, Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_list, names_time
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.known_labels import TOP, KnownLabels
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import holds_logs, is_table, read_matrix, reading


def read_new_rows(
    path: Path, matrix: Description, options: ReadOptions, chosen_from: Path | None = None
) -> Matrix:
    """As wide as the session's matrix, with NaN where the file has nothing.

    Evaluation logs must have the same questions as those in `chosen_from`, the session's source.
    """
    if holds_logs(path):
        options.refuse_all_but("evaluation logs of new rows", "metric")
        return _known_questions(path, read_scores(path, options.metric, chosen_from), matrix)
    n_cols = matrix.shape[1]
    if is_table(path) and not options.transpose:
        with reading(path):
            options = _with_header(path, options, matrix.cols)
    new = read_matrix(path, options)
    values = new.data.toarray() if hasattr(new.data, "tocsc") else np.asarray(new.data, dtype=float)
    names = new.row_labels and [label.removeprefix("'") for label in new.row_labels]
    if new.col_labels is None:
        if values.shape[1] != n_cols:
            raise FormatError(
                f"{path}: it has {values.shape[1]:,} columns without labels, and the session has "
                f"{n_cols:,}; put a line of the session's column labels on top"
            )
        return Matrix(values, names, None, new.notes, new.signs)
    known = KnownLabels(matrix.cols, new.col_labels)
    if unknown := [label for label in new.col_labels if label not in known]:
        named = [repr(label) + known.hint(label) for label in unknown[:5]] + unknown[5:]
        as_names = not names and unknown[0] == new.col_labels[0]
        raise FormatError(
            f"{path}: the session does not have {listing(named, 'column')}; correct the label, "
            + "say --row-labels yes if the first column names the rows, " * as_names
            + "leave the column out with --drop, or say --transpose if the new rows are columns"
        )
    with reading(path):
        columns = [known.place(label) for label in new.col_labels]
    if len(set(columns)) < len(columns):
        raise FormatError(f"{path}: it has one of the session's columns twice")
    cells = np.full((len(values), n_cols), np.nan)
    cells[:, np.array(columns)] = values
    signs = {(i, columns[j]): sign for (i, j), sign in new.signs.items()}
    took = f"took the {listing(list(map(repr, new.col_labels)), 'column')}"
    took += f", and the row names {names[0]!r:.30} to {names[-1]!r:.30}" if names else ""
    return Matrix(cells, names, new.col_labels, [took, *known.notes, *new.notes], signs)


def _known_questions(path: Path, new: Matrix, matrix: Description) -> Matrix:
    """A run may cover more than the session does, and nobody can take a column out of a log."""
    labels, places = new.col_labels or [], matrix.cols.places()
    known = {j: at for j, label in enumerate(labels) if (at := places.get(label)) is not None}
    unknown = listing([repr(label) for j, label in enumerate(labels) if j not in known], "question")
    if not known:
        raise FormatError(f"{path}: the session has none of its {unknown}")
    if len(known) < len(labels):
        new.notes.append(f"left out the {unknown}, which the session does not have")
    cells = np.full((len(new.data), matrix.shape[1]), np.nan)
    cells[:, list(known.values())] = new.data[:, list(known)]
    return Matrix(cells, new.row_labels, [labels[j] for j in known], new.notes)


def _with_header(path: Path, options: ReadOptions, columns: Axis) -> ReadOptions:
    """The session's labels give the header away, even where they look like data."""
    lines = read_grid(path, options).lines
    known = KnownLabels(columns, (cell for line in lines[:TOP] for cell in line.cells))
    for at, line in enumerate(lines[:TOP]):
        names = [cell for cell in line.cells if cell]
        found = {name for name in names if name in known}
        if options.header in (None, line.number) and 2 * len(found) >= len(names):
            firsts = [below.cells[0] for below in lines[at + 1 :] if below.cells[0]]
            row_labels = options.row_labels or _names_rows(line.cells[0], firsts, known)
            return replace(options, header=line.number, row_labels=row_labels)
    return options


def _names_rows(heading: str, cells: list[str], known: KnownLabels) -> str | None:
    """Whether the first column does. Readings under a mistyped label must not pass for names."""
    if heading in known or not (heading or cells):
        return None
    numbers = [cell for cell in cells if looks_numeric(cell.lstrip("<>="))]
    if not heading or heads_list(heading) or names_time(heading) or 2 * len(numbers) < len(cells):
        return "yes"
    return "no" if known.is_mistyped(heading) or not all(map(str.isdecimal, numbers)) else "yes"
