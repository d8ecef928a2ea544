"""From a file to lines of text cells. Matrices, worklists and plates all start here."""

import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import formats, text
from streamcss_adapters.files.lines import TOP, Grid
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.predicted import leave_out_estimates
from streamcss_adapters.files.workbooks import workbook_lines

_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Their annotations are full of commas and semicolons, which could pass for the delimiter.
_WITH_TABS = re.compile(r'\s*"?(#1\.[23]\s|!Series_|# Program:featureCounts|Geneid\tChr\t)')


@contextmanager
def opened(
    path: Path, options: ReadOptions, most_lines: float = inf, labels: Container[str] = ()
) -> Iterator[Grid]:
    """Cells are trimmed, and empty lines are left out. At its end, any open question stops it.

    `most_lines` does not count the header. If a whole line is among the `labels`, which are in
    small letters, spaces and commas split none.
    """
    grid, content, sheet = Grid(options), b"", None
    with text.reading(path), grid.asking():
        try:
            content = text.read_bytes(path)
            if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
                formats.read_parquet(content, grid)
            elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                grid.lines = workbook_lines(content, grid)
                sheet = lambda name: workbook_lines(content, Grid(ReadOptions(sheet=name)))  # noqa: E731
            elif (count := (content.count(b"\n") or content.count(b"\r")) - 1) > most_lines:
                raise FormatError(
                    f"it has {count:,} lines, and the limit is {most_lines:,}; split it"
                )
            else:
                _read_text(content, grid, labels)
        except (FormatError, IsADirectoryError):
            # Until now a suffix has said nothing, since text may have any.
            formats.refuse_foreign(formats.BINARY, text.suffix_of(path).encode(), content)
            raise
        if not grid.lines:
            raise FormatError("it is empty")
        leave_out_estimates(grid, sheet)
        formats.apply_format(grid)
        yield grid


def _read_text(content: bytes, grid: Grid, labels: Container[str]) -> None:
    options = grid.options
    if not options.header:  # which says that there is a table further down
        formats.refuse_foreign(formats.TEXT, content[: 2**22].lstrip(b"\xef\xbb\xbf \t\r\n"))
    whole = text.decode(content, options.encoding, grid.notes)
    delimiter = _NAMES.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', whole):  # Excel's convention
        delimiter, whole = delimiter or declared[1], whole[declared.end() :]
    delimiter = delimiter or _delimiter(whole, options, labels)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FormatError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    grid.lines, grid.delimiter = list(text.split(whole, delimiter)), delimiter


def _delimiter(whole: str, options: ReadOptions, labels: Container[str]) -> str:
    top = map(text.tidy, whole[: 2**16].splitlines()[:TOP])
    if (_WITH_TABS.match(whole) and "\t" in whole) or any(
        line.casefold() in labels and re.search("[ ,;|]", line) for line in top
    ):
        return "\t"
    if options.header or options.last_line:  # what stands above and below the table has no say
        start = (options.header or 1) - 1
        stop = min(options.last_line or len(whole), start + TOP, len(whole))
        whole = "\n".join(re.split(r"\r\n?|\n", whole, maxsplit=stop)[start:stop])
    return text.delimiter_of(whole)
