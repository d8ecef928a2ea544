"""The report's sections on the rows' means, and on the best cells."""

from collections.abc import Iterator

import numpy as np

from streamcss import Selection
from streamcss.data.spec import limit_arrays
from streamcss_adapters.printable import hidden_in_words, number, with_interval, within_limits
from streamcss_adapters.report.contents import LISTED, Contents
from streamcss_adapters.report.markup import Markup, legend, table, tag

_MOST_RANKED, _LAST = 25, 5


def has_a_common_scale(result: Selection) -> bool:
    """Whether the columns' values can be averaged and compared."""
    return not result.scale and isinstance(result.log, bool)


def mean_noun(result: Selection) -> str:
    return "geometric mean" if result.log and not result.spec.decided("log") else "mean"


def ranking(contents: Contents, result: Selection) -> Iterator[Markup]:
    (value, low, high), wording, kind = contents.row_means, contents.wording, mean_noun(result)
    order = np.argsort(-value, kind="stable")
    over = "the targets" if result.spec.targets else f"all {wording.column.many}"
    words = [f"Each {wording.row.one}'s {kind} over {over}{wording.in_unit()}. "]
    words += ["Two whose intervals overlap may well be in the other order."]
    places, first = np.arange(len(order)), _MOST_RANKED if contents.goal.ranks_rows else LISTED
    if is_cut := len(order) > first + _LAST:
        places = np.r_[places[:first], places[-_LAST:]]
        words += [f" These are the first {first} and the last {_LAST}; "]
        words += [tag("code", "streamcss export --what means"), " has all."]
    yield tag("p", *words)
    shown = order[places]
    ends = np.array([low, value, high])[:, shown]
    ends = np.where(np.isinf(ends), ends[1], ends)
    if is_log := bool(result.spec.log and (ends > 0).all()):
        ends = np.log(ends)
    ends = 100 * (ends - ends.min()) / (np.ptp(ends) or 1.0)
    lines: list[list[object]] = []
    for place, row, (left, middle, right) in zip(places, shown, ends.T, strict=True):
        bar = tag("i", style=f"left:{left:.1f}%;width:{right - left:.1f}%")
        drawn = tag("div", bar, tag("b", style=f"left:{middle:.1f}%"), class_="interval")
        figure, interval = with_interval(value[row], low[row], high[row])
        if np.isinf([low[row], high[row]]).any():
            interval = "open, as a cell may lie beyond a limit"
        interval = "measured" if low[row] == high[row] else interval
        lines.append([place + 1, *contents.matrix.rows.names([row]), figure, interval, drawn])
    if is_cut:
        lines.insert(first, ["…", "", "", "", ""])
    yield table(["", wording.row.one, kind, "90% interval", ""], lines)
    yield legend(("dot", kind), ("bar", "90% interval" + ", on a log axis" * is_log))


def best_cells(contents: Contents, result: Selection) -> Iterator[Markup]:
    values = result.measured.values
    if len(np.unique(values[np.isfinite(values)])) <= 2:  # of right and wrong, none is the best
        return
    is_low, matrix, wording = contents.looks_for_low, contents.matrix, contents.wording
    best = result.best_cells(LISTED, "low" if is_low else "high")
    found, end = best.found, "lowest" if is_low else "highest"
    words = "Only the targets count here. " * (0 in (result.spec.targets or ()))
    words += f"{best.reached:,} measured {'cell is' if best.reached == 1 else 'cells are'} "
    words += f"{wording.quantity(number(best.threshold))} or {'less' if is_low else 'more'}."
    if len(best.rows):
        words += f" Among the unmeasured ones there are {hidden_in_words(*best.hidden[1:])} more."
    yield tag("p", words)
    pairs = zip(found.rows.tolist(), found.cols.tolist(), found.values, strict=True)
    signed = [contents.signs.get((row, col), "") + number(value) for row, col, value in pairs]
    lines = zip(matrix.rows.names(found.rows), matrix.cols.names(found.cols), signed, strict=True)
    nouns = wording.row.one, wording.column.one
    listed = table([*nouns, "value"], lines)
    lists = [tag("div", tag("h3", f"The {end} measured"), listed)]
    if len(best.rows):
        names = matrix.rows.names(best.rows), matrix.cols.names(best.cols)
        limits = limit_arrays(result.spec.limits, result.shape[1])[:, best.cols]
        cells = zip(*names, *best.predicted, *limits, strict=True)
        guesses = ([row, col, *within_limits(*figures)] for row, col, *figures in cells)
        listed = table([*nouns, "estimate", "90% interval"], guesses)
        lists.append(tag("div", tag("h3", "The likeliest others, not measured"), listed))
    yield tag("div", *lists, class_="pair")
