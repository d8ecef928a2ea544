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
from streamcss.numerics.arrays import Floats
from streamcss.selection import StopReason
from streamcss_adapters.genetics.linkage import REACH, Pairs, links, reaches, varies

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
    shape, n_columns, budget, seed
        As for every `Algorithm`. `n_columns` is the most tags.
    stretches : list of range
        The SNPs of each chromosome.
    goal : Goal
    pilot : int, optional
        People in the pilot; the tags are then as many as the rest of the budget pays for. By
        default the pilot gets all that `n_columns` tags will not need.
    """

    method = "cover"

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        stretches: list[range],
        goal: Goal,
        pilot: int | None = None,
        *,
        budget: int | float,
        seed: int | None = None,
    ) -> None:
        self._stretches, self._goal, self._pilot = stretches, goal, pilot
        super().__init__(shape, n_columns, budget=budget, seed=seed)

    def least_budget(self) -> int:
        # It takes two people to see that a SNP varies.
        if self._pilot is None:
            return cost(self.shape, self.n_columns, min(2, self.shape[0]))
        return cost(self.shape, 1, self._pilot)

    def choose(self) -> Steps[Selection]:
        n_people = self.shape[0]
        size = self._pilot or self._largest_pilot()
        pilot = yield from self.seen.rows(
            self.random("pilot").permutation(n_people)[:size], "pilot"
        )
        unseen, (r2, reach, coverage) = 1 - size / n_people, self._goal
        chances = links(pilot, self._stretches, reach, _WEAKEST * r2, partial(chance, r2, unseen))
        # A SNP that does not vary in the pilot may yet vary in the others.
        varying = np.where(varies(pilot), 1, unseen).sum()
        enough = np.inf if coverage is None else coverage * varying
        most = min(
            self.n_columns, self.seen.left // (n_people - size) if unseen else self.n_columns
        )
        tags = list(islice(greedy_cover(chances, enough), most))
        yield from self.seen.ask(self.seen.column_keys(tags).ravel(), "columns", "tags")
        # The base class would drop tags that others explain together, but here each counts alone.
        reason: StopReason = "n_columns" if len(tags) == self.n_columns else "no_candidates"
        facts = self.method, self.seed, tags, reason, self.seen.spent, self.seen.index
        return Selection(Description(self.shape), *facts)

    def _largest_pilot(self) -> int:
        (n_people, n_snps), n_tags = self.shape, self.n_columns
        if n_tags == n_snps:
            return n_people
        return (self.budget - n_tags * n_people) // (n_snps - n_tags)


def planned_cover(
    shape: tuple[int, int],
    n_tags: int | None,
    stretches: list[range],
    goal: Goal,
    budget: int | float | None,
    seed: int,
) -> TagCover:
    """Fills in what the user left open. Without `n_tags`, the goal's coverage ends the run."""
    n_people, n_snps = shape
    usual = min(max(3 * (n_people - 1) // 10, _FEWEST_PEOPLE), n_people)  # just under 30%
    if n_tags is not None:
        n_tags = min(n_tags, n_snps)
        budget = cost(shape, n_tags, usual) if budget is None else budget
        return TagCover(shape, n_tags, stretches, goal, budget=budget, seed=seed)
    if budget is None:
        return TagCover(shape, n_snps, stretches, goal, usual, budget=1.0, seed=seed)
    # Nobody knows yet what the tags will cost, so half of the budget is kept for them.
    cells = budget_in_cells(budget, shape)
    pilot = n_people if cells == n_people * n_snps else min(max(cells // 2 // n_snps, 2), n_people)
    return TagCover(shape, n_snps, stretches, goal, pilot, budget=cells, seed=seed)


def cost(shape: tuple[int, int], n_tags: int, pilot: int) -> int:
    """In genotypes: the tags in everybody, and the other SNPs in the pilot."""
    return n_tags * shape[0] + (shape[1] - n_tags) * pilot


def chance(threshold: float, unseen: float, pairs: Pairs) -> Floats:
    """That r² reaches the threshold in everybody, when a share of the people is still unseen.

    Fisher's z of r is about normal. Its variance is taken as 1 / carriers, since the other people
    tell little, times the share unseen, since the people are finite in number.
    """
    from scipy.special import ndtr

    if not unseen:
        return reaches(pairs.r2, threshold).astype(float)
    r2 = pairs.r2 * pairs.carriers / (pairs.carriers + _DOUBT * unseen)
    ahead = np.arctanh(np.sqrt(r2)) - np.arctanh(np.sqrt(min(threshold, _STRICTEST)))
    chances = ndtr(ahead * np.sqrt(pairs.carriers / unseen))
    # Of two pairs that look alike in the pilot, the distant one is more often luck.
    chances /= 1 + unseen * (pairs.second - pairs.first) / REACH
    return np.where(chances < _NEGLIGIBLE, 0, chances)


def greedy_cover(chances: Any, enough: float = np.inf) -> Iterator[int]:
    """Tags in order of use, until `enough` SNPs are expected to be covered or none adds any.

    A SNP counts by its best tag alone: its tags resemble each other, so their chances do not add
    up. A tag's gain can only fall, so only the one on top of the heap is worked out again.
    """
    starts, others, weights = chances.indptr.tolist(), chances.indices, chances.data
    tagged, covered = np.zeros(chances.shape[0]), 0.0
    gains = chances @ np.ones(len(tagged))
    heap = [(-gain, snp) for snp, gain in enumerate(gains.tolist()) if gain]
    heapq.heapify(heap)
    while heap and covered < enough:
        snp = heapq.heappop(heap)[1]
        own = slice(starts[snp], starts[snp + 1])
        gain = float(np.maximum(weights[own] - tagged[others[own]], 0).sum())
        if gain < _NEGLIGIBLE:
            continue
        if heap and (-gain, snp) > heap[0]:
            heapq.heappush(heap, (-gain, snp))
        else:
            tagged[others[own]] = np.maximum(tagged[others[own]], weights[own])
            covered += gain
            yield snp
