"""Formats that say what they are.

Those of gene expression, Octave's text and Parquet say where their table is. Others that are known
are refused, with the way to a format that streamcss reads.
"""

import re
from pathlib import Path
from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_labels
from streamcss_adapters.files.lines import Declared, Grid, Line
from streamcss_adapters.files.numbers import cell_text, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import MAX_CELLS, suffix_of

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_FEATURE_COUNTS = ["geneid", "chr", "start", "end", "strand", "length"]
_OPENING = re.compile(r'\s*"?(#1\.[23]\s|!Series_|# Program:featureCounts|Geneid\tChr\t)')


def has_tabs_by_definition(text: str) -> bool:
    """Their annotations are full of commas and semicolons, which could pass for the delimiter."""
    return bool(_OPENING.match(text)) and "\t" in text


def declared_table(lines: list[Line], options: ReadOptions) -> Declared | None:
    of_genes = _gct(lines) or _geo(lines, options) or _feature_counts(lines)
    return of_genes or _htseq(lines, options) or _octave(lines)


def _gct(lines: list[Line]) -> Declared | None:
    """Line 2 counts rows and samples, and in 1.3 also the annotations of each."""
    version = lines[0].cells[0]
    if version not in ("#1.2", "#1.3") or len(lines) < 3 or any(lines[0].cells[1:]):
        return None
    sizes = " ".join(lines[1].cells).split()
    if len(sizes) not in (2, 4) or not all(re.fullmatch(r"\d{1,12}", size) for size in sizes):
        return None
    n_rows, n_samples, of_rows, of_samples = [*map(int, sizes), int(version == "#1.2"), 0][:4]
    header, body = lines[2], lines[3 + of_samples :]
    found = len(body), max(header.end - 1 - of_rows, 0)
    if found != (n_rows, n_samples):
        raise FormatError(
            f"line {lines[1].number} of this GCT file declares {n_rows:,} rows and {n_samples:,} "
            f"samples, but it has {found[0]:,} and {found[1]:,}; it was cut short or edited"
        )
    return Declared(f"GCT {version[1:]}", header, body, True, range(1, 1 + of_rows))


def _geo(lines: list[Line], options: ReadOptions) -> Declared | None:
    firsts = [line.cells[0] for line in lines]
    if _BEGIN not in firsts:
        return None
    if _END not in firsts and not options.last_line:
        raise FormatError(f"this GEO series matrix has no line {_END}, so it was cut short")
    table = lines[firsts.index(_BEGIN) + 1 : firsts.index(_END) if _END in firsts else None]
    if len(table) < 2:
        raise FormatError(
            "this GEO series matrix describes its samples but holds no values; "
            "look for them among the supplementary files of the series"
        )
    return Declared("a GEO series matrix", table[0], table[1:])


def _feature_counts(lines: list[Line]) -> Declared | None:
    for at, header in enumerate(lines[:5]):
        if [cell.lower() for cell in header.cells[:6]] == _FEATURE_COUNTS:
            # Its option --extraAttributes puts further columns between Length and the counts.
            asked = re.search(r'--extraAttributes[" ]+([^" ]+)', ",".join(lines[0].cells))
            extra = asked[1].split(",") if asked else []
            body, stop = lines[at + 1 :], 6
            while stop < header.end and (
                header.cells[stop] in extra
                or not any(looks_numeric(line.cell(stop)) for line in body)
            ):
                stop += 1
            return Declared("featureCounts output", header, body, True, range(1, stop))
    return None


def _htseq(lines: list[Line], options: ReadOptions) -> Declared | None:
    """It has no header. Counts that were given one are an ordinary table."""
    first, last = lines[0].cells, lines[-1].cells
    if last[0] != "__alignment_not_unique" or options.header or len(first) != len(last):
        return None
    if not first[0] or heads_labels(first[0]) or not looks_numeric(first[-1]):
        return None
    attributes = [at for at, cell in enumerate(last) if at and not looks_numeric(cell)]
    return Declared("HTSeq counts", None, lines, True, attributes)


_MAX_UNPACKED = 2**30


def _octave(lines: list[Line]) -> Declared | None:
    """Octave's text is a plain table under comments, which must not pass for its header."""
    comments = "\n".join(" ".join(line.cells) for line in lines if line.cells[0].startswith("#"))
    if not (variables := re.findall(r"(?m)^# name: .*\n# type: ", comments)):
        return None
    size = re.search(
        r"# type: (?:global )?(?:float )?matrix\n# rows: (\d+)\n# columns: (\d+)", comments
    )
    if len(variables) > 1 or not size:
        raise FormatError(
            "it is Octave's text format, and holds something other than one plain matrix; "
            "save it again with save('-v7', 'm.mat', 'X')"
        )
    body = [line for line in lines if not line.cells[0].startswith("#")]
    if not body or (str(len(body)), str(len(body[0].cells))) != size.groups():
        raise FormatError(
            f"it declares {size[1]} rows and {size[2]} columns, which it does not have; "
            "it was cut short or edited"
        )
    return Declared("Octave's text", None, body, labelled=False)


