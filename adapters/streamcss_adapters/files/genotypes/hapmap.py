"""HapMap's text format: a line for each SNP, with one or two letters for each person."""

import re
from collections import Counter
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import calls
from streamcss_adapters.files.genotypes.calls import NO_CALL, Lines, records, splitter, trimmed
from streamcss_adapters.files.matrix import Matrix, Snp

# The last column that describes the SNP. Early dumps have no QC code.
_LAST_FIXED = ("panellsid", "panel", "qccode")
# TASSEL writes one IUPAC letter for each person.
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_ALLELE = re.compile(r"[ACGT]+|[DI+-]")
_UNKNOWN = frozenset("N0?.X")


class _Coding(NamedTuple):
    alleles: tuple[str, ...]  # those that the calls have
    pairs: dict[str, tuple[str, ...]]  # each call's two alleles, or none
    undeclared: bool


def is_header(line: str) -> bool:
    readings = splitter(line)(line[:200]), line[:200].split()
    return any(_id_column(names) is not None or {"rs#", "strand"} <= {*names} for names in readings)


def _id_column(names: list[str]) -> int | None:
    """The first column, or the second after R's row names."""
    for at in (0, 1):
        words = " ".join(names[at + 1 : at + 4]).lower()
        if re.fullmatch(r"(snp)?alleles? chr(om|omosome)? pos(ition)?", words):
            return at
    return None


def parse_hapmap(header: str, lines: Lines) -> Matrix:
    split, ahead = splitter(header), list(islice(lines, 1))
    for _, line in ahead:
        if (
            " " in line
            and not set(line) & set('",;')
            and len(line.split()) == len(header.split()) > 4
        ):
            split = str.split  # tabs and spaces alike separate its fields
    names = trimmed(split(header))
    if (start := _id_column(names)) is None:
        raise FormatError("a HapMap header must begin with rs#, alleles, chrom and pos")
    fixed = start + _fixed_columns(names[start:])

    def cells_of(line: str) -> list[str]:
        cells = [] if line.startswith("#") else trimmed(split(line), len(names))
        # R's write.table gives its row names no heading.
        return cells[1:] if len(cells) == len(names) + 1 and cells[0].isdecimal() else cells

    people, snps, counts = names[fixed:], [], bytearray()
    undeclared = deletions = 0
    for number, site, row in records(chain(ahead, lines), cells_of, names, fixed):
        name, declared, chromosome, place = site[start : start + 4]
        try:
            coding = _coding(declared.upper(), frozenset(row))
        except FormatError as error:
            raise FormatError(f"line {number}: {error}") from None
        alleles = _two_alleles(coding, declared.upper(), row)
        table = {call: _count(pair, alleles) for call, pair in coding.pairs.items()}
        counts += bytes(map(table.__getitem__, row))
        further = tuple(allele for allele in coding.alleles if allele not in alleles)
        lost = {call: pair for call, pair in coding.pairs.items() if set(pair) & set(further)}
        undeclared += coding.undeclared
        deletions += ("-", "-") in coding.pairs.values()
        snp = Snp(name, chromosome, calls.position(place, number), *alleles)
        snps.append(snp._replace(further=further, further_calls=calls.carriers(row, lost)))
    notes = calls.counted_notes(
        [
            (undeclared, "SNPs have other alleles than they declare; those in the calls were used"),
            (deletions, "SNPs are indels, so their call -- was read as a deletion, not as missing"),
        ]
    )
    return calls.from_counts(calls.unpacked(counts, len(people)), snps, people, notes)


def _fixed_columns(names: list[str]) -> int:
    plain = [re.sub("[^a-z]", "", name.lower()) for name in names[:12]]
    ends = [at + 1 for at, name in enumerate(plain) if name in _LAST_FIXED]
    return max(ends, default=11 if "strand" in plain else 4)


@lru_cache(maxsize=4096)
def _coding(declared: str, distinct: frozenset[str]) -> _Coding:
    named, letters = declared.split("/"), set("".join(distinct).upper())
    # A dash is no call, except in an indel that is not written with D and I.
    dash = "+" in letters or ("-" in named and not letters & {"D", "I"})
    present = next((one for one in named if len(one) == 1 and one in letters - {"-", "N"}), "+")
    pairs = {call: _pair(call.upper(), present if dash else None) for call in sorted(distinct)}
    alleles = {allele for pair in pairs.values() for allele in pair}
    declares = all(map(_ALLELE.fullmatch, named)) and "-" not in named
    undeclared = declares and len(alleles) <= 2 and not alleles <= set(named)
    return _Coding(tuple(sorted(alleles)), pairs, undeclared)


def _pair(call: str, insertion: str | None) -> tuple[str, ...]:
    """`insertion` is the other allele, if the dash is one."""
    if call in ("", "NA", "N/A", "#N/A", "NAN"):
        return ()
    if call == "0" and insertion:
        return insertion, "-"
    pair = tuple(re.split("[/|]", call))
    if len(pair) == 1:
        pair = tuple(_IUPAC.get(call, 2 * call) if len(call) == 1 else call)
    if len(pair) != 2 or not all(one in _UNKNOWN or _ALLELE.fullmatch(one) for one in pair):
        if call in ("B", "H", "V"):  # IUPAC's letters for one of three bases
            return ()
        raise FormatError(f"{call!r} is not a genotype, such as AG, R or NN")
    return () if _UNKNOWN & set(pair) or ("-" in pair and not insertion) else pair


def _two_alleles(coding: _Coding, declared: str, row: list[str]) -> tuple[str, str]:
    """The two commonest in the calls. If the calls have only one, the other is as declared."""
    alleles = list(coding.alleles)
    if len(alleles) > 2:
        copies = Counter(allele for call in row for allele in coding.pairs[call])
        alleles.sort(key=lambda allele: (-copies[allele], allele not in declared))
    elif len(alleles) == 1 and alleles[0] in (named := declared.split("/")):
        alleles += [allele for allele in named if allele not in alleles]
    first, second, *_ = *alleles, "", ""
    return first, second


@lru_cache(maxsize=4096)
def _count(pair: tuple[str, ...], alleles: tuple[str, str]) -> int:
    return pair.count(alleles[0]) if pair and set(pair) <= set(alleles) else NO_CALL
