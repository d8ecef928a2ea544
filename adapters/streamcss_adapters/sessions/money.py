"""A session's one limit on money."""

import math
from typing import NamedTuple

from streamcss import LimitError
from streamcss.arguments import real_number
from streamcss.data.prices import within_limit


class Spending(NamedTuple):
    """A session's money.

    Attributes
    ----------
    total : float
        Of all that was sent or told, failed calls included.
    committed : float
        For cells that have been asked for, and have not come back.
    limit, left : float or None
        Its `max_spend`, and what that still allows.
    """

    total: float
    committed: float
    limit: float | None
    left: float | None

    def is_over(self, cost: float = 0.0) -> bool:
        """Whether it passes the limit, with this further cost."""
        used = self.total + self.committed + cost
        return self.limit is not None and not within_limit(used, self.limit)

    def allows(self, cost: float) -> bool:
        return not (cost and self.is_over(cost))

    def check(self, what: str, cost: float) -> None:
        if not self.allows(cost):
            raise LimitError(self.how_to_afford(what, cost))

    def how_to_afford(self, what: str, cost: float) -> str:
        needed = self.total + self.committed + cost
        unit = 10.0 ** (math.floor(math.log10(needed or 1.0)) - 5)  # it is rounded up to six digits
        least = math.ceil(needed / unit * (1 - 1e-13)) * unit
        return (
            f"{what} would cost {amount(cost)}, but {self.in_words()}. For that, raise the limit "
            f"to at least {least:.10g}, with --max-spend (in Python, max_spend)"
        )

    def in_words(self) -> str:
        """Such as "1,900 is spent of the session's limit of 2,000"."""
        words = f"{amount(self.total)} is spent"
        if self.limit is not None:
            words += f" of the session's limit of {amount(self.limit)}"
        if committed := round(self.committed, 6):
            words += f", and {amount(committed)} is committed to cells that have not come back"
        return words

    def summary(self) -> str:
        return f"In all, {self.in_words()}."


def amount(cost: float) -> str:
    return f"{round(cost, 9):,.10g}"


def checked_limit(max_spend: float | None) -> float | None:
    return None if max_spend is None else real_number("max_spend", max_spend, zero=True)
