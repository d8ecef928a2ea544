"""Reads a table of features: a line of headings, and a line for each row or column."""

from pathlib import Path

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.feature_columns import Column, column_of_texts
from streamcss.data.features import Features
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_labels, heads_list, numbers_lines
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import Grid, Line, column_of, lines_below, listing
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading
from streamcss_adapters.files.side_files.amounts import may_be_split, numbers_in


def read_features(
    path: Path, axis: Axis, encoding: str | None = None
) -> tuple[Features, list[str]]:
    """With notes on how it was read. One column has the labels, unless the axis has none."""
    if holds_genotypes(path):
        raise FormatError(f"{path}: features are read from a table or an array, not from genotypes")
    if not is_table(path):
        data = read_matrix(path, ReadOptions()).data
        with reading(path):
            return Features.of(data, axis.noun), [f"read {data.shape[0]:,} lines, in order"]
    with reading(path):
        grid = read_grid(path, ReadOptions(encoding=encoding))
        side = _label_column(grid.lines, axis)
        known = KnownLabels(axis, column_of(grid.lines, side))

        def spelt(cell: str) -> str:
            """As the matrix has it, if it is one of its labels."""
            place = known.get(cell)
            return cell if place is None else str(axis.names([place])[0])

        head, lines = _heading_and_body(grid.lines, side, known if axis.labels else None)
        headings = _headings(head, lines, known, grid.delimiter)
        side = side or _beside_line_numbers(headings, lines, known)
        labelled = axis.labels is not None or side > 0 or _has_labels(headings, lines)
        labels = list(map(spelt, column_of(lines, side))) if labelled else None
        width = max(line.end for line in (headings, *lines))
        wanted = [at for at in range(width) if headings.cell(at) or any(column_of(lines, at))]
        if labelled:
            firsts = column_of(lines, 0)
            is_index = all(map(str.isdecimal, firsts)) if head else numbers_lines(firsts)
            numbered = is_index and not headings.cell(0)
            wanted = [at for at in wanted if at != side and not (at == 0 and numbered)]
        if not wanted:
            raise FormatError("it has labels, but no features" + grid.delimiter_advice(lines[0]))
        if labels and len(set(labels)) < len(labels) and not any(cell in known for cell in labels):
            raise FormatError(f"its first column must hold the labels of the {axis.noun}s")
        names = [spelt(headings.cell(at)) or str(at + 1) for at in wanted]
        columns = [_column(grid, lines, at, name) for at, name in zip(wanted, names, strict=True)]
        features = Features.of_columns(columns, names if head else None, labels, "it")
    texts = [repr(name) for name, column in zip(names, columns, strict=True) if column.categories]
    kind = "similarities" if features.is_similarity else f"the {listing(names, 'feature')}"
    summary = f"read {len(lines):,} line{'s' * (len(lines) > 1)} with {kind}"
    summary += f"; as categories, the {listing(texts, 'feature')}" if texts else ""
    return features, [summary, *known.notes, *grid.notes]


def _label_column(lines: list[Line], axis: Axis) -> int:
    """The first, unless it cannot name the lines and another has the matrix's labels.

    New rows have labels that the matrix lacks, and a feature may name an old row.
    """
    firsts = column_of(lines[-50:], 0)[1:]
    are_names = len(set(firsts) - {""}) == len(firsts) and not any(map(looks_numeric, firsts))
    known = KnownLabels(axis)
    if not axis.labels or any(cell in known for cell in column_of(lines, 0)):
        return 0
    counts = [known.count(column_of(lines, at)) for at in range(len(lines[-1].cells))]
    if are_names and (max(counts) < axis.size or heads_list(lines[0].cells[0])):
        return 0
    return counts.index(max(counts)) if 2 * max(counts) >= min(len(lines), axis.size) else 0


def _beside_line_numbers(headings: Line, lines: list[Line], known: KnownLabels) -> int:
    """1 if the first column only numbers the lines, though its numbers could be labels too."""
    firsts, seconds = column_of(lines, 0), column_of(lines, 1)
    is_index = headings.filled and not headings.cell(0) and numbers_lines(firsts)
    if not (is_index and len(set(seconds)) == len(seconds) and all(c in known for c in seconds)):
        return 0
    if not heads_list(headings.cell(1)) and seconds != firsts:
        raise FormatError(
            f"the {known.axis.noun}s could be named in column 1 or in column 2; give the one that "
            f"names them the heading {known.axis.noun!r}"
        )
    return int(heads_list(headings.cell(1)))


def _heading_and_body(
    lines: list[Line], side: int, known: KnownLabels | None
) -> tuple[Line | None, list[Line]]:
    """Lines above the table, such as a title, have fewer cells than the others."""

    def is_known(cell: str) -> bool:
        return known is not None and cell in known

    start, is_narrow = 0, np.median([line.filled for line in lines]) == 1
    for line in [] if is_narrow else lines[:-2]:
        if line.filled > 1 or not line.cells[0] or is_known(line.cell(side)):
            break
        start += 1
    top, *rest = lines[start:]
    is_short = bool(rest) and len(top.cells) < len(rest[0].cells)
    # Numbers can be headings, but hardly fractions, or ones that repeat.
    numbers = [cell for cell in top.cells[1:] if looks_numeric(cell)]
    is_numbers = known is None and all(map(looks_numeric, top.cells))
    if top.cells[0] and not any(map(is_known, numbers)):
        is_numbers |= len(set(numbers)) < len(numbers) or not all(map(str.isdecimal, numbers))
    if not is_short and (is_numbers or is_known(top.cell(side))):
        return None, [top, *rest]
    if not (rest := lines_below(rest, top)):
        raise FormatError("it has headings, but no line below them")
    return top, rest


def _has_labels(headings: Line, lines: list[Line]) -> bool:
    """For a matrix that has none: indices, or text that is different in every line."""
    cells = column_of(lines, 0)
    if len(set(cells)) < len(cells) or len(lines[0].cells) == 1:
        return False
    indices = list(map(str, range(len(cells))))
    if cells == indices or not any(map(looks_numeric, cells)):
        return True
    if set(cells) == set(indices):  # under another heading, they may be ranks
        return not headings.cell(0) or heads_list(headings.cell(0))
    return bool(headings.cells) and not headings.cell(0)


def _headings(head: Line | None, lines: list[Line], known: KnownLabels, mark: str | None) -> Line:
    """A header that is one cell short is R's, unless the last column is clearly no feature."""
    if head is None:
        return Line(0, [])
    first, width = head.cells[0], max(len(line.cells) for line in lines)
    last = column_of(lines, width - 1)
    if width <= len(head.cells):
        return head
    if not any(last) and first not in known:  # the lines end in a delimiter
        is_short = max(line.end for line in lines) == head.end + 1
        return head.with_corner() if is_short and first and not heads_list(first) else head
    is_split = mark == "," and heads_list(first) and not lines[0].cells[0].isdecimal()
    is_split &= all(may_be_split(*line.cells[-2:]) for line in lines if len(line.cells) == width)
    if width > len(head.cells) + 1 or is_split:
        raise FormatError(f"line {head.number} has {len(head.cells)} headings, for {width} columns")
    has_corner = not first or (heads_labels(first) and len(set(last)) == 1)
    return head if has_corner and not looks_numeric(last[0]) else head.with_corner()


def _column(grid: Grid, lines: list[Line], at: int, name: str) -> Column:
    try:
        numbers = numbers_in([(line.number, line.cell(at)) for line in lines], grid)
    except FormatError as error:
        raise FormatError(f"{name!r}: {error}") from None
    return column_of_texts(column_of(lines, at), numbers, repr(name))
