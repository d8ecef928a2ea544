"""What all genotype formats share: the names of SNPs, and the code of the calls.

As in the paper, the code is −1 and 1 for the two homozygotes, 0 between, and NaN for no call. The
allele that comes first in the alphabet is −1. Files list the alleles in any order, and plink swaps
them by their frequency, so a file's own order would not carry over to a file of new people.
"""

from collections import Counter, defaultdict
from itertools import permutations

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.matrix import UNNAMED, Matrix, Snp

_MOST_SPLIT = 50  # records of one site
_LONGEST_ALLELE = 23  # in a name that plink makes
THIRD_ALLELE = "genotypes have a third allele, and count as missing"


def from_counts(
    counts: Floats | list[Floats], snps: list[Snp], people: list[str], tally: Counter[str]
) -> Matrix:
    """`counts`, SNPs × people, has the copies of each counted allele, and may be changed in place.

    The `tally` says to how many SNPs or genotypes each remark applies.
    """
    if not snps or not people:
        raise FormatError("it has no genotypes")
    tally[THIRD_ALLELE] = sum(len(snp.further_calls) for snp in snps)
    notes = [f"{count:,} {what}" for what, count in tally.items() if count]
    ids, codes = _distinct_names(snps, notes), np.asarray(counts, np.float32).T
    codes -= 1
    codes *= [snp.sign for snp in snps]
    codes += 0  # turns −0 into 0
    numbers: dict[str, int] = {}
    chromosomes = [numbers.setdefault(snp.chromosome, len(numbers)) for snp in snps]
    order = np.lexsort(([snp.position for snp in snps], chromosomes))
    if (np.diff(order) != 1).any():
        codes = codes[:, order]
        notes.append("the SNPs were out of order, and were sorted by position")
    return Matrix(codes, people, [ids[j] for j in order], notes, snps=[snps[j] for j in order])


def mask_split_sites(matrix: Matrix) -> None:
    """A record that was split from a site counts the site's other ALTs as REF. They are not."""
    sites, masked = defaultdict(list), []
    for j, snp in enumerate(matrix.snps or ()):
        if snp.position > 0:
            sites[snp.chromosome, snp.position].append((j, snp))
    for site in sites.values():
        for (j, snp), (k, rival) in permutations(site[:_MOST_SPLIT], 2):
            own, theirs = {snp.counted, snp.other}, {rival.counted, rival.other}
            third = theirs - own - {*UNNAMED}
            # plink does not say which allele is REF, and only among bases does that not matter.
            has_same_ref = (
                snp.other == rival.other if snp.other_is_ref else own | theirs <= {*"ACGT"}
            )
            if len(third) == len(own & theirs) == 1 and has_same_ref:
                without = -rival.sign if rival.counted in third else rival.sign
                masked.append((abs(matrix.data[:, k] - without) > 0.5, j))
    for is_carrier, j in masked:
        matrix.data[is_carrier, j] = np.nan
    if count := sum(is_carrier.sum() for is_carrier, _ in masked):
        matrix.notes.append(
            f"{count:,} genotypes have a third allele in another record of their site, so "
            "they count as missing"
        )


def short_name(snp: Snp) -> str:
    return snp.id if snp.has_id else f"{snp.chromosome}:{snp.position}"


def long_name(snp: Snp) -> str:
    """Without an id, it is what plink makes of the template @:#:$1:$2."""
    place = f"{snp.chromosome}:{snp.position}:" if snp.chromosome else ""
    pair = snp.counted, snp.other
    first, second = sorted("0" if one in UNNAMED else one[:_LONGEST_ALLELE] for one in pair)
    return f"{snp.id}:" * snp.has_id + f"{place}{first}:{second}"


def _distinct_names(snps: list[Snp], notes: list[str]) -> list[str]:
    names = list(map(short_name, snps))
    uses = Counter(names)
    unnamed = [j for j, snp in enumerate(snps) if not snp.has_id]
    repeated = [j for j, snp in enumerate(snps) if snp.has_id and uses[snp.id] > 1]
    # plink has one template for a file, so one shared position lengthens all of these names.
    crowded = any(uses[names[j]] > 1 for j in unnamed)
    for j in repeated + unnamed * crowded:
        names[j] = long_name(snps[j])
    if unnamed:
        template = "'@:#:$1:$2'" if crowded else "@:#"
        notes.append(
            f"{len(unnamed):,} SNPs have no id, and got names such as {names[unnamed[-1]]!r}; "
            f"plink names them alike with --set-missing-var-ids {template}"
        )
    if repeated:
        last = repeated[-1]
        notes.append(
            f"{uses[snps[last].id]:,} SNPs share the id {snps[last].id!r}; all {len(repeated):,} "
            f"with a repeated id got longer names, such as {names[last]!r}"
        )
    return names
