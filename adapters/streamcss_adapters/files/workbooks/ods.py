"""What calamine does not tell of an .ods file: its sheets' sizes, and which cells are formulas."""

import io
from zipfile import ZipFile

from streamcss_adapters.files.workbooks.survey import Extent, Survey
from streamcss_adapters.files.workbooks.xml_stream import elements


def surveys(content: bytes) -> list[Survey]:
    """One for each sheet, in order. An element may stand for a run of equal cells or rows."""
    found, survey, extent = [], Survey(), Extent()
    row = column = end = 0  # how many have gone by, and the row's last column with a value
    formulas: list[range] = []
    with ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as file:
        for (parent, _), (name, prefixed), _ in elements(file):
            attributes = {key.rpartition(":")[2]: value for key, value in prefixed.items()}
            if parent == "table-row":
                first = column + 1
                column += int(attributes.get("number-columns-repeated", 1))
                end = column if "value-type" in attributes or "value" in attributes else end
                is_array = "number-matrix-rows-spanned" in attributes
                if "formula" in attributes and "value" in attributes and not is_array:
                    formulas.append(range(first, column + 1))
            elif name == "table-row":
                first = row + 1
                row += int(attributes.get("number-rows-repeated", 1))
                if end:
                    extent.include(first, end)
                    extent.include(row, end)
                    extent.check()
                if columns := [at for run in formulas for at in run]:
                    survey.formulas.update(dict.fromkeys(range(first, row + 1), columns))
                column, end, formulas = 0, 0, []
            elif (parent, name) == ("spreadsheet", "table"):
                found.append(survey)
                survey, extent, row = Survey(), Extent(), 0
    return found
