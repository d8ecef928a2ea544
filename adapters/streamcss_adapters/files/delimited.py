"""Splits delimited text into cells, or counts them without keeping any."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import islice

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.text import tidy

MAX_CELLS = 20_000_000
_DELIMITERS = "\t;|, "  # in order of preference
_QUOTED_NUMBER = re.compile(r'"[-+]?[\d.,]+"')
_NEITHER_BLANK_NOR_COMMENT = re.compile(
    r"[^#\r\n](?<![^\r\n].)"  # a line's first character; leading with it makes the search fast
    r"(?:(?<=\S)|[^\S\r\n]*+\S)[^\r\n]*+"
)
_CHUNK = 2**20
_SAMPLE_LINES, _SAMPLE_CELLS = 60, 50
_SAMPLE_CHARACTERS = 2**23  # of a line: more than csv allows that many cells to have


def likeliest_delimiter(text: str) -> str:
    sample = list(islice(_NEITHER_BLANK_NOR_COMMENT.finditer(text), _SAMPLE_LINES))
    return max(_DELIMITERS, key=lambda candidate: _fitness(sample, candidate))


def check_line_count(count: int, most: float) -> None:
    if count > most:
        raise FormatError(f"it has {count:,} lines, and the limit is {most:,}; split it")


def check_cell_count(text: str, delimiter: str) -> None:
    """Comes before splitting, because a cell in a list takes many times its room in the text."""
    if _count_cells(text, 0, len(text), delimiter) > MAX_CELLS:
        raise FormatError(
            f"it has more than {MAX_CELLS:,} cells, counting empty ones; save the matrix as .npy"
        )


def split(text: str, delimiter: str) -> Iterator[tuple[int, list[str], bool]]:
    """Each line that has cells: its number, its cells, and whether it has digits in quotes."""
    taken: list[str] = []  # for the current row, which takes several if it has quoted line breaks
    exhausted = False

    def source() -> Iterator[str]:
        nonlocal exhausted
        # A line takes the blank lines after it along, so that millions of them cost nothing.
        blank = r"\s" if delimiter == " " else r"[\r\n]"
        for match in re.finditer(rf"(?!\Z)[^\r\n]*+{blank}*+", text):
            taken.append(line := match[0].replace("\r\n", "\n").replace("\r", "\n"))
            yield line.strip().replace("\t", " ") if delimiter == " " else line
        exhausted = True

    number = 1
    try:
        for cells in csv.reader(source(), delimiter=delimiter, skipinitialspace=True):
            whole = "".join(taken)
            if exhausted and "\n" in whole[:-1]:
                raise csv.Error("a quote is opened and never closed")
            if cells:
                yield number, list(map(tidy, cells)), bool(_QUOTED_NUMBER.search(taken[0]))
            number += whole.count("\n")
            taken.clear()
    except csv.Error as error:
        raise FormatError(f"line {number}: {error}") from None


def _count_cells(text: str, start: int, stop: int, delimiter: str) -> int:
    """As many as `split` would give, though counting may end once they exceed the limit."""
    if text.find('"', start, stop) >= 0:
        cells = _cell_pattern(delimiter).finditer(text, start, stop)
        return sum(1 for _ in islice(cells, MAX_CELLS + 1))
    # Without quotes it goes much faster: a cell ends at each delimiter and each filled line's end.
    count = 0 if delimiter == " " else text.count(delimiter, start, stop)
    outline, last = _outline(b" \t\r\n" if delimiter == " " else b"\r\n"), b""
    for at in range(start, stop, _CHUNK):
        if count > MAX_CELLS:
            break
        piece = last + text[at : min(at + _CHUNK, stop)].encode(errors="replace").translate(outline)
        count, last = count + piece.count(b"x\n"), piece[-1:]
    return count + (last == b"x")


@cache
def _outline(ends: bytes) -> bytes:
    """For `bytes.translate`: a line break for each of the `ends`, and x for any other byte."""
    return bytes(ord("\n" if byte in ends else "x") for byte in range(256))


def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches once for each cell that `split` would give, with the separator before it."""
    quoted, mark = r'(?:"[^"]*+"?)*+', re.escape(delimiter)
    if delimiter == " ":
        return re.compile(rf"(?=\S){quoted}[^ \t\r\n]*+\s*+")
    line_start = r"(?<![^\r\n])(?=[^\r\n])"
    return re.compile(rf"(?:{line_start}|{mark}) *+{quoted}[^{mark}\r\n]*+[\r\n]*+")


def _fitness(sample: list[re.Match[str]], delimiter: str) -> float:
    """The right delimiter gives lines of one length, and numbers rather than scraps."""
    marks, lengths, cells = " \t" if delimiter == " " else delimiter, [], []
    if all(line.string.find(mark, *line.span()) < 0 for line in sample for mark in marks):
        return 0.0
    for line in sample:
        lengths.append(_count_cells(line.string, *line.span(), delimiter))
        if sum(lengths) > MAX_CELLS:
            break
    widths = Counter(length for length in lengths if length > 1)
    if not widths or 2 * widths.total() <= len(lengths) - 1:
        return 0.0
    pattern = _cell_pattern(delimiter)
    for line in sample[: len(lengths)]:
        start = line.string[line.start() : min(line.end(), line.start() + _SAMPLE_CHARACTERS)]
        first_cells = islice(pattern.finditer(start), _SAMPLE_CELLS)
        stop = max((cell.end() for cell in first_cells), default=0)
        try:
            cells += [cell for _, row, _ in split(start[:stop], delimiter) for cell in row if cell]
        except FormatError:  # a line too long to be one cell
            return 0.0
    numeric, scraps = (
        sum(map(test, cells)) / max(len(cells), 1) for test in (looks_numeric, _is_scrap)
    )
    steady = max(widths.values()) / len(lengths)
    # Labels often hold spaces, so any other delimiter that works is the likelier one.
    return steady + numeric - 4 * scraps + (delimiter != " " and steady > 0.7)


def _is_scrap(cell: str) -> bool:
    """Whether this looks like several cells, or a part of one."""
    if "\t" in cell or ";" in cell or cell.endswith(","):
        return True
    return not looks_numeric(cell) and sum(map(looks_numeric, cell.split()[:4])) > 1
