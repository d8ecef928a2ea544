"""Which sets of columns the limits on money allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Floats, Ints, Mask


class Limit(NamedTuple):
    """The chosen columns' `costs` may add up to `most`."""

    costs: Floats
    most: float


def panel_limits(spec: Spec) -> list[Limit]:
    if spec.column_prices is None or spec.max_panel_price is None:
        return []
    return [Limit(spec.column_prices, spec.max_panel_price)]


def cheapest_first(spec: Spec, free: Mask, count: int, to_measure: Floats) -> Ints:
    """The `free` columns by what they still cost to measure, if the first of those keep to the
    limit on the panel. Otherwise by price."""
    columns = np.flatnonzero(free)
    prices = np.zeros(len(free)) if spec.column_prices is None else spec.column_prices
    order = columns[np.lexsort((prices[columns], to_measure[columns]))]
    first = _filled_up(spec, order, count)
    if all(within_limit(costs[first].sum(), most) for costs, most in panel_limits(spec)):
        return np.asarray(order)
    return np.asarray(columns[np.argsort(prices[columns], kind="stable")])


def cheapest_panel(spec: Spec, free: Mask, count: int, to_measure: Floats) -> Ints:
    return _filled_up(spec, cheapest_first(spec, free, count, to_measure), count)


def _filled_up(spec: Spec, order: Ints, count: int) -> Ints:
    """The included columns, and then the first of this `order`."""
    return np.array([*spec.include, *order[:count]][:count], dtype=np.int64)


def panel_rules(spec: Spec, free: Mask, count: int, *more: Limit) -> "PanelRules | None":
    """None if every choice of `count` columns is allowed."""
    if not (limits := [*panel_limits(spec), *more]):
        return None
    order = cheapest_first(spec, free, count, limits[-1].costs)
    # Columns that turned out to have no values may leave room for fewer than were asked for.
    cheapest = _filled_up(spec, order, count)
    size = min(int(within_limit(np.cumsum(costs[cheapest]), most).sum()) for costs, most in limits)
    return PanelRules(limits, list(spec.include), order, count, size)


class PanelRules(NamedTuple):
    limits: list[Limit]
    fixed: list[int]
    cheapest: Ints  # the free columns, the cheapest first
    wanted: int
    size: int  # the most columns that the limits allow, up to that

    def allowed(self, chosen: list[int]) -> Mask:
        """The columns that can join these, such that the cheapest can still fill the panel."""
        taken = set(chosen)
        rest = [j for j in self.cheapest[: self.size + len(chosen)].tolist() if j not in taken]
        rest = rest[: max(self.size - len(chosen), 0)]
        fits = np.ones(len(self.limits[0].costs), dtype=bool)
        for costs, most in self.limits:
            total = costs + (costs[chosen].sum() + costs[rest[:-1]].sum())
            total[rest] = costs[chosen].sum() + costs[rest].sum()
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
