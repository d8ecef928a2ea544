"""The report's sections on the rows' means, and on the best cells."""

from collections.abc import Iterator

import numpy as np

from streamcss import Selection
from streamcss_adapters.report.contents import LISTED, Contents
from streamcss_adapters.report.markup import Markup, table, tag

_MOST_RANKED = 30


def has_a_common_scale(result: Selection) -> bool:
    """Whether the columns' values can be averaged and compared."""
    return not result.spec.scale and result.spec.log in (None, True)


def ranking(contents: Contents, result: Selection) -> Iterator[Markup]:
    value, low, high = result.row_means()
    order = np.argsort(-value, kind="stable")
    kind = "geometric mean" if result.spec.log else "mean"
    words = f"Each row's {kind} over {'the targets' if result.spec.targets else 'all columns'}. "
    words += "Rows whose intervals overlap may well be in the other order."
    places = np.arange(len(order))
    if len(order) > _MOST_RANKED:
        places = np.r_[places[: _MOST_RANKED - 5], places[-5:]]
        words += " These are the first and the last; streamcss export --what means has all."
    yield tag("p", words)
    shown = order[places]
    start, width = low[shown].min(), (high[shown].max() - low[shown].min()) or 1.0
    lines = []
    for place, row, name in zip(places, shown, contents.matrix.rows.names(shown), strict=True):
        left, middle, right = (100 * (each[row] - start) / width for each in (low, value, high))
        bar = tag("i", style=f"left:{left:.1f}%;width:{right - left:.1f}%")
        drawn = tag("div", bar, tag("b", style=f"left:{middle:.1f}%"), class_="interval")
        interval = "measured" if low[row] == high[row] else f"{low[row]:.3g} to {high[row]:.3g}"
        lines.append([place + 1, name, f"{value[row]:.3g}", interval, drawn])
    yield table(["", "row", kind, "90% interval", ""], lines)


def best_cells(contents: Contents, result: Selection) -> Iterator[Markup]:
    is_low, matrix = contents.looks_for_low, contents.matrix
    best = result.best_cells(LISTED, "low" if is_low else "high")
    found, hidden, end = best.found, best.hidden, "lowest" if is_low else "highest"
    words = f"{best.reached:,} measured cells are {best.threshold:.3g} or "
    words += "less." if is_low else "more."
    if len(best.rows):
        words += f" About {hidden.value:,.0f} unmeasured ones are likely to be as well (90% "
        words += f"interval {hidden.low:,.0f} to {hidden.high:,.0f})."
    yield tag("p", words)
    pairs = zip(found.rows.tolist(), found.cols.tolist(), found.values, strict=True)
    values = [f"{contents.signs.get((row, col), '')}{value:.3g}" for row, col, value in pairs]
    lines = zip(matrix.rows.names(found.rows), matrix.cols.names(found.cols), values, strict=True)
    lists = [tag("div", tag("h3", f"The {end} measured"), table(["row", "column", "value"], lines))]
    if len(best.rows):
        names = matrix.rows.names(best.rows), matrix.cols.names(best.cols)
        cells = zip(*names, *best.predicted, strict=True)
        guesses = ([r, c, f"{v:.3g}", f"{low:.3g} to {high:.3g}"] for r, c, v, low, high in cells)
        listed = table(["row", "column", "estimate", "90% interval"], guesses)
        lists.append(tag("div", tag("h3", "The likeliest others, not measured"), listed))
    yield tag("div", *lists, class_="pair")
