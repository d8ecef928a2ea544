"""Known formats that streamcss does not read, each with the way to one that it does."""

import re
from pathlib import Path

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.text import suffix_of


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
