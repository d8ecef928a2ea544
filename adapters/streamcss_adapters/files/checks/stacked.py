"""Finds where a table gives way to another one below it."""

from collections.abc import Callable

from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.numbers import TEXT, NumberReader, looks_numeric
from streamcss_adapters.files.options import ReadOptions


def second_table(header: Line | None, lines: list[Line], options: ReadOptions) -> int | None:
    """The place, among the lines under the header, of the next table's title or header."""
    read = NumberReader(".", options)

    def is_word(cell: str) -> bool:
        return read(cell) == TEXT and not looks_numeric(cell)

    end, labels, rows = None, set(), 0  # `end` is the place of the last line of data
    for at, line in enumerate(lines[:-1]):
        if line.cells[0].startswith("#") or line.filled == 1:
            continue  # a title, or a row with a label alone
        if end is not None:
            last, titled = lines[end], at > end + 1
            apart = line.number - last.number > at - end
            if header and line.cells == header.cells:
                # A header that is repeated above further rows only starts a new page.
                if (titled and apart) or (len(labels) == rows and lines[at + 1].cells[0] in labels):
                    return end + 1
                continue
            same_corner = header is not None and line.cells[0] == header.cells[0]
            if (apart or same_corner) and _words_above_numbers(line, last, is_word):
                return end + 1
            cornered = not line.cells[0] and "" not in labels and is_word(lines[at + 1].cells[0])
            if apart and (cornered or (titled and len(line.cells) != len(last.cells))):
                return end + 1
        if end is not None or any(map(looks_numeric, line.cells)):
            end, rows = at, rows + 1
            labels.add(line.cells[0])
    return None


def _words_above_numbers(line: Line, data: Line, is_word: Callable[[str], bool]) -> bool:
    """Headings differ from one another, which marks for a missing value do not."""
    pairs = zip(line.cells, data.cells, strict=False)
    cells = [cell for cell, value in pairs if cell and looks_numeric(value)]
    return len(set(cells)) == len(cells) > 1 and all(map(is_word, cells))
