"""A Parquet file as lines: its column names are line 1."""

from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.delimited import MAX_CELLS, check_line_count
from streamcss_adapters.files.lines import Declared, Grid, Line
from streamcss_adapters.files.numbers import cell_text

_MAX_UNPACKED = 2**30


def parquet_grid(content: bytes, most_lines: float) -> Grid:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        _check_size(file.metadata)
        check_line_count(file.metadata.num_rows, most_lines)
        table = file.read(use_threads=False)
        names = table.column_names
        # pandas stores its index last, and of a range of numbers only the ends.
        stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
        index = [names.index(name) for name in stored if name in names]
        order = index + [at for at in range(len(names)) if at not in index]
        columns = [_cells(table.column(at), arrow) for at in order]
    except FormatError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise FormatError(f"it cannot be read as Parquet: {error}") from error
    headings = ["" if names[at].startswith("__index_level_") else names[at] for at in order]
    if labels := _range_index(stored, table, arrow):
        headings, columns, index = [labels[0], *headings], [labels[1:], *columns], [0]
    header = Line(1, list(map(cell_text, headings)))
    body = [Line(number, list(row)) for number, row in enumerate(zip(*columns, strict=True), 2)]
    declared = Declared("Parquet", header, body, bool(index), range(1, len(index)), wide=False)
    notes = [
        f"the column {field.name!r} holds durations or periods, which were read as the whole "
        "numbers that Parquet stores; to leave it out, use --drop, or save it as text"
        for field in table.schema
        if arrow.types.is_duration(field.type) or "pandas.period" in f"{field.type}{field.metadata}"
    ]
    return Grid([header, *body] if names else [], notes=notes, declared=declared)


def _range_index(stored: list[Any], table: Any, arrow: Any) -> list[str]:
    """Its name and its labels, unless it merely numbers the rows."""
    match stored:
        case [
            {"kind": "range", "start": int(start), "stop": int(stop), "step": int(step)} as index
        ]:
            labels = range(start, stop, step or 1)[: table.num_rows + 1]
        case _:
            return []
    first = table.schema.types[0] if table.num_columns else arrow.null()
    first = first.value_type if arrow.types.is_dictionary(first) else first
    has_names = arrow.types.is_string(first) or arrow.types.is_large_string(first)
    if index.get("name") is None:
        is_plain = has_names or (start, step) == (0, 1)
    else:
        is_plain = has_names and start in (0, 1) and step == 1
    if is_plain or len(labels) != table.num_rows:  # another program may have taken rows out
        return []
    return [cell_text(index.get("name")), *map(cell_text, labels)]


def _check_size(metadata: Any) -> None:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    if (
        metadata.num_rows * metadata.num_columns > MAX_CELLS
        or sum(group.total_byte_size for group in groups) > _MAX_UNPACKED
    ):
        raise FormatError(
            f"it is over the limit of {MAX_CELLS:,} cells or 1 GB for Parquet; "
            "save the matrix as .npy"
        )


def _cells(column: Any, arrow: Any) -> list[str]:
    if arrow.types.is_nested(column.type):
        return ["(nested)"] * len(column)
    if arrow.types.is_temporal(column.type):  # Python's own types have no nanoseconds
        column = column.cast(arrow.string())
    return list(map(cell_text, column.to_pylist()))
