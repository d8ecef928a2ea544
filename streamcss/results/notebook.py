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
    lines = [f"<tr><th></th><th>column</th>{'<th>label</th>' * bool(labels)}</tr>"]
    for at, column in enumerate(columns[:_MOST_LINES]):
        label = f"<td>{_as_text(labels[at])}</td>" if labels else ""
        lines.append(f"<tr><td>{at + 1}</td><td>{column}</td>{label}</tr>")
    if len(columns) > _MOST_LINES:
        lines.append(f"<tr><td>…</td><td>{len(columns) - _MOST_LINES} more</td></tr>")
    what = "Estimated R² of the other columns in new rows" + ", on the log scale" * log
    estimate = f"<b>{what}: {r2}</b><br>" if r2 else ""
    warned = "".join(f"<p><b>Warning:</b> {_as_text(each)}.</p>" for each in warnings)
    return f"<div>{warned}<p>{estimate}{_as_text(about)}</p><table>{''.join(lines)}</table></div>"


def _as_text(thing: object) -> str:
    # A notebook would set what stands between two dollar signs as a formula.
    return escape(str(thing)).replace("$", "<span>$</span>")
