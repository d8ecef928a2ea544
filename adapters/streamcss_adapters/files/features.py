"""Reads a table of features: a line of headings, and a line for each row or column."""

from pathlib import Path

import numpy as np

from streamcss.description import Axis
from streamcss.feature_columns import Column, column_of_texts
from streamcss.features import Features
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import Line, read_grid
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.numbers import NumberReader, decimal_mark, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading
from streamcss_adapters.files.spreadsheet import places_by_name


def read_features(
    path: Path, axis: Axis, encoding: str | None = None
) -> tuple[Features, list[str]]:
    """With notes on how it was read. The first column has labels, unless the axis has none."""
    if not is_table(path):
        data = read_matrix(path, ReadOptions()).data
        with reading(path):
            return Features.of(data, axis.noun), [f"read {data.shape[0]:,} lines, in order"]
    with reading(path):
        grid, places = read_grid(path, ReadOptions(encoding=encoding)), places_by_name(axis)
        known = {name: str(axis.names([at])[0]) for name, at in places.items() if at is not None}
        head, lines = _heading_and_body(grid.lines, known if axis.labels else {})
        first = int(axis.labels is not None or _has_labels(head, lines))
        labels = [known.get(line.cells[0], line.cells[0]) for line in lines] if first else None
        width = max(len(line.cells) for line in lines)
        names = _names(head, width, known) if head else [f"{at + 1}" for at in range(width)]
        wanted = [
            at
            for at in range(first, width)
            if any(_cells(lines, at)) or (head and any(_cells([head], at)))
        ]
        if not wanted:
            raise FormatError("it has labels, but no features" + grid.delimiter_advice(lines[0]))
        if labels and len(set(labels)) < len(labels) and not known.keys() & set(labels):
            raise FormatError(f"its first column must hold the labels of the {axis.noun}s")
        columns = [_column(lines, at, names[at], grid.commas_likely) for at in wanted]
        names = [names[at] for at in wanted]
        features = Features.of_columns(columns, names if head else None, labels, "it")
    texts = [repr(name) for name, column in zip(names, columns, strict=True) if column.categories]
    kind = "similarities" if features.is_similarity else f"the {listing(names, 'feature')}"
    summary = f"read {len(lines):,} line{'s' * (len(lines) > 1)} with {kind}"
    summary += f"; as categories, the {listing(texts, 'feature')}" if texts else ""
    return features, [summary, *grid.notes]


def _heading_and_body(lines: list[Line], known: dict[str, str]) -> tuple[Line | None, list[Line]]:
    """Lines above the table, such as a title, have fewer cells than the others."""
    filled = [sum(map(bool, line.cells)) for line in lines]
    start = 0
    while start < len(lines) - 2 and filled[start] == 1 and lines[start].cells[0] not in known:
        if (len(lines[start].cells) > 1 and not lines[start].cells[0]) or np.median(filled) == 1:
            break
        start += 1
    top, *rest = lines[start:]
    is_short = bool(rest) and len(top.cells) < len(rest[0].cells)
    # Numbers can be headings, but hardly fractions, or ones that repeat.
    numbers = [cell for cell in top.cells[1:] if looks_numeric(cell)]
    is_numbers = not known and all(map(looks_numeric, top.cells))
    if top.cells[0] and not known.keys() & set(numbers):
        is_numbers |= len(set(numbers)) < len(numbers) or not all(map(str.isdecimal, numbers))
    if not is_short and (is_numbers or top.cells[0] in known):
        return None, [top, *rest]
    if not rest:
        raise FormatError("it has headings, but no line below them")
    return top, rest


def _has_labels(head: Line | None, lines: list[Line]) -> bool:
    """For a matrix that has none: indices, or text that is different in every line."""
    cells = _cells(lines, 0)
    if len(set(cells)) < len(cells) or len(lines[0].cells) == 1:
        return False
    return cells == list(map(str, range(len(cells)))) or bool(
        (head and not head.cells[0]) or not any(map(looks_numeric, cells))
    )


def _names(head: Line, width: int, known: dict[str, str]) -> list[str]:
    cells = [""] * (len(head.cells) == width - 1) + head.cells  # as R writes it
    if len(cells) < width:
        raise FormatError(f"line {head.number} has {len(cells)} headings, for {width} columns")
    return [known.get(cell, cell) or f"{at + 1}" for at, cell in enumerate(cells)]


def _cells(lines: list[Line], at: int) -> list[str]:
    return [line.cells[at] if at < len(line.cells) else "" for line in lines]


def _column(lines: list[Line], at: int, name: str, commas_likely: bool) -> Column:
    cells, options = _cells(lines, at), ReadOptions(censored="bound")
    numbered = [(line.number, cell) for line, cell in zip(lines, cells, strict=True)]
    try:
        mark = decimal_mark(numbered, options, commas_likely=commas_likely)
    except FormatError as error:
        cause = str(error).partition(";")[0]
        raise FormatError(f"{name!r}: {cause}; write its numbers as in 1234.5") from None
    return column_of_texts(
        cells, np.array(list(map(NumberReader(mark, options), cells))), repr(name)
    )
