"""Reads rows that are to be predicted: a table with some of a session's columns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss.description import Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import holds_logs, is_table, read_matrix, reading
from streamcss_adapters.files.spreadsheet import places_by_name


def read_new_rows(
    path: Path, matrix: Description, options: ReadOptions, chosen_from: Path | None = None
) -> Matrix:
    """As wide as the session's matrix, with NaN where the file has nothing.

    Evaluation logs must have the same questions as those in `chosen_from`, the session's source.
    """
    if holds_logs(path):
        options.refuse_all_but("evaluation logs of new rows", "metric")
        return _known_questions(path, read_scores(path, options.metric, chosen_from), matrix)
    n_cols, places = matrix.shape[1], places_by_name(matrix.cols)
    if is_table(path) and not options.transpose:
        with reading(path):
            options = _with_header(path, options, places)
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
    if unknown := [repr(label) for label in new.col_labels if places.get(label) is None]:
        raise FormatError(
            f"{path}: the session does not have {listing(unknown, 'column')}; correct the label, "
            "leave the column out with --drop, or say --transpose if the new rows are columns here"
        )
    columns = [at for label in new.col_labels if (at := places[label]) is not None]
    if len(set(columns)) < len(columns):
        raise FormatError(f"{path}: it has one of the session's columns twice")
    cells = np.full((len(values), n_cols), np.nan)
    cells[:, np.array(columns)] = values
    signs = {(i, columns[j]): sign for (i, j), sign in new.signs.items()}
    return Matrix(cells, names, new.col_labels, new.notes, signs)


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


def _with_header(path: Path, options: ReadOptions, places: dict[str, int | None]) -> ReadOptions:
    """The session's labels give the header away, even where they look like data."""
    for line in (lines := read_grid(path, options).lines)[:20]:
        names = [cell for cell in line.cells if cell]
        known = [name for name in names if name in places]
        if options.header in (None, line.number) and 2 * len(set(known)) >= len(names):
            labelled = line.cells[0] not in places and any(each.cells[0] for each in lines)
            row_labels = options.row_labels or ("yes" if labelled else None)
            return replace(options, header=line.number, row_labels=row_labels)
    return options
