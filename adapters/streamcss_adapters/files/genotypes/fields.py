"""Cuts lines into fields the way their header is cut, also after a trip through R or Excel."""

import csv
from collections.abc import Callable, Iterator

from streamcss_adapters.errors import FormatError

Lines = Iterator[tuple[int, str]]  # the lines that are not blank, with their numbers
Split = Callable[[str], list[str]]


def splitter(header: str) -> Split:
    """The first separator is the file's, so a name may hold any of the others."""
    first = next((mark for mark in header.lstrip(" ") if mark in "\t,; "), " ")

    def split(line: str) -> list[str]:
        mark = first if first in line else " "
        if '"' in line:
            try:
                cells = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
            except csv.Error as error:
                raise FormatError(f"a quoted field cannot be read: {error}") from error
        elif mark == " ":
            return line.split()
        else:
            cells = line.split(mark)
        return [cell.strip() for cell in cells] if " " in line else cells

    return split


def trimmed(cells: list[str], width: int = 0) -> list[str]:
    """Without the empty cells at the end that go beyond `width`."""
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def records(
    lines: Lines, split: Split, names: list[str], fixed: int, noun: str = "people"
) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each line's number, its first `fixed` cells, and its genotypes. `names` are the header's."""
    for number, line in lines:
        cells = trimmed(split(line), len(names))
        if line.startswith("##") or not any(cells) or cells == names:  # files joined end to end
            continue
        if len(cells) != len(names):
            raise FormatError(
                f"line {number} does not have one genotype for each of the header's "
                f"{len(names) - fixed:,} {noun}"
            )
        yield number, cells[:fixed], cells[fixed:]
