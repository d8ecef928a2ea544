"""Tags that cover the most SNPs at an r² threshold, from a pilot of some of the people.

The plain method is greedy set cover. A pilot's r² is noisy, most of all for
rare alleles, so here a link counts by the chance that it holds in everybody, and each tag is the
one that adds most to the expected coverage. With everybody in the pilot, the two are the same.
"""

import heapq
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from streamcss import Algorithm, Selection
from streamcss.algorithms.observations import Steps
from streamcss.arguments import budget_in_cells
from streamcss.data.description import Description
from streamcss.numerics.arrays import Floats, Ints
from streamcss.results.outcome import StopReason
from streamcss_adapters.genetics.linkage import REACH, links, reaches, varies

_FEWEST_PEOPLE = 20  # in a default pilot; the r² of fewer says little
_DOUBT = 0.5  # carriers who would disagree, added to those whom the pilot has seen
_WEAKEST = 0.4  # of the threshold; a pair with less r² than this in the pilot has no chance
_STRICTEST = 0.95  # a pilot cannot tell higher thresholds apart, and 1 has no finite z
_NEGLIGIBLE = 0.01  # as the chance of a link, or the SNPs that a tag adds


class Goal(NamedTuple):
    r2: float = 0.8
    reach: int = REACH
    coverage: float | None = None  # stop at this share of the SNPs that vary


class TagCover(Algorithm):
    """Two rounds: every SNP in a pilot of random people, then the tags in everybody else.

    Parameters
    ----------
    shape, budget, seed
        As for every `Algorithm`. Without a budget, the pilot has its usual size.
    n_tags : int or None
        The most tags. Without it, the goal's coverage or the budget ends the run.
    stretches : list of range
        The SNPs of each chromosome.
    goal : Goal
    """

    method = "cover"

    def __init__(
        self,
        shape: tuple[int, int],
        n_tags: int | None,
        stretches: list[range],
        goal: Goal,
        budget: int | float | None,
        seed: int,
    ) -> None:
        n_people, n_snps = shape
        cells = budget_in_cells(1.0 if budget is None else budget, shape)
        self._stretches, self._goal, self._sure_tags = stretches, goal, min(n_tags or 1, n_snps)
        if budget is None:
            pilot = max(3 * (n_people - 1) // 10, _FEWEST_PEOPLE)  # just under 30%
        elif cells == n_people * n_snps:
            pilot = n_people
        elif n_tags:  # all that the tags do not need
            pilot = (cells - n_tags * n_people) // max(n_snps - n_tags, 1)
        else:  # nobody knows yet what the tags will cost, so half is kept for them
            pilot = cells // 2 // n_snps
        self._pilot = min(max(pilot, 2), n_people)  # it takes two to see that a SNP varies
        super().__init__(shape, min(n_tags or n_snps, n_snps), budget=cells, seed=seed)

    def least_budget(self) -> int:
        n_people, n_snps = self.shape
        return self._pilot * n_snps + self._sure_tags * (n_people - self._pilot)

    def choose(self) -> Steps[Selection]:
        n_people, (r2, reach, coverage) = self.shape[0], self._goal
        people = self.random("pilot").permutation(n_people)[: self._pilot]
        pilot = yield from self.seen.rows(people, "pilot")
        unseen = 1 - self._pilot / n_people
        chances = links(pilot, self._stretches, reach, _WEAKEST * r2, partial(chance, r2, unseen))
        # A SNP that does not vary in the pilot may yet vary in the others.
        enough = coverage * np.where(varies(pilot), 1, unseen).sum() if coverage else np.inf
        affordable = self.seen.left // (n_people - self._pilot) if unseen else self.n_columns
        tags = list(islice(greedy_cover(chances, enough), min(affordable, self.n_columns)))
        yield from self.seen.columns(tags, "tags")
        # The base class would drop tags that others explain together, but here each counts alone.
        reason: StopReason = "n_columns" if len(tags) == self.n_columns else "no_candidates"
        spent, cells = self.seen.spent, self.seen.index
        return Selection(
            Description(self.shape), self.method, self.seed, tags, reason, spent, cells
        )


def chance(threshold: float, unseen: float, r2: Floats, carriers: Floats, apart: Ints) -> Floats:
    """That r² reaches the threshold in everybody, when a share of the people is still unseen.

    Fisher's z of r is about normal. Its variance is taken as 1 / carriers, since the other people
    tell little, times the share unseen, since the people are finite in number.
    """
    from scipy.special import ndtr

    if not unseen:
        return reaches(r2, threshold).astype(float)
    r2 = r2 * carriers / (carriers + _DOUBT * unseen)
    ahead = np.arctanh(np.sqrt(r2)) - np.arctanh(np.sqrt(min(threshold, _STRICTEST)))
    # Of two pairs that look alike in the pilot, the distant one is more often luck.
    chances = ndtr(ahead * np.sqrt(carriers / unseen)) / (1 + unseen * apart / REACH)
    return np.where(chances < _NEGLIGIBLE, 0, chances)


def greedy_cover(chances: Any, enough: float = np.inf) -> Iterator[int]:
    """Tags in order of use, until `enough` SNPs are expected to be covered or none adds any.

    A SNP counts by its best tag alone: its tags resemble each other, so their chances do not add
    up. A tag's gain can only fall, so only the one on top of the heap is worked out again.
    """
    starts, tagged, covered = chances.indptr, np.zeros(chances.shape[0]), 0.0
    gains = chances @ np.ones(len(tagged))
    heap = sorted((-gain, snp) for snp, gain in enumerate(gains.tolist()))
    while heap and covered < enough:
        _, snp = heapq.heappop(heap)
        own = slice(starts[snp], starts[snp + 1])
        others, weights = chances.indices[own], chances.data[own]
        gain = np.maximum(weights - tagged[others], 0).sum().item()
        if gain < _NEGLIGIBLE:
            continue
        if heap and (-gain, snp) > heap[0]:
            heapq.heappush(heap, (-gain, snp))
        else:
            tagged[others] = np.maximum(tagged[others], weights)
            covered += gain
            yield snp
