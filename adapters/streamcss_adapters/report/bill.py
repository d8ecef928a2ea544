"""The report's bill: a line for each of the session's runs, and their total."""

from collections.abc import Iterator

from streamcss_adapters.report.markup import Markup, table, tag
from streamcss_adapters.sessions.money import amount, summary
from streamcss_adapters.sessions.status import Status

_COUNTS = {"sent": "sent", "repeated": "retried", "failed": "failed", "from the file": "cached"}


def bill(status: Status) -> Iterator[Markup]:
    runs, money = status.state.runs, status.spending
    columns: dict[str, list[float]] = {
        "cells used": [run["cells_measured"] - run["carried"] for run in status.runs]
    }
    if any(run.ledger["sent"] for run in runs):
        for heading, name in _COUNTS.items():
            counts = [run.ledger[name] for run in runs]
            if any(counts) and counts != columns["cells used"]:
                columns[heading] = counts
    if status.has_prices:
        columns["cost"] = [run.ledger["cost"] for run in runs]

    def entry(heading: str, figure: float) -> str:
        return amount(figure) if figure or heading not in _COUNTS else ""

    lines: list[list[object]] = [
        [run.id, run.origin, *(entry(heading, column[at]) for heading, column in columns.items())]
        for at, run in enumerate(runs)
    ]
    lines.append([tag("b", "total"), "", *(tag("b", amount(sum(c))) for c in columns.values())])
    yield table(["run", "kind", *columns], lines)
    if money.limit is not None or (money.committed and status.has_prices):
        yield tag("p", summary(money))
