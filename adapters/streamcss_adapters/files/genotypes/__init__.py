"""Genotype files, known by their suffix or their first lines: HapMap, VCF and PLINK."""

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import text
from streamcss_adapters.files.genotypes import calls, parsers
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix, number_duplicates

_HEAD_LINES = 200
CODING = "genotypes were coded -1, 0, 1, with -1 for the allele that is first in the alphabet"
# Formats that are not read, and the command that converts each.
_CONVERSIONS = {
    ".ped": "plink --file {stem} --make-bed --out {stem}",
    ".tped": "plink --tfile {stem} --make-bed --out {stem}",
    ".bcf": "bcftools view {name} -Oz -o {stem}.vcf.gz",
    ".bgen": "plink2 --bgen {name} ref-first --make-bed --out {stem}",
    **dict.fromkeys((".pgen", ".pvar", ".psam"), "plink2 --pfile {stem} --make-bed --out {stem}"),
}
_VCF, _BINARY = "a VCF file", "PLINK data"
# The formats that are text: how the header starts, and the parser.
_FORMATS: dict[str, tuple[str, Callable[[str, parsers.Lines], Matrix]]] = {
    _VCF: (r'(?i)"?#CHROM\W+POS\W+ID\W+REF\W+ALT\b', parsers.parse_vcf),
    "HapMap text": (
        r"(?i) *+([^\s,;]*+[\s,;]++){1,2}\"?(snp)?alleles?\W+chr(om|omosome)?\W+pos(ition)?"
        r"\"?([\s,;]|$)"
        # With these two it is HapMap's all the same, and its parser says what is wrong.
        r"|(?-i:(?=.*\brs#).*\bstrand\"?([\s,;]|$))",
        parsers.parse_hapmap,
    ),
    "a PLINK .raw file": (r"(?i)\W*FID\W+IID\W+PAT\W+MAT\W+SEX\W+PHENOTYPE\b", parsers.parse_raw),
    "a PLINK .traw file": (
        r"(?i)\W*CHR\W+SNP\W+(X\.)?C\W?M\W+POS\W+COUNTED\W+ALT\b",
        parsers.parse_traw,
    ),
}


def read_genotype_file(path: Path, grid: Grid) -> Matrix:
    """People × SNPs, with labels."""
    kind, options = _kind(path), grid.options
    if kind in _CONVERSIONS:
        stem = Path(path.name.removesuffix(".gz")).stem
        command = _CONVERSIONS[kind].format(stem=stem, name=path.name)
        raise FormatError(f"genotypes in a {kind} file are not read; convert them: {command}")
    options.refuse_all_but(kind, "encoding", "drop", "transpose", "number_duplicates")
    if kind == _BINARY:
        matrix = parsers.read_bed(path, grid)
    else:
        (start, parse), lines = _FORMATS[kind], parsers.read_lines(path, grid)
        if not (header := next((line for _, line in lines if re.match(start, line[:200])), "")):
            raise FormatError(f"it looks like {kind}, but has no line that names the columns")
        matrix = parse(header, lines)
    number_duplicates(matrix.row_labels, "person", grid, asks=True)
    # A space would end a name in plink's lists.
    number_duplicates(matrix.col_labels, "SNP", grid, asks=False, form="{}#{}")
    matrix.notes.insert(0, CODING)
    if not options.is_settled:
        calls.mask_split_sites(matrix)
    if dropped := set(options.drop):
        ids, snps = matrix.col_labels or [], matrix.snps or []
        if unknown := dropped.difference(ids):
            raise FormatError(f"--drop {min(unknown)}: no SNP has that id")
        kept = [j for j, name in enumerate(ids) if name not in dropped]
        matrix.data = matrix.data[:, kept]
        matrix.col_labels, matrix.snps = [ids[j] for j in kept], [snps[j] for j in kept]
    return matrix


def holds_genotypes(path: Path) -> bool:
    """Whether it is a genotype file, even of a format that is not read."""
    return bool(_kind(path))


def _kind(path: Path) -> str:
    """The name of its format, or the suffix of one that is not read. Empty for any other file."""
    suffix, start, head = text.suffix_of(path), text.read_start(path), ""
    if suffix in _CONVERSIONS:
        return suffix
    if suffix in parsers.PLINK_SUFFIXES:
        return _BINARY
    with suppress(FormatError):  # what is wrong with the file is for its reader to say
        # The headers are ASCII in any code page, and the cut may have split a character.
        head = (
            text.decode(start, None, []) if b"\0" in start else start.decode("utf-8-sig", "replace")
        )
    if suffix == ".vcf" or re.search("(?m)^##fileformat=VCF", head):  # the header may be far below
        return _VCF
    lines = islice(parsers.split_lines(head), _HEAD_LINES)
    kinds = (kind for _, x in lines for kind in _FORMATS if re.match(_FORMATS[kind][0], x[:200]))
    return next(kinds, "")
