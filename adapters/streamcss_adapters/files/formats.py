"""Formats that say what they are.

Those of gene expression, Octave's text and Parquet say where their table is. Others that are known
are refused, with the way to a format that streamcss reads.
"""

import re
from dataclasses import replace
from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_labels
from streamcss_adapters.files.lines import Grid, Line, column_of
from streamcss_adapters.files.numbers import cell_text, looks_numeric
from streamcss_adapters.files.text import MAX_CELLS, read_as

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_FEATURE_COUNTS = "geneid chr start end strand length"
_MAX_UNPACKED = 2**30


def apply_format(grid: Grid) -> None:
    """If the lines are of a known format, only its table is left, and its header is settled."""
    lines, options, firsts = grid.lines, grid.options, column_of(grid.lines, 0)
    first, last = lines[0], lines[-1]
    comments = "\n".join(" ".join(line) for line in lines if line[0].startswith("#"))
    counts = [x for x in lines[:5] if " ".join(x[:6]).lower() == _FEATURE_COUNTS]
    header: Line | None = first
    if grid.format:
        body = lines[1:]
    elif lines[2:] and (
        gct := re.fullmatch(
            r"#1\.([23]) +(\d{1,12}) +(\d{1,12})(?: +(\d{1,12}) +(\d{1,12}))? *",
            " ".join(first + lines[1]),
        )
    ):
        # Line 2 counts rows and samples, and in 1.3 also the annotations of each.
        version, n_rows, n_samples, of_rows, of_samples = map(int, gct.groups(0))
        grid.format, grid.n_leading = f"GCT 1.{version}", 1 + (of_rows or version == 2)
        header, body = lines[2], lines[3 + of_samples :]
        _check_shape((n_rows, n_samples), (len(body), header.end - grid.n_leading), "samples")
    elif _BEGIN in firsts:
        grid.format, grid.n_leading = "a GEO series matrix", 1
        header, *body = _geo_table(grid, firsts)
    elif counts:
        header, body = counts[0], lines[lines.index(counts[0]) + 1 :]
        grid.format, grid.n_leading = "featureCounts output", _before_counts(first, header, body)
    elif (
        last[0] == "__alignment_not_unique"
        and len(first) == len(last)
        # It has no header. Counts that were given one are an ordinary table.
        and first[0]
        and looks_numeric(first[-1])
        and not (options.header or heads_labels(first[0]))
    ):
        grid.format, grid.n_leading = "HTSeq counts", len(last) - sum(map(looks_numeric, last))
        header, body = None, lines
    elif variables := re.findall(r"(?m)^# name: .*\n# type: ", comments):
        grid.format, header, body = "Octave's text", None, _octave_table(lines, comments, variables)
    else:
        return
    number = header.number if header else 0
    if options.header not in (None, number):
        raise FormatError(f"it is {grid.format}, which settles its header; omit --header")
    grid.notes.append(f"read as {grid.format}")
    grid.options, grid.is_wide = replace(options, header=number), grid.format != "Parquet"
    grid.lines = [header, *body] if header else body


def _check_shape(declared: tuple[int, ...], found: tuple[int, int], noun: str) -> None:
    if declared != found:
        raise FormatError(
            f"it declares {declared[0]:,} rows and {declared[1]:,} {noun}, but has {found[0]:,} "
            f"and {found[1]:,}; it was cut short or edited"
        )


def _geo_table(grid: Grid, firsts: list[str]) -> list[Line]:
    if _END not in firsts and not grid.options.last_line:
        raise FormatError(f"this GEO series matrix has no line {_END}, so it was cut short")
    table = grid.lines[firsts.index(_BEGIN) + 1 : [*firsts, _END].index(_END)]
    if len(table) < 2:
        raise FormatError(
            "this GEO series matrix describes its samples but holds no values; "
            "look for them among the supplementary files of the series"
        )
    return table


def _before_counts(command: list[str], header: Line, body: list[Line]) -> int:
    """The option --extraAttributes of featureCounts puts further columns after Length."""
    asked = re.search(r'--extraAttributes[" ]+([^" ]+)', ",".join(command))
    extra, at = asked[1].split(",") if asked else [], 6
    while at < header.end and (
        header[at] in extra or not any(looks_numeric(line.cell(at)) for line in body)
    ):
        at += 1
    return at


def _octave_table(lines: list[Line], comments: str, variables: list[str]) -> list[Line]:
    """It stands under comments, which must not pass for its header."""
    size = re.search(
        r"# type: (?:global )?(?:float )?matrix\n# rows: (\d+)\n# columns: (\d+)", comments
    )
    body = [line for line in lines if not line[0].startswith("#")]
    if variables[1:] or not (size and body):
        raise FormatError(
            "it is Octave's text format, and holds something other than one plain matrix; "
            "save it again with save('-v7', 'm.mat', 'X')"
        )
    _check_shape(tuple(map(int, size.groups())), (len(body), len(body[0])), "columns")
    return body


