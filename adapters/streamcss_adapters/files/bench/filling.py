"""Fills the empty cells of a sheet from a table that has the answers."""

from pathlib import Path

from streamcss.data.description import Axis
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.spreadsheet import number_text, places_by_name
from streamcss_adapters.files.tables.long import HEADER, headings


def filled_sheet(path: Path, table: Matrix) -> tuple[list[list[str]], int]:
    """The lines of a worklist or a panel's sheet, and how many cells were filled in."""
    n_rows, n_cols = table.data.shape
    axes = Axis("row", n_rows, table.row_labels), Axis("column", n_cols, table.col_labels)
    places = {axis.noun: places_by_name(axis) for axis in axes}
    data = table.data.tocsr() if hasattr(table.data, "tocsr") else table.data

    def place(noun: str, name: str, line: int) -> int:
        if (found := places[noun].get(name)) is None:
            raise FormatError(f"line {line}: the table has no {noun} {name!r:.80}")
        return found

    with reading(path):
        grid = read_grid(path, ReadOptions())
        header, names = grid.lines[0].cells, headings(grid.lines[0].cells)
        is_worklist = {*HEADER} <= {*names}
        if grid.delimiter is None or not (is_worklist or names[0] == "row"):
            raise FormatError("it is no sheet as ask or export --what panel writes it")
        lines, count = [header], 0
        for number, given, _ in grid.lines[1:]:
            lines.append(cells := given + [""] * (len(header) - len(given)))
            if is_worklist:
                wanted = {names.index("value"): cells[names.index("column")]}
            else:
                wanted = {at: name for at, name in enumerate(header) if name}
            for at, name in wanted.items():
                if not cells[at]:
                    row = place("row", cells[names.index("row")], number)
                    cell = row, place("column", name, number)
                    cells[at] = number_text(float(data[cell]), table.signs.get(cell, ""))
                    count += 1
    return lines, count
