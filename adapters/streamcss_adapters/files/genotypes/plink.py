"""PLINK's binary files (.bed, .bim, .fam), and its tables of allele counts (.raw, .traw)."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from streamcss.extras import require
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import calls
from streamcss_adapters.files.genotypes.calls import Lines, records, splitter, trimmed
from streamcss_adapters.files.matrix import Matrix, Snp

PLINK_SUFFIXES = (".bed", ".bim", ".fam")
MAX_GENOTYPES = 500_000_000
_FIXED = 6
_RAW_NAME = re.compile(r"(.*)_([^_(]+)(?:\(/(.*)\))?")  # rs1_A, or with include-alt rs1_A(/G)


def is_raw_header(line: str) -> bool:
    return bool(re.match(r"(?i)\W*FID\W+IID\W+PAT\W+MAT\W+SEX\W+PHENOTYPE\b", line))


def is_traw_header(line: str) -> bool:
    return bool(re.match(r"(?i)\W*CHR\W+SNP\W+(X\.)?C\W?M\W+POS\W+COUNTED\W+ALT\b", line))


def parse_raw(header: str, lines: Lines) -> Matrix:
    names, rows = _table(header, lines, "SNPs")
    snps, columns = [], []
    for column, name in enumerate(names):
        if not (parts := _RAW_NAME.fullmatch(name)) or not parts[2].isascii():
            raise FormatError(f"the column {name!r} is not a SNP and its allele, such as rs12_A")
        if parts[2] != "HET":  # --recode AD adds one of these to every SNP
            if parts[1] == ".":
                raise FormatError(
                    "some SNPs have no id; write it again with plink --set-missing-var-ids @:#"
                )
            snps.append(Snp(parts[1], "", 0, parts[2], parts[3] or ""))
            columns.append(column)
    notes = ["a .raw file has no positions, so it counts as one chromosome, in order"]
    if not all(snp.other for snp in snps):
        notes.append(
            "it names one allele per SNP, or none where everybody is the same homozygote, so some "
            "cannot be matched with another file's; plink --recode A include-alt names both"
        )
    counts = np.array([row[columns] for _, _, row in rows], dtype=np.float32)
    return calls.from_counts(counts, snps, _people([cells for _, cells, _ in rows]), notes)


def parse_traw(header: str, lines: Lines) -> Matrix:
    people, rows = _table(header, lines, "people")
    snps = [
        Snp(name, chromosome, calls.position(place, number), counted, other)
        for number, (chromosome, name, _, place, counted, other), _ in rows
    ]
    counts = np.array([row for _, _, row in rows], dtype=np.float32).T
    return calls.from_counts(counts, snps, people, [])


def _table(
    header: str, lines: Lines, noun: str
) -> tuple[list[str], list[tuple[int, list[str], Floats]]]:
    """The names after the six fixed ones, and each line's number, fixed cells and counts."""
    split = splitter(header)
    names, rows = trimmed(split(header)), []
    if len(names) <= _FIXED:
        raise FormatError(f"its header names no {noun} after the first {_FIXED} columns")
    for number, fixed, row in records(lines, split, names, _FIXED, noun):
        table = {cell: _dosage(cell, number) for cell in dict.fromkeys(row)}
        rows.append((number, fixed, np.fromiter(map(table.__getitem__, row), np.float32)))
    return names[_FIXED:], rows


def _dosage(cell: str, line: int) -> float:
    if cell in ("NA", ""):
        return np.nan
    if re.fullmatch(r"\d*\.?\d+(e-\d+)?", cell) and float(cell) <= 2:  # plink 2 writes fractions
        return float(cell)
    raise FormatError(f"line {line}: {cell!r} is neither NA nor a count of alleles from 0 to 2")


def _people(rows: list[list[str]]) -> list[str]:
    """Their own ids, with the family's in front if those alone do not tell them apart."""
    own = [cells[1] for cells in rows]
    return own if len(set(own)) == len(own) else [f"{cells[0]}_{cells[1]}" for cells in rows]


def read_bed(path: Path, lines_of: Callable[[Path], Lines]) -> Matrix:
    bed_reader = require("bed_reader", "plink")
    bed, bim, fam = paths = [path.with_suffix(suffix) for suffix in PLINK_SUFFIXES]
    for each in paths:
        if not each.is_file():
            raise FormatError(f"{each.name} is missing")
    # bed-reader's own parser of these two is stricter than plink's.
    people = _people([cells for _, cells in _fields(fam, lines_of(fam), 2)])
    snps = [_bim_snp(cells, number) for number, cells in _fields(bim, lines_of(bim), 5)]
    if len(people) * len(snps) > MAX_GENOTYPES:
        raise FormatError(f"it has over {MAX_GENOTYPES:,} genotypes; split it by chromosome")
    kept = [j for j, snp in enumerate(snps) if snp.position >= 0]
    if not kept or not people:
        raise FormatError("it has no genotypes")
    try:
        with bed_reader.open_bed(bed, iid_count=len(people), sid_count=len(snps)) as file:
            counts = file.read(np.s_[:, kept], dtype="float32")
    except (ValueError, IndexError) as error:
        raise FormatError(f"it cannot be read as PLINK data: {error}") from error
    reason = "SNPs have a negative position, and were left out, as plink leaves them out"
    notes = calls.counted_notes([(len(snps) - len(kept), reason)])
    return calls.from_counts(counts, [snps[j] for j in kept], people, notes)


def _fields(path: Path, lines: Lines, least: int) -> list[tuple[int, list[str]]]:
    found = [(number, line.split()) for number, line in lines if line.lstrip()[0] != "#"]
    for number, cells in found:
        if len(cells) < least:
            raise FormatError(f"line {number} of {path.name} has too few fields")
    return found


def _bim_snp(cells: list[str], line: int) -> Snp:
    place, counted, other = cells[3:6] if len(cells) > 5 else cells[2:]  # centimorgans are optional
    return Snp(cells[1], cells[0], calls.position(place, line), counted, other)