def read_parquet(content: bytes, grid: Grid) -> None:
    """Its column names are line 1."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    with read_as("Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        about = file.metadata
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        if about.num_rows * about.num_columns > MAX_CELLS or size > _MAX_UNPACKED:
            raise FormatError(
                f"it is over the limit of {MAX_CELLS:,} cells or 1 GB for Parquet; "
                "save the matrix as .npy"
            )
        table = file.read(use_threads=False)
        stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
        index, others = _range_index(stored, table), list[list[str]]()
        for field, column in zip(table.schema, table.columns, strict=True):
            name, kind = field.name, f"{field.type}{field.metadata}"
            if re.search(r"^duration|pandas\.period", kind) and name not in (
                *grid.options.keep,
                *grid.options.drop,
            ):
                grid.ask(
                    f"the column {name!r} holds durations or periods; say --drop {name!r}, or "
                    f"--keep {name!r} to read the whole numbers that Parquet stores"
                )
            if arrow.types.is_temporal(field.type):  # Python's own types have no nanoseconds
                column = column.cast(arrow.string())
            is_nested = arrow.types.is_nested(field.type)
            values = ["(nested)"] * len(column) if is_nested else column.to_pylist()
            heading = re.sub("^__index_level_.*", "", name)
            (index if name in stored else others).append([*map(cell_text, [heading, *values])])
    rows = zip(*index, *others, strict=True)
    grid.lines = [Line(number, row) for number, row in enumerate(rows, start=1)]
    grid.format, grid.n_leading = "Parquet", len(index)


def _range_index(stored: list[Any], table: Any) -> list[list[str]]:
    """The column of a range, of which pandas stores only the ends; unless it numbers the rows."""
    match stored:
        case [{"kind": "range", "name": name, "start": start, "stop": stop, "step": step}]:
            labels, has_names = range(start, stop, step), "string" in str(table.schema.types[:1])
            if name is None:
                is_plain = has_names or (start, step) == (0, 1)
            else:
                is_plain = has_names and start in (0, 1) and step == 1
            if not is_plain and len(labels) == table.num_rows:  # or rows have been taken out
                return [[*map(cell_text, [name, *labels])]]
    return []


def _pandas(reader: str, options: str = "", saving: str = "") -> str:
    return f"convert it in Python with pandas.{reader}(FILE{options}).to_csv('m.csv'{saving})"


_CSV = "export the table as CSV"
_NUMPY = "and save the matrix with numpy.save"
# From a file's suffix or its start, to the name of its format and the way out.
BINARY = {
    rb"\.h5ad$": "AnnData; convert it with anndata.read_h5ad(FILE).to_df().to_csv('m.csv')",
    rb"\.loom$": "Loom; convert it with scanpy.read_loom(FILE).to_df().to_csv('m.csv')",
    rb"\.gctx$": "GCTX; convert it to GCT with gctx2gct, which comes with cmapPy",
    rb"\.nc$|CDF[\1\2\5]": f"NetCDF; open it with xarray, {_NUMPY}",
    rb"\.h(df)?5$|\x89HDF": f"HDF5; open it with h5py, {_NUMPY}",
    rb"\.zarr$": f"Zarr; open it with zarr, {_NUMPY}",
    rb"\.rds$|X\n\0\0": "R data; convert it in R with write.csv(readRDS(FILE), 'm.csv')",
    rb"\.rda(ta)?$|RDX\d\n": "R data; load it in R, and save the matrix with write.csv",
    rb"\.(feather|arrow)$|ARROW1|FEA1": f"Feather; {_pandas('read_feather')}",
    rb"\.dta$|<stata_dta>": f"Stata; {_pandas('read_stata')}",
    rb"\.sav$|\$FL[23]": f"SPSS; {_pandas('read_spss')}",
    rb"\.(sas7bdat|xpt)$|HEADER RECORD\*": f"SAS; {_pandas('read_sas')}",
    rb"\.(pkl|pickle)$|\x80[\2-\5]": f"a Python pickle; loading one can run code, so {_CSV}",
    rb"\.sqlite$|SQLite format 3": f"an SQLite database; {_CSV}",
    rb"\.xlsb$": "a binary Excel workbook; save it as .xlsx",
    rb"\.numbers$": f"a Numbers document; {_CSV}",
    rb"MATLAB \d": "MATLAB data under another suffix; give it the suffix .mat",
    rb"\x93NUMPY": "NumPy data under another suffix; give it the suffix .npy",
    rb"\.(zip|tar|tgz|7z)$|7z\xbc\xaf": "an archive; unpack it first",
    rb"\.(bz2|xz|zst)$|BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd": "compressed data; unpack it first",
}
TEXT = {
    # A whole record on the first line, and then another; or one flat record.
    rb'\{ *"[^\n]*\}[ \r]*\n\s*\{|\{ *"[^\n{\[]*\}\s*\Z': "JSON Lines; "
    + _pandas("read_json", ", lines=True", ", index=False"),
    rb"\[ *-?\d[^\n]*\][ \r]*\n\s*\[": "JSON Lines; "
    + _pandas("read_json", ", lines=True", ", index=False, header=False"),
    rb'\{\s*"columns"\s*:\s*\[': "JSON; " + _pandas("read_json", ", orient='split'"),
    rb'\{\s*"schema"\s*:': "JSON; " + _pandas("read_json", ", orient='table'"),
    rb'\{\s*"|\[\s*[\[{]': f"JSON; {_pandas('read_json')}",
    rb"(?i)<(\?xml|!doctype|html|table)": f"HTML or XML; open it in a spreadsheet, and {_CSV}",
    rb"%PDF-": "PDF; use the file that its table was made from",
    rb"\^(DATABASE|DATASET|SERIES) =": "GEO SOFT; download the series matrix file instead",
}


def refuse_foreign(formats: dict[bytes, str], *clues: bytes) -> None:
    """The first clue that shows one of these formats decides."""
    for clue in clues:
        for pattern, words in formats.items():
            if re.match(pattern, clue):
                raise FormatError(f"streamcss does not read {words}")
