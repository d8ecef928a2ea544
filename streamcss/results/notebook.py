"""A result as a notebook shows it."""

import math
from html import escape

from streamcss.results.outcome import Outcome

_MOST_LINES = 20


def as_html(result: Outcome) -> str:
    columns, labels, r2 = result.columns, result.labels, result.r2_of_others
    lines = [f"<tr><th></th><th>column</th>{'<th>label</th>' * bool(labels)}</tr>"]
    for at, column in enumerate(columns[:_MOST_LINES]):
        label = f"<td>{_as_text(labels[at])}</td>" if labels else ""
        lines.append(f"<tr><td>{at + 1}</td><td>{column}</td>{label}</tr>")
    if len(columns) > _MOST_LINES:
        lines.append(f"<tr><td>…</td><td>{len(columns) - _MOST_LINES} more</td></tr>")
    what = "Estimated R² of the other columns in new rows" + ", on the log scale" * bool(result.log)
    estimate = f"<b>{what}: {r2}</b><br>" if r2 else ""
    share = result.cells_measured / math.prod(result.shape)
    run = (
        f"{len(columns)} of {result.shape[1]:,} columns, by {result.method} with seed "
        f"{result.seed}, from {result.cells_measured:,} cells ({share:.1%})."
    )
    about = _as_text(" ".join([run, *result.notes]))
    warned = "".join(f"<p><b>Warning:</b> {_as_text(each)}.</p>" for each in result.warnings)
    return f"<div>{warned}<p>{estimate}{about}</p><table>{''.join(lines)}</table></div>"


def _as_text(thing: object) -> str:
    # A notebook would set what stands between two dollar signs as a formula.
    return escape(str(thing)).replace("$", "<span>$</span>")
