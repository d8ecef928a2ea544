"""Which cells of an .ods sheet are formulas, which calamine does not tell."""

import io
from itertools import product
from zipfile import ZipFile

from streamcss_adapters.files.xml_stream import elements


def formula_places(content: bytes, sheet: str) -> list[tuple[int, int]]:
    """Rows and columns, from 1, of those that give a number. Array formulas are left out."""
    blocks: list[tuple[range, range]] = []  # one element stands for a run of equal cells or rows
    in_row: list[range] = []
    row = column = 1
    with ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as file:
        if b"formula" not in archive.read("content.xml"):  # much faster than parsing it
            return []
        for (parent, _), (name, prefixed), _ in elements(file):
            attributes = {key.rpartition(":")[2]: value for key, value in prefixed.items()}
            if parent == "table-row":
                start, column = column, column + int(attributes.get("number-columns-repeated", 1))
                is_array = "number-matrix-rows-spanned" in attributes
                if "formula" in attributes and "value" in attributes and not is_array:
                    in_row.append(range(start, column))
            elif name == "table-row":
                start, row = row, row + int(attributes.get("number-rows-repeated", 1))
                blocks += [(range(start, row), columns) for columns in in_row]
                in_row, column = [], 1
            elif (parent, name) == ("spreadsheet", "table"):
                if attributes.get("name") == sheet:
                    return [place for block in blocks for place in product(*block)]
                blocks, row = [], 1
    return []
