"""A SNP as a genotype file describes it."""

from typing import NamedTuple

UNNAMED = ("", ".", "0")  # as an allele


class Snp(NamedTuple):
    id: str
    chromosome: str  # empty if the file has no positions
    position: int
    counted: str  # the allele whose copies the file counts
    other: str
    other_is_ref: bool = False  # only a VCF says which allele the reference genome has
    further: tuple[str, ...] = ()  # alleles beyond those two
    further_calls: tuple[tuple[int, tuple[str, ...]], ...] = ()  # a carrier, and both their alleles

    @property
    def has_id(self) -> bool:
        return self.id not in ("", ".")

    @property
    def sign(self) -> int:
        """The code of the counted allele's homozygote. Stored sessions rely on this rule."""
        # An unnamed allele sorts between C and G, which is right unless the SNP is A/C or G/T.
        pair = self.counted, self.other
        counted, other = ("E" if allele in UNNAMED else allele.upper() for allele in pair)
        return 1 if counted >= other else -1
