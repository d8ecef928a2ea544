"""The report's bill: a line for each of the session's runs, and their total."""

from collections.abc import Iterator

from streamcss_adapters.report.markup import Markup, table, tag
from streamcss_adapters.sessions.account import Account, amount, has_prices
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.runs import Run

_COUNTS = {"sent": "sent", "repeated": "retried", "failed": "failed", "from the file": "cached"}


def bill(history: History, runs: list[Run], account: Account) -> Iterator[Markup]:
    columns: dict[str, list[float]] = {"cells used": [_cells_used(run, history) for run in runs]}
    if any(run.ledger["sent"] for run in runs):  # worklists without prices have no bill
        for heading, name in _COUNTS.items():
            counts = [run.ledger[name] for run in runs]
            if any(counts) and counts != columns["cells used"]:
                columns[heading] = counts
    if account.has_a_limit or any(map(has_prices, runs)):
        columns["cost"] = [run.ledger["cost"] for run in runs]

    def entry(heading: str, figure: float) -> str:
        return amount(figure) if figure or heading not in _COUNTS else ""

    lines: list[list[object]] = [
        [run.id, run.origin, *(entry(heading, column[at]) for heading, column in columns.items())]
        for at, run in enumerate(runs)
    ]
    lines.append([tag("b", "total"), "", *(tag("b", amount(sum(c))) for c in columns.values())])
    yield table(["run", "kind", *columns], lines)
    if account.has_a_limit or account.committed:
        yield tag("p", account.summary())


def _cells_used(run: Run, history: History) -> float:
    if run.id == history.run.id:
        return history.answered()
    if run.result is not None:
        return float(run.result["cells_measured"] - run.carried)
    for parent, child in zip(history.line, history.line[1:], strict=False):
        if parent.id == run.id and child.carried:
            return child.carried - run.carried
    return run.ledger["sent"] - run.ledger["failed"] + run.ledger["cached"]
