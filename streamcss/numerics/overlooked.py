"""Two kinds of column that a low-rank model overlooks, and that the measured columns give away.

One alone carries a direction, so the model has nothing to learn it from. It shows only by not
fitting the span of the others, and that takes more cells than the span has dimensions. The other
is far larger than the chosen columns, and their noise, scaled up, passes for doubt about it.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Mask, divide
from streamcss.numerics.direct_fits import CHEAP_FIT
from streamcss.numerics.projection import EXPLAINED, least_squares
from streamcss.numerics.sample import Sample

_GAP = 5  # a ratio of neighbouring singular values, after which there is only noise
_COPY = 0.99  # a cosine
_LONE_AT_ONCE = 3
_FEWEST_JUDGED = 12  # columns; among fewer, one stands out by chance


class MainDirections:
    """The span of the measured columns, less what is no more than noise.

    `exhausted`: columns that are no copies have added nothing, so the matrix may have no others.
    """

    def __init__(self, columns: Floats) -> None:
        unit = divide(columns, np.linalg.norm(columns, axis=0))
        vectors, sizes, _ = np.linalg.svd(unit, full_matrices=False)
        sizes = np.maximum(sizes, EXPLAINED)
        # The first direction often dwarfs the others merely because all values are positive.
        gaps = sizes[1:-1] / sizes[2:]
        gap = gaps.max(initial=0.0)
        self.rank = int(gaps.argmax()) + 2 if gap > _GAP else len(sizes)
        self._basis, self._noise = vectors[:, : self.rank], sizes[self.rank :]
        copies = np.triu(np.abs(unit.T @ unit) > _COPY, 1).any(axis=0)
        idle = min(int((~copies).sum()), len(sizes)) - self.rank
        # One column can lie near the span of the others by chance, so alone it needs a wider gap.
        self.exhausted = idle > 1 or (idle == 1 and gap > _GAP**2)

    def overlooked(
        self, block: Floats, filled: Floats, chosen: list[int], allowed: Mask
    ) -> list[int]:
        """Those of the `allowed` columns, if any. `filled` is `block` with its holes guessed."""
        return self._lone(block, allowed) or self._outsized(filled, chosen, allowed)

    def _lone(self, block: Floats, allowed: Mask) -> list[int]:
        """The few columns that each leave more outside the span than all others together."""
        telling = np.count_nonzero(np.abs(block) > 0, axis=0)  # zeros agree for nothing
        judged = np.flatnonzero(allowed & (telling > self.rank))
        worthwhile = self.exhausted or telling.sum() * self.rank**2 < CHEAP_FIT
        if not (self.rank and worthwhile) or len(judged) < max(allowed.sum() / 2, _FEWEST_JUDGED):
            return []
        sample = Sample.of_block(block)
        left = least_squares(sample, self._basis, judged)[1]
        left[left <= EXPLAINED**2 * sample.sums_of_squares()[judged]] = 0.0
        left /= telling[judged] - self.rank
        top, rest = np.split(np.argsort(-left, kind="stable"), [_LONE_AT_ONCE])
        return list(map(int, judged[top[left[top] > left[rest].sum()]]))

    def _outsized(self, filled: Floats, chosen: list[int], allowed: Mask) -> list[int]:
        """The column that takes the largest multiples of the `chosen`, and so of their noise."""
        if not self.exhausted or self._noise[0] <= EXPLAINED:
            return []
        multiples = np.linalg.pinv(self._basis.T @ filled[:, chosen]) @ self._basis.T @ filled
        amplified = (multiples**2).sum(axis=0) * allowed
        return [int(amplified.argmax())] if amplified.max() > 2 else []
