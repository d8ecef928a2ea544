"""The report's sections on what to measure further: whether to buy more, and which cells."""

from collections.abc import Iterator

from streamcss import RowStream
from streamcss.data.spec import limit_arrays
from streamcss.model.estimate import Estimate
from streamcss.results.outlook import Forecast, Outlook
from streamcss_adapters.printable import number, r2_with_interval, within_limits
from streamcss_adapters.report.contents import LISTED, Contents
from streamcss_adapters.report.markup import Markup, card, table, tag


def prospects(contents: Contents, outlook: Outlook) -> Iterator[Markup]:
    wording, (now, wider, deeper, advice) = contents.wording, outlook
    yield tag("p", tag("b", wording.reworded(advice)))
    cards = [_option(now, "as it is now")]
    if wider:
        details = _costs(contents, wider)
        if wider.panel_price is not None:
            details += [f"then {number(wider.panel_price)} for each new {wording.row.one}"]
        cards += [_option(wider.r2, f"with {wording.column.counted(wider.n_columns)}", *details)]
    if deeper:
        words = f"with {deeper.cells:,} measurements in all"
        cards += [_option(deeper.r2, words, *_costs(contents, deeper))]
    yield tag("div", *cards, class_="cards", id="options")
    words = f"Each figure is the R² to expect for a new {wording.row.one}, with the chosen "
    words += f"{wording.column.many} counted as known. "
    if contents.is_judged:
        words += "Those for buying more are forecasts."
    else:
        words += "All are rough forecasts from the values so far."
    if contents.is_provisional:
        words += " They leave out the rounds that the study has still to measure."
    elif contents.status.warnings:
        words += " What is flagged at the top puts them in doubt too."
    yield tag("p", words, class_="quiet")


def _option(r2: Estimate, words: str, *details: str) -> Markup:
    value, interval = r2_with_interval(*r2)
    return card(value, words, f"90% interval {interval}", *details)


def _costs(contents: Contents, forecast: Forecast) -> list[str]:
    count, price, prices = forecast.extra_cells, forecast.price, contents.status.state.prices
    if price is None and prices is not None:  # the session's, of every cell alike
        price = count * float(prices.table.mean())
    words = f"{count:,} more measurement{'s' * (count != 1)}"
    return [words] if price is None else [words, f"which cost about {number(price)}"]


def next_cells(contents: Contents) -> Iterator[Markup]:
    (rows, cols), matrix, part = contents.status.open_cells, contents.matrix, contents.part
    wording = contents.wording
    nouns = [wording.row.one, wording.column.one]
    if contents.status.is_stream:
        words = f"The stream chooses the cells of each new {wording.row.one} itself, as it goes on."
        yield tag("p", words)
        return
    if contents.is_provisional:
        waiting = f"The run is waiting for {len(rows):,} cells, such as these. " * bool(len(rows))
        commands = tag("code", "streamcss ask"), " or ", tag("code", "streamcss resume")
        yield tag("p", waiting, *commands, " takes it further.")
        names = matrix.rows.names(rows[:LISTED]), matrix.cols.names(cols[:LISTED])
        yield table(nouns, zip(*names, strict=True)) if len(rows) else Markup()
        return
    if part is None or part.table.measured.all():
        yield tag("p", "Every cell above has been measured.")
        return
    down, across = contents.least_certain()
    names = matrix.rows.names(part.rows[down]), matrix.cols.names(part.cols[across])
    numbers = (each[down, across] for each in (part.table.values, part.table.low, part.table.high))
    limits = limit_arrays(None, len(part.cols)) if part.table.limits is None else part.table.limits
    cells = zip(*names, *numbers, *limits[:, across], strict=True)
    lines = ([r, c, *within_limits(*rest)] for r, c, *rest in cells)
    how = [tag("code", "streamcss ask --suggest N"), " writes such cells as a worklist."]
    if any(
        run.method == RowStream.method for run in contents.status.state.runs
    ):  # its file refuses that
        how = []
    yield tag("p", f"These are the least certain cells{wording.in_unit()}. ", *how)
    yield table([*nouns, "estimate", "90% interval"], lines)
