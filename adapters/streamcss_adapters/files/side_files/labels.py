"""A file of labels, one a line."""

import re
from collections.abc import Iterator
from pathlib import Path

from streamcss.data.description import Axis
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_list
from streamcss_adapters.files.known_labels import WORD, KnownLabels
from streamcss_adapters.files.lines import Grid, Line, left_out, listing
from streamcss_adapters.files.matrix import first_duplicate
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.side_files.label_list import side_grids

_HEADING = re.compile(r"(?i)((row|col|column)[_ ]?)?(label|name)s?|(row|column)s?")
_NUMBERED = re.compile(r'\d+ ".*"$')  # as R's write.table writes a line
# A comma between digits belongs to a name, as in 2,4-D.
_SEPARATORS = (r"[;|]|(?<!\d),|,(?!\d)", r" \S+ ")
_TRAITS_OF_HEADINGS = (
    r"^\D*$",  # no digit
    r"^[A-Z][a-z]",
    WORD.pattern,
    r"^#|:$|^\W+$",
    r"^[a-z\d]$",  # R writes x, and pandas 0
    r"^[VX]\d+$",  # and so does R, for a column without a name
)


def read_labels(
    path: Path, encoding: str | None, added_to: Axis | None = None
) -> tuple[list[str], list[str]]:
    """The labels, and notes on how they were read. A label may hold commas and spaces.

    What is `added_to` a session cannot be taken back, so there a doubtful line is refused.
    """
    known = list(map(str, added_to.labels or ())) if added_to else []
    with reading(path):
        grid = _one_column(path, encoding)
        first = grid.lines[0].cells[0]
        headed = int(len(grid.lines) > 1 and first not in known and bool(_HEADING.fullmatch(first)))
        lines, notes = grid.lines[headed:], left_out(grid.lines[:headed])
        labels = [line.cells[0] for line in lines]
        if pair := first_duplicate(labels):
            one, other = (lines[place].number for place in pair)
            raise FormatError(f"the label {labels[pair[0]]!r} is on lines {one} and {other}")
        if not headed and (doubt := _doubt(lines, known)):
            if known:
                raise FormatError(f"{doubt}; if it is one label, put the heading 'label' on top")
            notes.append(f"{doubt}; it was read as one label")
    spellings = {label.casefold(): label for label in known}
    if twins := [new for new in labels if spellings.get(new.casefold(), new) != new]:
        notes.append(f"the matrix has the {listing(twins, 'label')} already, in other capitals")
    read = f"read {len(labels):,} labels, {labels[0]!r} to {labels[-1]!r}"
    return labels, [read, *notes, *grid.notes]


def _one_column(path: Path, encoding: str | None) -> Grid:
    """Whole lines, unless a spreadsheet has ended each of them with a separator."""
    grids = side_grids(path, encoding)
    splits = {grid.delimiter: grid for grid in grids}
    grid = splits.get("\t", grids[0])
    for mark in (mark for mark in ",;" if mark in splits):
        is_csv = path.suffix.lower() == ".csv" and mark == ","
        is_padded = all(line.cells[0].endswith(mark) for line in grid.lines)
        if (is_csv or is_padded) and all(len(line.cells) > 1 for line in splits[mark].lines):
            grid = splits[mark]
    for line in grid.lines:
        if any(line.cells[1:]) or _NUMBERED.match(line.cells[0]):
            raise FormatError(f"line {line.number} has more than one cell; give one label a line")
    return grid


def _doubt(lines: list[Line], known: list[str]) -> str | None:
    """Why a line may be no label, going by the others and by those that the matrix has."""
    first, *rest = (line.cells[0] for line in lines)
    others = [*known, *rest]
    headings = [line for line in lines[1:4] if _HEADING.fullmatch(line.cells[0])]  # under a title
    if rest and first not in known and (heads_list(first, others) or _stands_out(first, others)):
        headings.insert(0, lines[0])
    for number, (cell, *_), _ in headings:
        return f"line {number} ({cell!r:.50}) may be a heading, which you should delete"
    for number, (cell, *_), _ in _lists(lines, known) if known or not rest else ():
        return f"line {number} ({cell!r:.50}) may hold several labels, each of which needs a line"
    return None


def _lists(lines: list[Line], known: list[str]) -> Iterator[Line]:
    """The lines with a separator that no known label has, or with two codes such as Cu Fe."""
    unused = [mark for mark in _SEPARATORS if not any(re.search(mark, label) for label in known)]
    is_code = KnownLabels(Axis("label", len(known), known)).has_form_of
    for line in lines:
        text = line.cells[0]
        parts = re.split("[ ,]", text)
        if any(re.search(mark, text) for mark in unused) or (
            len(parts) > 1 and all(map(is_code, parts)) and not is_code(text)
        ):
            yield line


def _stands_out(first: str, others: list[str]) -> bool:
    return len(others) > 3 and any(
        re.search(trait, first) and not any(re.search(trait, other) for other in others)
        for trait in _TRAITS_OF_HEADINGS
    )
