"""Cuts chromosomes into windows of neighbouring SNPs."""

from bisect import bisect_left

import numpy as np

from streamcss import ArgumentError
from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.genotypes.calls import short_name
from streamcss_adapters.genetics.reading import Genotypes

LONGEST = 5000  # SNPs; with as many tags as people, the variance rule would never end a window


def fixed_windows(stretches: list[range], size: int) -> list[range]:
    """Of equal length within a chromosome, and no longer than `size`."""
    windows: list[range] = []
    for snps in stretches:
        count = -(-len(snps) // size)
        cuts = [snps.start + len(snps) * part // count for part in range(count + 1)]
        windows += map(range, cuts, cuts[1:])
    return windows


def variance_windows(panel: Floats, stretches: list[range], rank: int, share: float) -> list[range]:
    """The paper's rule: a window grows while its best approximation of this rank keeps `share` of
    its squared norm. The length is found by doubling and bisection, not SNP by SNP."""
    windows = []
    for snps in stretches:
        start = snps.start
        while start < snps.stop:
            stop = start + _length(panel[:, start : min(start + LONGEST, snps.stop)], rank, share)
            windows.append(range(start, stop))
            start = stop
    return windows


def _length(ahead: Floats, rank: int, share: float) -> int:
    def too_long(length: int) -> bool:
        block = np.nan_to_num(ahead[:, :length]).astype(float)
        gram = block.T @ block if block.shape[1] < len(block) else block @ block.T
        powers = np.linalg.eigvalsh(gram)
        return bool(powers[-rank:].sum() < share * powers.sum() * (1 - 1e-12))

    most, good = ahead.shape[1], rank
    while good < most and not too_long(2 * good):
        good *= 2
    longer = range(good + 1, min(2 * good, most) + 1)
    return min(good, most) + bisect_left(longer, True, key=too_long)


def aligned_panel(genotypes: Genotypes, reference: Genotypes) -> tuple[Floats, int]:
    """The reference's columns in the order of `genotypes`, and how many SNPs it lacks.

    Those are zeros, so they join their neighbours' window. Which allele is −1 does not matter.
    """
    # Only one of the two files may have needed long names.
    places = {short_name(snp): place for place, snp in enumerate(reference.snps)}
    places |= {name: place for place, name in enumerate(reference.ids)}
    names = zip(genotypes.ids, map(short_name, genotypes.snps), strict=True)
    found = np.array([places.get(name, places.get(other, -1)) for name, other in names])
    if 2 * (lacking := int((found < 0).sum())) > len(found):
        raise ArgumentError(f"the reference panel lacks {lacking:,} of the {len(found):,} SNP ids")
    panel = reference.values[:, found]
    panel[:, found < 0] = 0.0
    return panel, lacking
