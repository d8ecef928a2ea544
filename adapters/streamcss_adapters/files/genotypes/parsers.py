"""From the lines of a VCF, HapMap or PLINK file to the copies of an allele at each SNP."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from math import nan
from pathlib import Path

import numpy as np

from streamcss.extras import require
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes.calls import from_counts
from streamcss_adapters.files.headings import TOTAL
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix, Snp
from streamcss_adapters.files.text import decode, read_as, read_bytes, reading

PLINK_SUFFIXES = (".bed", ".bim", ".fam")
MAX_GENOTYPES = 500_000_000
_MAX_TEXT = 2**30

Lines = Iterator[tuple[int, str]]  # the lines that are not blank, with their numbers
Pairs = dict[str, tuple[str, ...]]  # each call's two alleles, or none

# TASSEL writes one IUPAC letter for each person. B, H and V stand for one of three bases.
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_NO_CALLS = ("", "NA", "N/A", "#N/A", "NAN", "B", "H", "V")
_ALLELE = re.compile(r"[ACGT]+|[DI+-]")
_UNKNOWN = frozenset("N0?.X")
_TOTAL = re.compile(rf"(?i)(grand )?({TOTAL}):?")
_WITHOUT_GT = "SNPs have no GT field, so their genotypes count as missing"


def read_lines(path: Path, grid: Grid) -> Lines:
    return split_lines(decode(read_bytes(path, _MAX_TEXT), grid.options.encoding, grid.notes))


def split_lines(whole: str) -> Lines:
    """One at a time, because a list of them would double the memory."""
    for number, line in enumerate(re.finditer(r"([^\r\n]*)(?:\r*\n|\r|\Z)", whole), start=1):
        if line[1].strip():
            yield number, line[1]


def _cells(line: str, header: str, width: int = 0) -> list[str]:
    """Without the empty ones at the end that go beyond `width`.

    The header's first separator is the file's, so a name may hold any of the others.
    """
    first = next((mark for mark in header.lstrip(" ") if mark in "\t,; "), " ")
    mark = first if first in line else " "
    if '"' in line:
        with read_as("lines of quoted fields"):
            cells = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
    else:
        cells = line.split(None if mark == " " else mark)
    while len(cells) > width and not cells[-1].strip():
        cells.pop()
    return list(map(str.strip, cells)) if " " in line else cells


def _records(
    lines: Iterable[tuple[int, str]], header: str, *, numbered: bool = False
) -> Iterator[tuple[str, list[str]]]:
    """Each line's name and cells. If `numbered`, R may have put in row names with no heading."""
    names = _cells(header, header)
    for number, line in lines:
        cells = _cells(line, header, len(names))
        if line.startswith("##") or not any(cells) or cells == names:  # files joined end to end
            continue
        if numbered and len(cells) > len(names) and cells[0].isdecimal():
            del cells[0]
        if len(cells) != len(names):
            raise FormatError(
                f"line {number} does not have one genotype under each heading: it has "
                f"{len(cells):,} cells, and the header has {len(names):,}"
            )
        if _TOTAL.fullmatch(cells[0]) and "" in cells[:6]:  # a record describes itself in full
            raise FormatError(f"line {number} ({cells[0]!r}) is a summary of others; delete it")
        yield f"line {number}", cells


def _site(chromosome: str, position: str, place: str) -> tuple[str, int]:
    """pandas may write either with .0 at its end, and R writes 100000 as 1e+05."""
    is_number = re.fullmatch(r"[-+]?\d+\.?\d*([eE]\+?\d+)?", position)
    if not is_number or float(position) % 1 or abs(float(position)) > 2**53:
        raise FormatError(f"{place}: the position {position!r} is not a whole number")
    return re.sub(r"^(\d+)\.0+$", r"\1", chromosome), int(float(position))


def _copies(row: list[str], pairs: Pairs) -> Counter[str]:
    return Counter(allele for call in row for allele in pairs[call])


def _count(snp: Snp, row: list[str], pairs: Pairs, snps: list[Snp], counts: list[Floats]) -> None:
    """Adds a SNP and its counts to those so far. It keeps the calls that have a third allele."""
    lost = {call for call in pairs if {*pairs[call]} - {snp.counted, snp.other}}
    table = {
        call: pair.count(snp.counted) if pair and call not in lost else nan
        for call, pair in pairs.items()
    }
    if lost:
        carriers = tuple((i, pairs[call]) for i, call in enumerate(row) if call in lost)
        snp = snp._replace(further_calls=carriers)
    snps.append(snp)
    counts.append(np.fromiter(map(table.get, row), np.float16))  # exact, in half the memory


