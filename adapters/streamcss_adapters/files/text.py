"""From a file's bytes to text: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import unicodedata
import zlib
from pathlib import Path

from streamcss_adapters.errors import FormatError

MAX_BYTES = 200 * 2**20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def suffix_of(path: Path) -> str:
    """In small letters, and without a last .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    too_large = FormatError(
        f"it holds more than {limit // 2**20} MB, the limit for this format; "
        "split it, or save the matrix as .npy, which is mapped and has no limit"
    )
    if path.stat().st_size > limit:
        raise too_large
    content = io.BytesIO()
    with path.open("rb") as file:  # in pieces, because read(limit) reserves the whole limit
        while piece := file.read(2**20):
            if content.tell() + len(piece) > limit:  # a pipe states no size
                raise too_large
            content.write(piece)
    content.seek(0)
    if not content.getvalue().startswith(b"\x1f\x8b"):
        return content.getvalue()
    try:
        with gzip.GzipFile(fileobj=content) as unpacked:
            size = 0
            while piece := unpacked.read(2**20):  # measure first: a refusal then costs no memory
                if (size := size + len(piece)) > limit:
                    raise too_large
            unpacked.seek(0)
            return unpacked.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FormatError(f"its gzip data is damaged: {error}") from error


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise FormatError(f"--encoding {encoding} is not an encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", errors="replace")
        mostly_utf8 = not content.decode("utf-8", errors="ignore").isascii()
        if "\0" not in text and (encoding or mostly_utf8 or "\ufffd" in text):
            raise FormatError(
                f"line {line} is not {encoding or 'UTF-8'} text; correct it, or use --encoding"
            ) from None
        notes.append(
            f"line {line} is not UTF-8, so the file was read as Windows-1252; "
            "if labels look wrong, use --encoding"
        )
    if "\0" in text:
        raise FormatError("it is neither text nor a format that streamcss reads")
    # Old Windows programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def tidy(cell: str) -> str:
    """Trimmed, and spelt one way where two spellings look the same."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "").strip()


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every second byte.
    even, odd = content[0:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 10:
            return encoding
    return None
