"""Reads a table of features: a line of headings, and a line for each row or column."""

from pathlib import Path

import numpy as np

from streamcss.description import Axis
from streamcss.features import Features, places_among
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import Line, read_grid
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.numbers import NumberReader, decimal_mark, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading
from streamcss_adapters.files.spreadsheet import places_by_name

_HOLES = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan")  # among text, where None can be a ligand


def read_features(path: Path, axis: Axis) -> tuple[Features, list[str]]:
    """With notes on how it was read. The first column has labels, unless the axis has none."""
    if not is_table(path):
        data = read_matrix(path, ReadOptions()).data
        with reading(path):
            return Features.of(data, axis.noun), [f"read {data.shape[0]:,} lines, in order"]
    with reading(path):
        grid, places = read_grid(path, ReadOptions()), places_by_name(axis)
        known = {name: str(axis.names([at])[0]) for name, at in places.items() if at is not None}
        head, lines = _heading_and_body(grid.lines, known if axis.labels else {})
        first = int(axis.labels is not None or _has_labels(head, lines))
        labels = [known.get(line.cells[0], line.cells[0]) for line in lines] if first else None
        width = max(len(line.cells) for line in lines)
        names = _names(head, width, known) if head else [f"{at + 1}" for at in range(width)]
        places_read = [at for at in range(first, width) if any(_cells(lines, at))]
        if not places_read:
            raise FormatError("it has labels, but no features" + grid.delimiter_advice(lines[0]))
        columns = [_column(lines, at, names[at], grid.commas_likely) for at in places_read]
        names = [names[at] for at in places_read]
        values, categories = np.column_stack([each[0] for each in columns]), [c[1] for c in columns]
        features = Features(values, categories, names if head else None, labels).checked("it")
    texts = [repr(name) for name, found in zip(names, categories, strict=True) if found]
    kind = "similarities" if features.is_similarity else f"{len(names):,} features"
    summary = f"read {kind} for {len(lines):,} {axis.noun}s"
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
    is_numbers = not known and all(map(looks_numeric, top.cells))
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


def _column(
    lines: list[Line], at: int, name: str, commas_likely: bool
) -> tuple[Floats, list[str] | None]:
    """Its numbers; or its categories, and each cell's place among them."""
    cells, options = _cells(lines, at), ReadOptions(censored="bound")
    numbered = [(line.number, cell) for line, cell in zip(lines, cells, strict=True)]
    try:
        mark = decimal_mark(numbered, options, commas_likely=commas_likely)
    except FormatError as error:
        cause = str(error).partition(";")[0]
        raise FormatError(f"{name!r}: {cause}; write its numbers as in 1234.5") from None
    numbers = np.array(list(map(NumberReader(mark, options), cells)))
    if not (is_text := np.isinf(numbers)).any():
        return numbers, None
    if len(np.unique(numbers[np.isfinite(numbers)])) > 2 * is_text.sum():
        line, cell = numbered[int(is_text.argmax())]
        raise FormatError(
            f"line {line}: {cell!r:.60} is no number, as the other cells of {name!r} are; "
            "correct it, or leave it empty"
        )
    categories = list(dict.fromkeys(cell for cell in cells if cell not in _HOLES))
    places = places_among(cells, categories)
    return np.where(places < 0, np.nan, places), categories