def parse_vcf(header: str, lines: Lines) -> Matrix:
    """The field GT, taken as `plink --vcf` takes it."""
    if not (people := _cells(header, header)[9:]):
        raise FormatError("it is a VCF of sites only, with no people and so no genotypes")
    snps, counts, tally = list[Snp](), list[Floats](), Counter[str]()
    for place, cells in _records(lines, header):
        chromosome, position, name, ref, alt, _, verdict, _, keys, *row = cells
        if keys.startswith("GT:"):  # the specification puts GT first
            row = [cell.partition(":")[0] for cell in row]
        elif keys != "GT":
            row = ["."] * len(people)
            tally[_WITHOUT_GT] += 1
        alts = alt.split(",")
        with reading(place):
            pairs = {call: _vcf_alleles(call, ref, *alts) for call in sorted(set(row))}
        if alts[1:]:
            alts.sort(key=_copies(row, pairs).__getitem__, reverse=True)
        for call, alleles in pairs.items():
            if "." in alleles or alleles[2:]:  # the specification's own examples have the former
                words = "have an ALT that is not named, or over two copies, and count as missing"
                tally[f"genotypes {words}"] += row.count(call)
                pairs[call] = ()
        if verdict not in ("PASS", "."):
            tally["SNPs failed a FILTER, and were kept; bcftools view -f PASS,. removes them"] += 1
        snp = Snp(name, *_site(chromosome, position, place), alts[0], ref, True, tuple(alts[1:]))
        _count(snp, row, pairs, snps, counts)
    if tally[_WITHOUT_GT] == len(snps) > 0:
        raise FormatError("it is a VCF without GT, the field that holds the genotypes")
    return from_counts(counts, snps, people, tally)


@lru_cache(maxsize=4096)
def _vcf_alleles(call: str, *alleles: str) -> tuple[str, ...]:
    """None if any is missing. A haploid call counts twice."""
    # Since version 4.4, the first allele may have a separator in front.
    parts = re.split("[/|]", re.sub("^[/|]", "", call) or ".")
    if not all(part == "." or (part.isdecimal() and float(part) < len(alleles)) for part in parts):
        raise FormatError(f"{call!r} is not a genotype of its REF and ALT alleles, such as 0/1")
    if "." in parts:
        return ()
    return tuple(alleles[int(part)] for part in (parts if parts[1:] else parts * 2))


def parse_hapmap(header: str, lines: Lines) -> Matrix:
    """A line for each SNP, with one or two letters for each person."""
    ahead = list(islice(lines, 1))
    for _, line in ahead:
        is_spaced = " " in line and not re.search('[",;]', line)
        if is_spaced and len(line.split()) == len(header.split()) > 4:
            header = " ".join(header.split())  # tabs and spaces alike separate its fields
    names = _cells(header, header)
    plain = [re.sub("[^a-z]", "", name.lower()) for name in names[:13]]
    # The ids come first, or after R's row names.
    found = re.match(r"(\w* )?\w* (snp)?alleles? chr(om|omosome)? pos(ition)?\b", " ".join(plain))
    if not found:
        raise FormatError("a HapMap header must begin with rs#, alleles, chrom and pos")
    start = bool(found[1])
    # The last column that describes the SNP. Early dumps have no QC code.
    ends = [at + 1 for at, name in enumerate(plain) if name in ("panellsid", "panel", "qccode")]
    fixed = max(ends, default=start + (11 if "strand" in plain else 4))
    records = (each for each in chain(ahead, lines) if each[1][0] != "#")
    snps, counts, tally = list[Snp](), list[Floats](), Counter[str]()
    for place, cells in _records(records, header, numbered=True):
        name, declared, chromosome, position = cells[start : start + 4]
        row, named = cells[fixed:], declared.upper().split("/")
        if not (declared or any(row)):
            raise FormatError(f"{place} has neither alleles nor calls, so it is no SNP; delete it")
        with reading(place):
            pairs = _hapmap_pairs(frozenset(row), *named)
        # The two commonest alleles are used. If the calls have only one, the other is as declared.
        alleles = sorted({*chain(*pairs.values())})
        if alleles[2:]:
            copies = _copies(row, pairs)
            alleles.sort(key=lambda allele: (-copies[allele], allele not in declared.upper()))
        elif not {*alleles} <= {*named}:
            declares = all(map(_ALLELE.fullmatch, named)) and "-" not in named
            tally["SNPs have other alleles than they declare; those called were used"] += declares
        elif len(alleles) == 1:
            alleles += [allele for allele in named if allele not in alleles][:1]
        if ("-", "-") in pairs.values():
            tally["SNPs are indels, so their call -- was read as a deletion, not as missing"] += 1
        counted, other, *further = alleles + [""] * (2 - len(alleles))
        snp = Snp(name, *_site(chromosome, position, place), counted, other, further=tuple(further))
        _count(snp, row, pairs, snps, counts)
    return from_counts(counts, snps, names[fixed:], tally)


@lru_cache(maxsize=4096)
def _hapmap_pairs(calls: frozenset[str], *named: str) -> Pairs:
    letters = set("".join(calls).upper())
    # A dash is no call, except in an indel that is not written with D and I.
    is_indel = "+" in letters or ("-" in named and not letters & {"D", "I"})
    insertion = next((one for one in named if one in letters - {"-", "N"}), "+")
    pairs: Pairs = dict.fromkeys(calls, ())
    for call in sorted(calls):
        if (text := call.upper()) in _NO_CALLS:
            continue
        if text == "0" and is_indel:
            text = f"{insertion}-"
        elif len(text) == 1:
            text = _IUPAC.get(text, 2 * text)
        pair = tuple(parts if (parts := re.split("[/|]", text))[1:] else text)
        if len(pair) != 2 or not all(one in _UNKNOWN or _ALLELE.fullmatch(one) for one in pair):
            raise FormatError(f"{call!r} is not a genotype, such as AG, R or NN")
        if _UNKNOWN.isdisjoint(pair) and (is_indel or "-" not in pair):
            pairs[call] = pair
    return pairs


