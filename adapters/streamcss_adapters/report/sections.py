"""The report's sections that are lists of columns, rows, cells or runs."""

import numpy as np

from streamcss import RowStream
from streamcss.data.spec import limit_arrays
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.printable import (
    hidden_in_words,
    number,
    r2_number,
    r2_with_interval,
    with_interval,
)
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.markup import (
    Blocks,
    Markup,
    aside,
    code,
    div,
    legend,
    paragraph,
    r2_card,
    table,
    tag,
)
from streamcss_adapters.report.wording import Wording
from streamcss_adapters.sessions.money import amount
from streamcss_adapters.sessions.results import Status
from streamcss_adapters.signs import signs_at

_LISTED = 10
_NAMED = 5  # of the columns that a chosen one stands for
_MOST_RANKED, _LAST = 25, 5
_COUNTS = {"sent": "sent", "repeated": "retried", "failed": "failed", "from the file": "cached"}


def chosen(contents: Contents) -> Blocks:
    result = contents.result
    if not result.columns:
        return
    if contents.goal.ranks_rows:  # they are a sample, in which none stands for certain others
        yield paragraph(", ".join(map(str, contents.matrix.cols.names(result.columns))))
    else:
        yield from _with_their_like(contents)
    if result.panel_price is not None:
        price = number(result.panel_price, 6)
        yield paragraph(f"Together they cost {price} for each new {contents.row.one}.")


def _with_their_like(contents: Contents) -> Blocks:
    names, judged = contents.matrix.cols.names(contents.cols), contents.is_judged
    likeness = abs(contents.standardised[:, contents.chosen].T @ contents.standardised)
    likeness[:, contents.chosen] = 0.0
    nearest, closeness, lines = likeness.argmax(axis=0), likeness.max(axis=0), []
    order = np.argsort(-closeness, kind="stable")[: np.count_nonzero(closeness)]
    for at, column in enumerate(contents.chosen):
        others = [str(names[other]) for other in order[nearest[order] == at]]
        listed = ", ".join(others[:_NAMED]) + ",…" * (len(others) > _NAMED)
        so_far = [r2_number(contents.result.r2_curve.value[at])] if judged else []
        lines.append([at + 1, names[column], *so_far, f"{len(others):,}", listed])
    among = "" if contents.is_whole else " of the part shown below"
    yield paragraph(
        f"Each other {contents.column.one}{among} is counted with the chosen one that it is most "
        "like.",
        " R² so far is for the list down to that line." * judged,
    )
    header = ["", contents.column.one, *["R² so far"] * judged, "stands for", "most alike"]
    yield div(table(header, lines), id="chosen")


def worst(contents: Contents) -> Blocks:
    result, r2 = contents.result, contents.result.r2_by_column
    counts = np.isfinite(r2.value) & np.greater(result.spec.targets or 1, 0)
    counts[result.columns] = False
    # By the interval's upper end, or else the list would be of those with the fewest cells.
    columns = sorted(np.flatnonzero(counts), key=lambda column: r2.high[column])[:_LISTED]
    columns.sort(key=lambda column: r2.value[column])
    if columns:
        yield paragraph(
            f"The chosen {contents.column.many} say least about these, even if each is given the "
            f"benefit of the doubt. If one matters, measure it in each new {contents.row.one} too."
        )
        names, figures = contents.matrix.cols.names(), np.transpose(r2)
        lines = ([names[column], *r2_with_interval(*figures[column])] for column in columns)
        yield table([contents.column.one, "R²", "90% interval"], lines)