def read_parquet(content: bytes, grid: Grid) -> None:
    """Its column names are line 1."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        _check_size(file.metadata)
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
    grid.declared = Declared("Parquet", header, body, bool(index), range(1, len(index)), wide=False)
    grid.lines = [header, *body] if names else []
    for field in table.schema:
        is_time = re.search(r"^duration|pandas\.period", f"{field.type}{field.metadata}")
        if is_time and (name := field.name) not in (*grid.options.keep, *grid.options.drop):
            grid.ask(
                f"the column {name!r} holds durations or periods; say --drop {name!r}, or "
                f"--keep {name!r} to read the whole numbers that Parquet stores"
            )


def _range_index(stored: list[Any], table: Any, arrow: Any) -> list[str]:
    """Its name and its labels, unless it merely numbers the rows."""
    match stored:
        case [
            {"kind": "range", "start": int(start), "stop": int(stop), "step": int(step)} as index
        ]:
            labels = range(start, stop, step or 1)[: table.num_rows + 1]
        case _:
            return []
    has_names = "string" in str(table.schema.types[:1])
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


def _pandas(reader: str, options: str = "") -> str:
    return f"convert it in Python with pandas.{reader}(FILE{options}).to_csv('m.csv')"


_CSV = "export the table as CSV"
# The name, the suffixes, how the file starts, and the way out.
_BINARY = [
    ("AnnData", ".h5ad", None, "convert it with anndata.read_h5ad(FILE).to_df().to_csv('m.csv')"),
    ("Loom", ".loom", None, "convert it with scanpy.read_loom(FILE).to_df().to_csv('m.csv')"),
    ("GCTX", ".gctx", None, "convert it to GCT with gctx2gct, which comes with cmapPy"),
    ("NetCDF", ".nc", rb"CDF[\1\2\5]", "open it with xarray, and save the matrix with numpy.save"),
    ("HDF5", ".h5 .hdf5", rb"\x89HDF", "open it with h5py, and save the matrix with numpy.save"),
    ("Zarr", ".zarr", None, "open it with zarr, and save the matrix with numpy.save"),
    ("R data", ".rds", rb"X\n\0\0", "convert it in R with write.csv(readRDS(FILE), 'm.csv')"),
    ("R data", ".rda .rdata", rb"RDX\d\n", "load it in R, and save the matrix with write.csv"),
    ("Feather", ".feather .arrow", rb"ARROW1|FEA1", _pandas("read_feather")),
    ("Stata", ".dta", rb"<stata_dta>", _pandas("read_stata")),
    ("SPSS", ".sav", rb"\$FL[23]", _pandas("read_spss")),
    ("SAS", ".sas7bdat .xpt", rb"HEADER RECORD\*", _pandas("read_sas")),
    ("a Python pickle", ".pkl .pickle", rb"\x80[\2-\5]", f"loading one can run code, so {_CSV}"),
    ("an SQLite database", ".sqlite", rb"SQLite format 3", _CSV),
    ("a binary Excel workbook", ".xlsb", None, "save it as .xlsx"),
    ("a Numbers document", ".numbers", None, _CSV),
    ("MATLAB data under another suffix", "", rb"MATLAB \d", "give it the suffix .mat"),
    ("NumPy data under another suffix", "", rb"\x93NUMPY", "give it the suffix .npy"),
    ("an archive", ".zip .tar .tgz .7z", rb"7z\xbc\xaf", "unpack it first"),
    ("compressed data", ".bz2 .xz .zst", rb"BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd", "unpack it first"),
]
_TEXT = [
    (
        "JSON Lines",  # a whole record on the first line, and then another; or one flat record
        rb'\{ *"[^\n]*\}[ \r]*\n\s*\{|\{ *"[^\n{\[]*\}\s*\Z',
        "convert it in Python with pandas.read_json(FILE, lines=True).to_csv('m.csv', index=False)",
    ),
    (
        "JSON Lines",  # of lists
        rb"\[ *-?\d[^\n]*\][ \r]*\n\s*\[",
        "convert it in Python with "
        "pandas.read_json(FILE, lines=True).to_csv('m.csv', index=False, header=False)",
    ),
    ("JSON", rb'\{\s*"columns"\s*:\s*\[', _pandas("read_json", ", orient='split'")),
    ("JSON", rb'\{\s*"schema"\s*:', _pandas("read_json", ", orient='table'")),
    ("JSON", rb'\{\s*"|\[\s*[\[{]', _pandas("read_json")),
    ("HTML or XML", rb"(?i)<(\?xml|!doctype|html|table)", "open it in a spreadsheet, and " + _CSV),
    ("PDF", rb"%PDF-", "use the file that its table was made from"),
    ("GEO SOFT", rb"\^(DATABASE|DATASET|SERIES) =", "download the series matrix file instead"),
]


def refuse_foreign_binary(path: Path, content: bytes) -> None:
    """For a file that could not be read. Until then a suffix says nothing: text may have any."""
    by_suffix = [entry for entry in _BINARY if suffix_of(path) in entry[1].split()]
    by_start = [entry for entry in _BINARY if entry[2] and re.match(entry[2], content)]
    for name, _, _, way in by_suffix + by_start:
        raise _refusal(name, way)


def refuse_foreign_text(content: bytes) -> None:
    start = content[: 2**22].removeprefix(b"\xef\xbb\xbf").lstrip()
    for name, pattern, way in _TEXT:
        if re.match(pattern, start):
            raise _refusal(name, way)


def _refusal(name: str, way: str) -> FormatError:
    return FormatError(f"it is {name}, which streamcss does not read; {way}")
