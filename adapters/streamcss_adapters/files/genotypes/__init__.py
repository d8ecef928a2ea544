"""Genotype files, known by their suffix or their first lines: HapMap, VCF and PLINK."""

import gzip
import re
import zlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import hapmap, plink, vcf
from streamcss_adapters.files.genotypes.calls import Lines, mask_split_sites
from streamcss_adapters.files.genotypes.plink import PLINK_SUFFIXES
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix, number_duplicates
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import decode, read_bytes, suffix_of

_HEAD_BYTES, _HEAD_LINES = 2**16, 200
_MAX_TEXT = 2**30
_OPTIONS = ("encoding", "drop", "transpose", "number_duplicates")
CODING = "genotypes were coded -1, 0, 1, with -1 for the allele that is first in the alphabet"
# Formats that are not read, and the command that converts each.
_CONVERSIONS = {
    ".ped": "plink --file {stem} --make-bed --out {stem}",
    ".tped": "plink --tfile {stem} --make-bed --out {stem}",
    ".bcf": "bcftools view {name} -Oz -o {stem}.vcf.gz",
    ".bgen": "plink2 --bgen {name} ref-first --make-bed --out {stem}",
    **dict.fromkeys((".pgen", ".pvar", ".psam"), "plink2 --pfile {stem} --make-bed --out {stem}"),
}


class _TextFormat(NamedTuple):
    name: str
    is_header: Callable[[str], bool]
    parse: Callable[[str, Lines], Matrix]


_VCF = _TextFormat("a VCF file", vcf.is_header, vcf.parse_vcf)
_TEXT_FORMATS = (
    _VCF,
    _TextFormat("HapMap text", hapmap.is_header, hapmap.parse_hapmap),
    _TextFormat("a PLINK .raw file", plink.is_raw_header, plink.parse_raw),
    _TextFormat("a PLINK .traw file", plink.is_traw_header, plink.parse_traw),
)


def read_if_genotypes(path: Path, options: ReadOptions) -> Matrix | None:
    """People × SNPs with labels, or None if the file is of another kind.

    Its errors leave it to the caller to name the file.
    """
    suffix, notes = suffix_of(path), list[str]()

    def lines_of(file: Path) -> Lines:
        return _lines(decode(read_bytes(file, _MAX_TEXT), options.encoding, notes))

    if suffix in _CONVERSIONS:
        stem = Path(path.name.removesuffix(".gz")).stem
        command = _CONVERSIONS[suffix].format(stem=stem, name=path.name)
        raise FormatError(f"genotypes in a {suffix} file are not read; convert them: {command}")
    if suffix in PLINK_SUFFIXES:
        options.refuse_all_but("PLINK data", *_OPTIONS)
        matrix = plink.read_bed(path, lines_of)
    elif form := _text_format(path):
        options.refuse_all_but(form.name, *_OPTIONS)
        lines = lines_of(path)
        if (header := next((line for _, line in lines if form.is_header(line)), None)) is None:
            raise FormatError(f"it looks like {form.name}, but has no line that names the columns")
        matrix = form.parse(header, lines)
    else:
        return None
    matrix.notes = [CODING, *matrix.notes, *notes]
    with (grid := Grid(options, notes=matrix.notes)).asking():
        number_duplicates(matrix.row_labels, "person", grid, asks=True)
    if not options.is_settled:
        mask_split_sites(matrix)
    if options.drop:
        _drop(matrix, set(options.drop))
    return matrix.transposed() if options.transpose else matrix


def holds_genotypes(path: Path) -> bool:
    """Whether `read_if_genotypes` would read the file or refuse it, rather than pass it on."""
    return suffix_of(path) in (*PLINK_SUFFIXES, *_CONVERSIONS) or bool(_text_format(path))


def _drop(matrix: Matrix, dropped: set[str]) -> None:
    ids, snps = matrix.col_labels or [], matrix.snps or []
    if unknown := sorted(dropped.difference(ids)):
        raise FormatError(f"--drop {unknown[0]}: no SNP has that id")
    kept = [j for j, name in enumerate(ids) if name not in dropped]
    matrix.data = matrix.data[:, kept]
    matrix.col_labels, matrix.snps = [ids[j] for j in kept], [snps[j] for j in kept]


def _text_format(path: Path) -> _TextFormat | None:
    if suffix_of(path) == ".vcf":
        return _VCF
    for _, line in islice(_lines(_head(path)), _HEAD_LINES):
        if line.startswith("##fileformat=VCF"):  # its header may be thousands of lines further on
            return _VCF
        for form in _TEXT_FORMATS:
            if form.is_header(line):
                return form
    return None


def _head(path: Path) -> str:
    """Empty if it is no text. What is wrong with the file is then for its reader to say."""
    try:
        if not path.is_file():  # a look into a pipe would use it up
            return ""
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                head = packed.read(_HEAD_BYTES)
        # The headers are ASCII in any code page, and the cut may have split a character.
        return decode(head, None, []) if b"\0" in head else head.decode("utf-8-sig", "replace")
    except (OSError, EOFError, zlib.error, FormatError):
        return ""


def _lines(text: str) -> Lines:
    """One at a time, because a list of them would double the memory."""
    for number, line in enumerate(re.finditer(r"([^\r\n]*)(?:\r*\n|\r|\Z)", text), start=1):
        if (content := line[1]) and not content.isspace():
            yield number, content
