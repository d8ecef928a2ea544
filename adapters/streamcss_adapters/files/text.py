"""From a file's bytes to text, and from text to cells."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from streamcss import ArgumentError, StreamCSSError
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import TOP, Grid, Line

MAX_BYTES = 200 * 2**20
MAX_CELLS = 20_000_000
_START = 65_536  # bytes, by which a format is told
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# These formats have annotations full of commas and semicolons, which could pass for delimiters.
_WITH_TABS = r'\s*"?(#1\.[23]\s|!Series_|# Program:featureCounts|Geneid\tChr\t)'
_GZIP = b"\x1f\x8b"

# Given a free choice, a detector takes the µ of µM for a letter of some other alphabet.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_DECIMAL = re.compile(r"(?<![^\s;|])[-+<>]?\d[\d.]*,\d+(?:[eE][-+]?\d+)?(?![^\s;|])")
_QUOTED_NUMBER = re.compile(r'"[-+]?[\d.,]+"')
_NEITHER_BLANK_NOR_COMMENT = re.compile(
    r"[^#\r\n](?<![^\r\n].)"  # a line's first character; leading with it makes the search fast
    r"(?:(?<=\S)|[^\S\r\n]*+\S)[^\r\n]*+"
)
_LINES_SEEN, _LINE_LENGTH, _SAMPLE_LINES, _SAMPLE_LENGTH = 500, 2000, 30, 10_000


@contextmanager
def reading(place: Path | str) -> Iterator[None]:
    """Puts the name of the file, or of the line, in front of whatever goes wrong with it."""
    try:
        yield
    except (FormatError, ArgumentError, OSError) as error:
        raise FormatError(f"{place}: {getattr(error, 'strerror', None) or error}") from error


@contextmanager
def read_as(kind: str, advice: str = "") -> Iterator[None]:
    """For a library's reader, which may raise anything at a damaged file, and warn of anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (StreamCSSError, FileNotFoundError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:  # libraries reserve what a header declares, before they read
        raise FormatError(
            f"it declares more than fits in memory, so it may be damaged or cut short: {error}"
        ) from error
    except BaseException as error:  # a panic in Rust code is no Exception
        raise FormatError(f"it cannot be read as {kind}: {error!s:.200}{advice}") from error


def suffix_of(path: Path) -> str:
    """In small letters, and without a last .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The file's content, unpacked if it is gzipped."""

    def checked(size: int) -> int:
        if size > limit:
            raise FormatError(
                f"it holds more than {limit // 2**20} MB, the limit for this format; "
                "split it, or save the matrix as .npy, which is mapped and has no limit"
            )
        return size

    checked(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(-1 if path.is_file() else limit + 1)  # a pipe states no size
    checked(len(content))
    if not content.startswith(_GZIP):
        return content
    with read_as("gzip data", "; it is damaged"), gzip.open(io.BytesIO(content)) as unpacked:
        size = checked(unpacked.seek(limit + 1))  # measured first, a refusal costs no memory
        unpacked.seek(0)
        return unpacked.read(size)


def read_start(path: Path) -> bytes:
    """Enough to tell its format by, unpacked. Of a pipe nothing, since a look would use it up."""
    if path.is_file():
        # What is wrong with the file is for its reader to say.
        with suppress(FormatError), read_as("a file"), path.open("rb") as file:
            is_packed = file.peek().startswith(_GZIP)
            return (gzip.GzipFile(fileobj=file) if is_packed else file).read(_START)
    return b""


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    import chardet

    if not encoding:
        found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
        encoding = found["encoding"] or "utf-8"
        if "1252" in encoding and not content.isascii():
            notes.append("it was read as Windows-1252; if labels look wrong, use --encoding")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise FormatError(f"--encoding {encoding} is not an encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise FormatError(f"line {line} is not {encoding} text; use --encoding") from None
    if "\0" in text:
        raise FormatError("it is neither text nor a format that streamcss reads")
    # Joined files have a byte-order mark each, and old Windows programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def tidy(cell: str) -> str:
    """Trimmed, and spelt one way where two spellings look the same."""
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "").strip()


def read_text(content: bytes, grid: Grid, labels: Container[str]) -> None:
    """If a whole line is among the `labels`, in small letters, spaces and commas split none."""
    text = decode(content, grid.options.encoding, grid.notes)
    delimiter = _NAMES.get(grid.options.delimiter or "", grid.options.delimiter)
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text):  # Excel's convention
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    top = map(tidy, text[:_START].splitlines()[:TOP])
    if (re.match(_WITH_TABS, text) and "\t" in text) or any(
        line.casefold() in labels and re.search("[ ,;|]", line) for line in top
    ):
        delimiter = delimiter or "\t"
    grid.delimiter = delimiter or _delimiter_of(text, grid.options.header, grid.options.last_line)
    if not re.fullmatch(r'[^"\r\n]', grid.delimiter):
        raise FormatError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    grid.lines += split(text, grid.delimiter)


