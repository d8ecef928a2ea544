"""The genotypes (GT) of a VCF file, taken as `plink --vcf` takes them."""

import re
from collections import Counter
from functools import lru_cache

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import calls
from streamcss_adapters.files.genotypes.calls import NO_CALL, Lines, records, splitter, trimmed
from streamcss_adapters.files.matrix import Matrix, Snp

_FIXED = 9  # CHROM POS ID REF ALT QUAL FILTER INFO FORMAT


def is_header(line: str) -> bool:
    return bool(re.match(r'(?i)"?#CHROM\W+POS\W+ID\W+REF\W+ALT\b', line))


def parse_vcf(header: str, lines: Lines) -> Matrix:
    split = splitter(header)
    names = trimmed(split(header))
    if not (people := names[_FIXED:]):
        raise FormatError("it is a VCF of sites only, with no people and so no genotypes")
    snps, counts = [], bytearray()
    polyploid = nameless = without_gt = filtered = 0
    for number, site, row in records(lines, split, names, _FIXED):
        chromosome, place, name, ref, alt, _, verdict, _, keys = site
        alts = alt.split(",")
        if keys.startswith("GT:"):  # the specification puts GT first
            row = [cell.partition(":")[0] for cell in row]
        elif keys != "GT":
            row, without_gt = ["."] * len(people), without_gt + 1
        try:
            alleles = {call: _alleles(call, len(alts)) for call in sorted(set(row))}
        except FormatError as error:
            raise FormatError(f"line {number}: {error}") from None
        if alt == ".":  # the specification's own examples have calls of an ALT that is not named
            nameless += sum(1 in alleles[call] for call in row)
            alleles = {call: () if 1 in each else each for call, each in alleles.items()}
        counted = 1
        if len(alts) > 1:
            copies = Counter(allele for call in row for allele in alleles[call])
            counted = max(range(1, len(alts) + 1), key=copies.__getitem__)
        table = {call: _count(each, counted) for call, each in alleles.items()}
        counts += bytes(map(table.__getitem__, row))
        polyploid += sum(row.count(call) for call, each in alleles.items() if len(each) > 2)
        filtered += verdict not in ("PASS", ".")
        lost = {
            call: tuple([ref, *alts][allele] for allele in each)
            for call, each in alleles.items()
            if len(each) == 2 and table[call] == NO_CALL
        }
        at, alt = calls.position(place, number), alts.pop(counted - 1)
        snp = Snp(name, chromosome, at, alt, ref, other_is_ref=True)
        snps.append(snp._replace(further=tuple(alts), further_calls=calls.carriers(row, lost)))
    if snps and without_gt == len(snps):
        raise FormatError("it is a VCF without GT, the field that holds the genotypes")
    notes = calls.counted_notes(
        [
            (polyploid, "genotypes have over two copies, and count as missing"),
            (nameless, "genotypes have an ALT that is not named, and count as missing"),
            (without_gt, "SNPs have no GT field, so their genotypes count as missing"),
            (filtered, "SNPs failed a FILTER, and were kept; bcftools view -f PASS,. removes them"),
        ]
    )
    return calls.from_counts(calls.unpacked(counts, len(people)), snps, people, notes)


@lru_cache(maxsize=4096)
def _alleles(call: str, n_alts: int) -> tuple[int, ...]:
    """Their numbers, with 0 for REF. None if any is missing; a haploid call counts twice."""
    # Since version 4.4, the first allele may have a separator in front.
    parts = re.split("[/|]", call.removeprefix("/").removeprefix("|") or ".")
    if not all(part == "." or (part.isdecimal() and float(part) <= n_alts) for part in parts):
        raise FormatError(f"{call!r} is not a genotype of its REF and ALT alleles, such as 0/1")
    return () if "." in parts else tuple(map(int, parts * 2 if len(parts) == 1 else parts))


def _count(alleles: tuple[int, ...], counted: int) -> int:
    usable = len(alleles) == 2 and set(alleles) <= {0, counted}
    return alleles.count(counted) if usable else NO_CALL