def prospects(contents: Contents) -> Blocks:
    if not (outlook := contents.status.outlook):
        return
    now, wider, deeper, advice = outlook
    cards = [r2_card(now, "as it is now")]
    for forecast in filter(None, (wider, deeper)):
        details = [f"{forecast.extra_cells:,} more measurement{'s' * (forecast.extra_cells != 1)}"]
        if forecast.price is not None:
            details.append(f"which cost about {number(forecast.price)}")
        what = f"{forecast.cells:,} measurements in all"
        if forecast is wider:
            what = contents.column.counted(forecast.n_columns)
            if forecast.panel_price is not None:
                details.append(
                    f"then {number(forecast.panel_price)} for each new {contents.row.one}"
                )
        cards.append(r2_card(forecast.r2, f"with {what}", *details))
    trust = "All are rough forecasts from the values so far."
    if contents.is_judged:
        trust = "Those for buying more are forecasts."
    if contents.is_provisional:
        trust += " They leave out the rounds that the study has still to measure."
    elif contents.status.warnings:
        trust += " What is flagged at the top puts them in doubt too."
    yield paragraph(tag("b", contents.wording.reworded(advice)))
    yield div(*cards, class_="cards", id="options")
    yield aside(
        f"Each figure is the R² to expect for a new {contents.row.one}, with the chosen "
        f"{contents.column.many} counted as known. {trust}"
    )


def ranking(contents: Contents) -> Blocks:
    means, first = contents.row_means, _MOST_RANKED if contents.goal.ranks_rows else _LISTED
    order = np.argsort(-means.value, kind="stable")
    places = np.arange(len(order))
    words = [
        f"Each {contents.row.one}'s {contents.mean} over {contents.mean_over}"
        f"{contents.wording.in_unit()}. Two whose intervals overlap may well be in the other order."
    ]
    if is_cut := len(order) > first + _LAST:
        places = np.r_[places[:first], places[-_LAST:]]
        command = code("streamcss export --what means")
        words += f" These are the first {first} and the last {_LAST}; ", command, " has all."
    figures = np.array(means)[:, order[places]]
    drawn = np.where(np.isinf(figures), figures[0], figures)
    if is_log := bool(contents.result.log and (drawn > 0).all()):
        drawn = np.log(drawn)
    drawn = 100 * (drawn - drawn.min()) / (np.ptp(drawn) or 1.0)
    lines, names = [], contents.matrix.rows.names(order[places])
    for at, (value, low, high) in enumerate(figures.T):
        figure, interval = with_interval(value, low, high)
        if low == high:
            interval = "measured"
        elif np.isinf([low, high]).any():
            interval = "open, as a cell may lie beyond a limit"
        middle, left, right = drawn[:, at]
        bar = tag("i", style=f"left:{left:.1f}%;width:{right - left:.1f}%")
        picture = div(bar, tag("b", style=f"left:{middle:.1f}%"), class_="interval")
        lines.append([places[at] + 1, names[at], figure, interval, picture])
    if is_cut:
        lines.insert(first, ["…", "", "", "", ""])
    yield paragraph(*words)
    yield table(["", contents.row.one, contents.mean, "90% interval", ""], lines)
    yield legend(dot=contents.mean, bar="90% interval" + ", on a log axis" * is_log)


def best_cells(contents: Contents) -> Blocks:
    result, matrix, values = contents.result, contents.matrix, contents.result.measured.values
    if len(np.unique(values[np.isfinite(values)])) <= 2:  # of right and wrong, none is the best
        return
    is_low = False  # the latest search for hits decides
    for run in contents.status.state.runs:
        if (by := run.options.get("by")) not in (None, "uncertainty"):
            is_low = by in ("low", "row-low")
    end, beyond = ("lowest", "less") if is_low else ("highest", "more")
    best = result.best_cells(_LISTED, "low" if is_low else "high")
    found, threshold = best.found, contents.wording.quantity(number(best.threshold))
    words = "Only the targets count here. " * (0 in (result.spec.targets or ()))
    cells = "cell is" if best.reached == 1 else "cells are"
    words += f"{best.reached:,} measured {cells} {threshold} or {beyond}."
    signs = signs_at(found, contents.signs)
    signed = (sign + number(value) for sign, value in zip(signs, found.values, strict=True))
    lines = zip(matrix.rows.names(found.rows), matrix.cols.names(found.cols), signed, strict=True)
    listed = table([contents.row.one, contents.column.one, "value"], lines)
    lists = [div(tag("h3", f"The {end} measured"), listed)]
    if len(best.rows):
        words += f" Among the unmeasured ones there are {hidden_in_words(*best.hidden[1:])} more."
        listed = _predicted(contents, best.rows, best.cols, *best.predicted)
        lists.append(div(tag("h3", "The likeliest others, not measured"), listed))
    yield paragraph(words)
    yield div(*lists, class_="pair")


