"""Judges a list of tags on all the genotypes. The choice of tags never sees any of this."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamcss.numerics.arrays import divide
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.genetics.linkage import links
from streamcss_adapters.genetics.reading import Genotypes

_RANDOM_CHOICES = 5


class Coverage:
    def __init__(self, genotypes: Genotypes, r2: float, reach: int) -> None:
        self._links = links(genotypes.values, genotypes.stretches(), reach, r2)
        self._varying = np.flatnonzero(self._links.diagonal())

    def share(self, tags: Sequence[int]) -> float:
        """Of the SNPs that vary, those that are a tag or reach the threshold with one."""
        tagged = np.unique(self._links[np.array(tags, dtype=np.int64)].indices)
        return float(divide(len(tagged), len(self._varying)))

    def share_at_random(self, count: int, random: RandomSource) -> float:
        orders = (random.permutation(len(self._varying)) for _ in range(_RANDOM_CHOICES))
        return float(np.mean([self.share(self._varying[at[:count]].tolist()) for at in orders]))

    def best_tags(self, tags: Sequence[int]) -> Iterator[tuple[int, int | None, float]]:
        """Each SNP that varies, the tag that has the highest r² with it or None, and that r²."""
        best: dict[int, tuple[int | None, float]] = {tag: (tag, 1.0) for tag in tags}
        found = self._links[np.array(tags, dtype=np.int64)].tocoo()
        order = np.argsort(-found.data, kind="stable")
        columns = (part[order].tolist() for part in (found.row, found.col, found.data))
        for place, snp, r2 in zip(*columns, strict=True):
            best.setdefault(snp, (tags[place], r2))
        for snp in self._varying.tolist():
            yield snp, *best.get(snp, (None, np.nan))
