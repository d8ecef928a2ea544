"""Which cells of an .xls file are formulas, found among its BIFF records."""

import re
import struct

from streamcss_adapters.files.workbooks.survey import Survey

_WORKBOOK_START = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00")
_BEGIN, _END, _FORMULA = 0x809, 0x0A, 0x06


def surveys(content: bytes) -> list[Survey]:
    """One for each sheet, in order.

    The records are taken to lie in one piece, as programs write them. Where they do not, the
    formulas after the break go unnoticed, which changes no value.
    """
    found: list[Survey] = []
    start = _WORKBOOK_START.search(content)
    at, depth = start.start() if start else len(content), 0
    while at + 8 <= len(content):
        kind, length, row, column = struct.unpack_from("<4H", content, at)
        if not depth:  # a chart's records are nested in those of its sheet
            if kind != _BEGIN:
                break
            found.append(Survey())
        if kind == _FORMULA:
            found[-1].formulas[row + 1].append(column + 1)
        depth += (kind == _BEGIN) - (kind == _END)
        at += 4 + length
    return found[1:]  # the first part describes the workbook