def least_certain(contents: Contents) -> Blocks:
    part = contents.table
    if part.measured.all():
        yield paragraph("Every cell above has been measured.")
        return
    if contents.is_whole:
        down, across = contents.result.next_cells(_LISTED)
    else:  # among those that are shown
        widths = np.where(part.measured, np.nan, part.high - part.low)
        widest = np.argsort(-widths, axis=None)[: min(_LISTED, np.isfinite(widths).sum())]
        down, across = np.divmod(widest, len(contents.cols))
    words = [f"These are the least certain cells{contents.wording.in_unit()}. "]
    # The file of a stream refuses suggestions.
    if all(run.method != RowStream.method for run in contents.status.state.runs):
        words += code("streamcss ask --suggest N"), " writes such cells as a worklist."
    yield paragraph(*words)
    figures = (each[down, across] for each in (part.values, part.low, part.high))
    yield _predicted(contents, contents.rows[down], contents.cols[across], *figures)


def _predicted(contents: Contents, rows: Ints, cols: Ints, *figures: Floats) -> Markup:
    """A table of these cells, from their values, low ends and high ends."""
    matrix = contents.matrix
    limits = limit_arrays(contents.result.spec.limits, matrix.shape[1])[:, cols]
    cells = zip(matrix.rows.names(rows), matrix.cols.names(cols), *figures, *limits, strict=True)
    lines = ([row, col, *with_interval(*numbers)] for row, col, *numbers in cells)
    return table([contents.row.one, contents.column.one, "estimate", "90% interval"], lines)


def waiting(status: Status, wording: Wording) -> Blocks:
    """What a run that has not finished, or a stream, will measure next."""
    if status.is_stream:
        yield paragraph(
            f"The stream chooses the cells of each new {wording.row.one} itself, as it goes on."
        )
        return
    (rows, cols), matrix = status.open_cells, status.state.matrix
    how = code("streamcss ask"), " or ", code("streamcss resume"), " takes it further."
    if len(rows):
        yield paragraph(f"The run is waiting for {len(rows):,} cells, such as these. ", *how)
        names = matrix.rows.names(rows[:_LISTED]), matrix.cols.names(cols[:_LISTED])
        yield table([wording.row.one, wording.column.one], zip(*names, strict=True))
    else:
        yield paragraph(*how)


def bill(status: Status) -> Blocks:
    """A line for each of the session's runs, and their total."""
    used = [run["cells_measured"] - run["carried"] for run in status.runs]
    columns, money = {"cells used": used}, status.spending
    ledgers = [run["ledger"] for run in status.runs]
    if any(ledger["sent"] for ledger in ledgers):
        for heading, name in _COUNTS.items():
            if any(counts := [ledger[name] for ledger in ledgers]) and counts != used:
                columns[heading] = counts
    if status.has_prices:
        columns["cost"] = [ledger["cost"] for ledger in ledgers]
    lines = [
        [run["id"], run["origin"], *map(amount, figures)]
        for run, *figures in zip(status.runs, *columns.values(), strict=True)
    ]
    totals = (tag("b", amount(sum(figures))) for figures in columns.values())
    yield table(["run", "kind", *columns], [*lines, [tag("b", "total"), "", *totals]])
    if money.limit is not None or (money.committed and status.has_prices):
        yield paragraph(money.summary())
