"""The way from `grid` to the one reader of workbooks."""

from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.workbook import is_workbook, workbook_lines

kind_of = is_workbook


def calamine_rows(content: bytes, _: bool, wanted: str | None, notes: list[str]) -> list[Line]:
    return workbook_lines(content, wanted, notes)
