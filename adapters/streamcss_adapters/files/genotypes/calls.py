"""Genotypes coded as in the paper: −1 and 1 for the two homozygotes, 0 between, NaN for no call.

The allele that comes first in the alphabet is −1. Files list the alleles in any order, and plink
swaps them by their frequency, so a file's own order would not carry over to a file of new people.
"""

from collections.abc import Iterable

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes.names import distinct_names
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.snp import Snp

NO_CALL = 3  # as a count of alleles in a byte
THIRD_ALLELE = "genotypes have a third allele, and count as missing"


def from_counts(counts: Floats, snps: list[Snp], people: list[str], notes: list[str]) -> Matrix:
    """`counts`, people × SNPs, has the copies of each counted allele. It is changed in place."""
    if not snps or not people:
        raise FormatError("it has no genotypes")
    ids = distinct_names(snps, notes)
    notes += counted_notes([(sum(len(snp.further_calls) for snp in snps), THIRD_ALLELE)])
    counts -= 1
    counts *= np.array([snp.sign for snp in snps], dtype=counts.dtype)
    counts += 0  # turns −0 into 0
    numbers: dict[str, int] = {}
    chromosomes = [numbers.setdefault(snp.chromosome, len(numbers)) for snp in snps]
    order = np.lexsort(([snp.position for snp in snps], chromosomes))
    if (np.diff(order) != 1).any():
        counts = counts[:, order]
        notes.append("the SNPs were out of order, and were sorted by position")
    return Matrix(counts, people, [ids[j] for j in order], notes, snps=[snps[j] for j in order])


def unpacked(calls: bytearray, n_people: int) -> Floats:
    """People × SNPs, from one byte per call, SNP after SNP."""
    counts = np.frombuffer(calls, np.uint8).reshape(-1, max(n_people, 1))
    return np.where(counts == NO_CALL, np.float32("nan"), counts.astype(np.float32)).T


def carriers(
    row: list[str], pairs: dict[str, tuple[str, ...]]
) -> tuple[tuple[int, tuple[str, ...]], ...]:
    """The people who have one of these calls, with its alleles."""
    return tuple((i, pairs[call]) for i, call in enumerate(row) if call in pairs) if pairs else ()


def position(text: str, line: int) -> int:
    try:
        number = float(text)  # R writes 100000 as 1e+05
    except ValueError:
        number = np.nan
    if not (number.is_integer() and abs(number) < 2**53):
        raise FormatError(f"line {line}: the position {text!r} is not a whole number")
    return int(number)


def counted_notes(counts: Iterable[tuple[int, str]]) -> list[str]:
    return [f"{count:,} {what}" for count, what in counts if count]