def parse_raw(header: str, lines: Lines) -> Matrix:
    """PLINK's counts of alleles, with a line for each person."""
    names, fixed, counts = _dosages(header, lines, "SNPs")
    snps, columns = [], []
    for column, name in enumerate(names):
        parts = re.fullmatch(r"(.*)_([^_(]+)(?:\(/(.*)\))?", name)  # rs1_A, or rs1_A(/G)
        if not parts or not parts[2].isascii():
            raise FormatError(f"the column {name!r} is not a SNP and its allele, such as rs12_A")
        if parts[1] == ".":
            raise FormatError(
                "some SNPs have no id; write it again with plink --set-missing-var-ids @:#"
            )
        if parts[2] != "HET":  # --recode AD adds one of these to every SNP
            snps.append(Snp(parts[1], "", 0, parts[2], parts[3] or ""))
            columns.append(column)
    tally = Counter(
        "SNPs have one allele named, or none where everybody is the same homozygote, so some "
        "cannot be matched with another file's; plink --recode A include-alt names both"
        for snp in snps
        if not snp.other
    )
    tally["SNPs count as one chromosome, in order, since a .raw file has no positions"] = len(snps)
    by_snp = np.transpose([row[columns] for row in counts])
    return from_counts(by_snp, snps, _people(fixed), tally)


def parse_traw(header: str, lines: Lines) -> Matrix:
    """PLINK's counts of alleles, with a line for each SNP."""
    people, fixed, counts = _dosages(header, lines, "people")
    return from_counts(counts, _snps(fixed), people, Counter())


def _dosages(
    header: str, lines: Lines, noun: str
) -> tuple[list[str], dict[str, list[str]], list[Floats]]:
    """The names after the six fixed ones, and each line's fixed cells and counts."""
    if not (names := _cells(header, header)[6:]):
        raise FormatError(f"its header names no {noun} after the first 6 columns")
    fixed, counts = {}, []
    for place, cells in _records(lines, header):
        fixed[place], row, table = cells[:6], cells[6:], {"NA": nan, "": nan}
        for cell in sorted({*row} - {*table}):  # plink 2 writes fractions
            if not re.fullmatch(r"\d*\.?\d+(e-\d+)?", cell) or float(cell) > 2:
                raise FormatError(f"{place}: {cell!r} is neither NA nor a count from 0 to 2")
            table[cell] = float(cell)
        counts.append(np.fromiter(map(table.get, row), np.float32))
    return names, fixed, counts


def _people(records: dict[str, list[str]]) -> list[str]:
    """Their own ids, with the family's in front if those alone do not tell them apart."""
    own = [cells[1] for cells in records.values()]
    return own if len(set(own)) == len(own) else ["_".join(x[:2]) for x in records.values()]


def _snps(records: dict[str, list[str]]) -> list[Snp]:
    """From the columns of a .bim file, among which the centimorgans are optional."""
    snps = []
    for place, cells in records.items():
        chromosome, name, *_, position, counted, other = cells[:6]
        snps.append(Snp(name, *_site(chromosome, position, place), counted, other))
    return snps


def read_bed(path: Path, grid: Grid) -> Matrix:
    bed_reader = require("bed_reader", "plink")
    bed, bim, fam = paths = [path.with_suffix(suffix) for suffix in PLINK_SUFFIXES]
    for each in paths:
        if not each.is_file():
            raise FormatError(f"{each.name} is missing")

    def records(file: Path, least: int) -> dict[str, list[str]]:
        """bed-reader's own parser is stricter than plink's."""
        found = {}
        for number, line in read_lines(file, grid):
            place, cells = f"line {number} of {file.name}", line.split()
            if cells[0][0] != "#":
                if len(cells) < least:
                    raise FormatError(f"{place} has too few fields")
                found[place] = cells
        return found

    people, snps = _people(records(fam, 2)), _snps(records(bim, 5))
    if len(people) * len(snps) > MAX_GENOTYPES:
        raise FormatError(f"it has over {MAX_GENOTYPES:,} genotypes; split it by chromosome")
    kept = [j for j, snp in enumerate(snps) if snp.position >= 0]
    with read_as("PLINK data"):
        file = bed_reader.open_bed(bed, iid_count=len(people), sid_count=len(snps))
        counts = file.read(np.s_[:, kept], dtype="float32").T if kept and people else []
    left_out = "SNPs have a negative position, and were left out, as plink leaves them out"
    tally = Counter({left_out: len(snps) - len(kept)})
    return from_counts(counts, [snps[j] for j in kept], people, tally)
