"""From a sheet of an .xls or .ods workbook to rows of text cells."""

import io
import zipfile
from collections.abc import Iterator

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.formats.ods import formula_places
from streamcss_adapters.files.workbook import (
    MAX_CELLS,
    Rows,
    check_unpacked,
    open_workbook,
    refusing_damage,
    rows_of,
    sheet_name,
    text_rows,
)


def kind_of(content: bytes) -> str | None:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return ".xls"
    if content.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if "content.xml" in archive.namelist():
                    check_unpacked(archive)
                    return ".ods"
        except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError):
            pass  # the reader of .xlsx names the damage
    return None


def calamine_rows(
    content: bytes, kind: str, wanted: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str], bool]]:
    """As `workbook_rows` gives them."""

    def read(name: str) -> Rows:
        sheet = book.get_sheet_by_name(name)
        if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MAX_CELLS:
            raise FormatError(f"it is over the limit of {MAX_CELLS:,} cells; save it as CSV")
        return rows_of(sheet)

    with refusing_damage(kind):
        book = open_workbook(content)
        name = sheet_name(book.sheet_names, wanted, read, notes)
        rows = read(name)
        formulas = formula_places(content, name) if kind == ".ods" else []
    notes.append(f"in an {kind} file, errors and formulas without a result are read as missing")
    return text_rows(rows, formulas, notes)