def _delimiter_of(text: str, header: int | None, last_line: int | None) -> str:
    """CleverCSV judges by the lines that are rich in numbers, since titles follow no dialect."""
    if header or last_line:  # what stands above and below the table has no say
        start = (header or 1) - 1
        stop = min(last_line or len(text), start + TOP, len(text))
        text = "\n".join(re.split(r"\r\n?|\n", text, maxsplit=stop)[start:stop])
    found = islice(_NEITHER_BLANK_NOR_COMMENT.finditer(text), _LINES_SEEN)
    lines = [re.sub(" +", " ", line[0][:_LINE_LENGTH].strip(" ")) for line in found]
    # Among several numbers with a comma each, it is their decimal mark.
    lines = [
        _DECIMAL.sub("0.5", x) if _DECIMAL.findall(x)[1:] or re.search("[;\t]", x) else x
        for x in lines
    ]
    counts = [len(re.findall(r"\d[\d.]*", line)) for line in lines]
    usual = sorted(counts)[-4:][:1]
    rich = [at for at, count in enumerate(counts) if 2 * count >= usual[0]][:_SAMPLE_LINES]
    sample = "\n".join(lines[at] for at in sorted({*rich, *(at - 1 for at in rich[:1] if at)}))
    marks = [mark for mark in "\t;|, " if mark in sample]
    # Importing it is slow, so it is asked only if there is a choice. Spaces may be within labels.
    if len(marks) < 2 and " " not in marks:
        return "".join(marks) or ","
    from clevercsv import Detector

    dialect = Detector().detect(sample[:_SAMPLE_LENGTH], delimiters=marks)
    return (dialect and dialect.delimiter) or ","


def check_cell_count(text: str, delimiter: str) -> None:
    """Comes before splitting, because a cell in a list takes many times its room in the text."""
    quoted, mark = r'(?:"[^"]*+"?)*+', re.escape(delimiter)
    cell = rf"(?:(?<![^\r\n])(?=[^\r\n])|{mark}) *+{quoted}[^{mark}\r\n]*+[\r\n]*+"
    if delimiter == " ":
        cell = rf"(?=\S){quoted}[^ \t\r\n]*+\s*+"
    may_be_over = sum(map(text.count, {delimiter, *"\t\r\n"})) >= MAX_CELLS
    if may_be_over and any(islice(re.finditer(cell, text), MAX_CELLS, None)):
        raise FormatError(
            f"it has more than {MAX_CELLS:,} cells, counting empty ones; save the matrix as .npy"
        )


def split(text: str, delimiter: str) -> Iterator[Line]:
    """The lines that are not empty, with the numbers that an editor shows."""
    check_cell_count(text, delimiter)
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
            if delimiter == " " and whole.startswith("# "):  # the sign of a comment is no cell
                cells[:2] = [" ".join(cells[:2])]
            tidied = map(str.strip if whole.isascii() else tidy, cells)
            line = Line(number, tidied, bool(_QUOTED_NUMBER.search(whole)), whole[0] == '"')
            if any(line):
                yield line
            number += whole.count("\n")
            taken.clear()
    except csv.Error as error:
        raise FormatError(f"line {number}: {error}") from None
