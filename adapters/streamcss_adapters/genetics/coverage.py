"""Judges a list of tags on all the genotypes. The choice of tags never sees any of this."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamcss.numerics.arrays import Ints
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.genetics.linkage import links
from streamcss_adapters.genetics.reading import Genotypes

_RANDOM_CHOICES = 5


class Coverage:
    def __init__(self, genotypes: Genotypes, r2: float, reach: int) -> None:
        self._links = links(genotypes.values, genotypes.stretches(), reach, r2)
        self._varying = np.flatnonzero(self._links.diagonal())

    def share(self, tags: Sequence[int] | Ints) -> float:
        """Of the SNPs that vary, those that are a tag or reach the threshold with one."""
        return len(np.unique(self._links[tags].indices)) / max(len(self._varying), 1)

    def share_at_random(self, count: int, random: RandomSource) -> float:
        orders = (random.permutation(len(self._varying)) for _ in range(_RANDOM_CHOICES))
        return sum(self.share(self._varying[order[:count]]) for order in orders) / _RANDOM_CHOICES

    def best_tags(self, tags: Sequence[int]) -> Iterator[tuple[int, int | None, float]]:
        """Each SNP that varies, the tag that has the highest r² with it or None, and that r²."""
        best: dict[int, tuple[int | None, float]] = {tag: (tag, 1.0) for tag in tags}
        found = self._links[tags].tocoo()
        for at in np.argsort(-found.data, kind="stable"):
            best.setdefault(found.col[at], (tags[found.row[at]], found.data[at]))
        for snp in self._varying.tolist():
            yield snp, *best.get(snp, (None, np.nan))
