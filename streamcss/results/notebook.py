"""A result as a notebook shows it."""

from collections.abc import Sequence
from html import escape
from typing import Any

from streamcss.model.estimate import Estimate

_MOST_LINES = 20


def as_html(
    columns: Sequence[int],
    labels: Sequence[Any] | None,
    r2: Estimate | None,
    about: str,
    log: bool,
    warnings: Sequence[Warning],
) -> str:
    def line(kind: str, *cells: object) -> str:
        return f"<tr>{''.join(f'<{kind}>{_as_text(cell)}</{kind}>' for cell in cells)}</tr>"

    lines = [line("th", "", "column", *["label"] * bool(labels))]
    for at, column in enumerate(columns[:_MOST_LINES]):
        lines.append(line("td", at + 1, column, *(labels or [])[at : at + 1]))
    if len(columns) > _MOST_LINES:
        lines.append(line("td", "…", f"{len(columns) - _MOST_LINES} more"))
    what = "Estimated R² of the other columns in new rows" + ", on the log scale" * log
    estimate = f"<b>{what}: {r2}</b><br>" if r2 else ""
    warned = "".join(f"<p><b>Warning:</b> {_as_text(each)}.</p>" for each in warnings)
    return f"<div>{warned}<p>{estimate}{_as_text(about)}</p><table>{''.join(lines)}</table></div>"


def _as_text(thing: object) -> str:
    # A notebook would set what stands between two dollar signs as a formula.
    return escape(str(thing)).replace("$", "<span>$</span>")
