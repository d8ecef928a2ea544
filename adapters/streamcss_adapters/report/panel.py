"""The report's sections on the chosen columns, and on those that they predict worst."""

from collections.abc import Iterator

import numpy as np

from streamcss import Selection
from streamcss_adapters.printable import number, r2_number, r2_with_interval
from streamcss_adapters.report.contents import LISTED, Contents
from streamcss_adapters.report.markup import Markup, table, tag

_NAMED = 5  # of the columns that a chosen one stands for


def chosen(contents: Contents, result: Selection) -> Iterator[Markup]:
    if not result.columns:
        return
    if contents.goal.ranks_rows:  # they are a sample, in which none stands for certain others
        yield tag("p", ", ".join(map(str, contents.matrix.cols.names(result.columns))))
    else:
        yield from _with_their_like(contents, result)
    if result.panel_price is not None:
        price, row = number(result.panel_price, 6), contents.wording.row
        yield tag("p", f"Together they cost {price} for each new {row.one}.")


def _with_their_like(contents: Contents, result: Selection) -> Iterator[Markup]:
    names, judged, noun = contents.matrix.cols.names, contents.is_judged, contents.wording.column
    lines = []
    for at, (column, others) in enumerate(zip(result.columns, contents.stands_for(), strict=True)):
        listed = ", ".join(map(str, names(others[:_NAMED]))) + ",…" * (len(others) > _NAMED)
        so_far = [r2_number(result.r2_curve.value[at])] if judged else []
        lines.append([at + 1, *names([column]), *so_far, f"{len(others):,}", listed])
    among = "" if contents.is_whole else " of the part shown below"
    words = f"Each other {noun.one}{among} is counted with the chosen one that it is most like."
    yield tag("p", words, " R² so far is for the list down to that line." * judged)
    header = ["", noun.one, *["R² so far"] * judged, "stands for", "most alike"]
    yield tag("div", table(header, lines), id="chosen")


def worst(contents: Contents, result: Selection) -> Iterator[Markup]:
    r2, targets, wording = result.r2_by_column, result.spec.targets, contents.wording
    judged = np.isfinite(r2.value) & ~np.isin(np.arange(len(r2.value)), result.columns)
    columns = np.flatnonzero(judged & (np.array(targets) > 0 if targets else True))
    if not len(columns):
        return
    # By the interval's upper end, or else the list would be of those with the fewest cells.
    columns = columns[np.argsort(r2.high[columns], kind="stable")[:LISTED]]
    columns = columns[np.argsort(r2.value[columns], kind="stable")]
    words = f"The chosen {wording.column.many} say least about these, even if each is given the "
    words += f"benefit of the doubt. If one matters, measure it in each new {wording.row.one} too."
    yield tag("p", words)
    pairs = zip(contents.matrix.cols.names(columns), np.transpose(r2)[columns], strict=True)
    lines = ([name, *r2_with_interval(*figures)] for name, figures in pairs)
    yield table([wording.column.one, "R²", "90% interval"], lines)
