"""A session's one limit on money, in words."""

import math

from streamcss import ArgumentError, LimitError
from streamcss.arguments import real_number
from streamcss.data.prices import within_limit
from streamcss_adapters.sessions.events import Event, Limited
from streamcss_adapters.sessions.state import Spending, State


def amount(cost: float) -> str:
    return f"{round(cost, 9):,.10g}"


def in_words(money: Spending) -> str:
    """Such as "1,900 is spent of the session's limit of 2,000"."""
    words = f"{amount(money.total)} is spent"
    if money.limit is not None:
        words += f" of the session's limit of {amount(money.limit)}"
    if committed := round(money.committed, 6):
        words += f", and {amount(committed)} is committed to cells that have not come back"
    return words


def summary(money: Spending) -> str:
    return f"In all, {in_words(money)}."


def how_to_afford(what: str, cost: float, money: Spending) -> str:
    needed = money.total + money.committed + cost
    unit = 10.0 ** (math.floor(math.log10(needed or 1.0)) - 5)
    least = math.ceil(needed / unit * (1 - 1e-13)) * unit
    return (
        f"{what} would cost {amount(cost)}, but {in_words(money)}. For that, raise the limit to at "
        f"least {least:.10g}, with --max-spend (in Python, max_spend)"
    )


def check_money(what: str, cost: float, money: Spending) -> None:
    if not money.allows(cost):
        raise LimitError(how_to_afford(what, cost, money))


def checked_limit(max_spend: float | None) -> float | None:
    return None if max_spend is None else real_number("max_spend", max_spend, zero=True)


def new_limit(state: State, max_spend: float | None) -> list[Event]:
    if (limit := checked_limit(max_spend)) is None or limit == state.limit:
        return []
    money = state.spending()
    if not within_limit(used := money.total + money.committed, limit):
        raise ArgumentError(
            f"the money is the new total, and {in_words(money)}; to go further, it must be at "
            f"least {max(used, state.limit or 0):.10g}"
        )
    return [Limited(None, limit)]
