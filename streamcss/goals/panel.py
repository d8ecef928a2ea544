"""Which sets of columns the limits on money allow."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Floats, Ints, Mask


class Limit(NamedTuple):
    """The chosen columns' `costs` may add up to `most`."""

    costs: Floats
    most: float


def cheapest_panel(spec: Spec, free: Mask, count: int, to_measure: Floats) -> Ints:
    """The included columns, and the `free` ones that cost least `to_measure`. If those pass the
    limit on the panel, the ones with the lowest prices."""
    columns = np.flatnonzero(free)
    prices = np.zeros(len(free)) if spec.column_prices is None else spec.column_prices
    for costs in (to_measure, prices):
        order = columns[np.lexsort((prices[columns], costs[columns]))]
        panel = np.array([*spec.include, *order[:count]][:count], np.int64)
        if spec.max_panel_price is None or within_limit(prices[panel].sum(), spec.max_panel_price):
            break
    return panel


def panel_rules(spec: Spec, free: Mask, count: int, *more: Limit) -> "PanelRules | None":
    """None if every choice of `count` columns is allowed."""
    limits = list(more)
    if spec.column_prices is not None and spec.max_panel_price is not None:
        limits.insert(0, Limit(spec.column_prices, spec.max_panel_price))
    if not limits:
        return None
    cheapest = cheapest_panel(spec, free, count, limits[-1].costs)
    for costs, most in limits:  # columns without values may leave room for fewer than `count`
        cheapest = cheapest[within_limit(np.cumsum(costs[cheapest]), most)]
    return PanelRules(limits, list(spec.include), cheapest.tolist(), count)


def filled_up(
    chosen: Iterable[int], others: Iterable[int], count: int, rules: "PanelRules | None"
) -> list[int]:
    """With as many of the `others`, first to last, as the rules and the `count` allow."""
    panel = list(chosen)
    for column in others:
        has_room = len(panel) < count and column not in panel
        if has_room and (rules is None or rules.allowed(panel)[column]):
            panel.append(column)
    return panel


class PanelRules(NamedTuple):
    limits: list[Limit]
    fixed: list[int]
    cheapest: list[int]  # the cheapest panel, as large as the limits allow
    wanted: int

    def allowed(self, chosen: list[int]) -> Mask:
        """The columns that can join these, such that the cheapest can still fill the panel."""
        taken, room = set(chosen), max(len(self.cheapest) - len(chosen), 0)
        rest = [column for column in self.cheapest if column not in taken][:room]
        fits = np.ones(len(self.limits[0].costs), dtype=bool)
        for costs, most in self.limits:
            total = costs + costs[chosen + rest[:-1]].sum()
            total[rest] = costs[chosen + rest].sum()
            fits &= within_limit(total, most)
        return fits

    def can_bind(self, pool: Mask) -> bool:
        """Whether any panel from this pool would pass a limit, or leave too little to fill it."""
        wanted = self.wanted - len(self.fixed)
        return pool.sum() < wanted or not all(
            within_limit(costs[self.fixed].sum() + np.sort(costs[pool])[::-1][:wanted].sum(), most)
            for costs, most in self.limits
        )

    def price_biases(self) -> Sequence[Floats]:
        """Factors on the columns' gains, from no regard for price to gain per price."""
        shares = sum(costs / max(most, 1e-100) for costs, most in self.limits)
        return [np.clip(shares, 0.01 / self.wanted, 1) ** -power for power in (0, 0.25, 0.5, 1)]
