"""What a run has decided for itself, in sentences."""

from collections.abc import Sequence

from streamcss.data.description import Axis
from streamcss.data.spec import Spec

_MOST_NAMED = 5


def notes_on(spec: Spec, columns: Axis) -> list[str]:
    reasons, notes = spec.reasons or {}, []
    if "log" in reasons and spec.log:
        which = "The values are"
        if isinstance(spec.log, Sequence):
            names = ", ".join(map(str, columns.names(spec.log[:_MOST_NAMED])))
            more = f" and {len(spec.log) - _MOST_NAMED:,} more" * (len(spec.log) > _MOST_NAMED)
            which = f"Column {names} is" if len(spec.log) == 1 else f"Columns {names}{more} are"
        notes.append(f"{which} modelled on the log scale, as {reasons['log']}.")
    if "scale" in reasons:
        notes.append(
            f"Each column is judged in its own standard deviations, as {reasons['scale']}."
        )
    if "center" in reasons:
        notes.append(f"The columns are judged about their means, as {reasons['center']}.")
    if "whole_columns" in reasons:
        notes.append(
            f"The chosen columns are not measured in every row, as {reasons['whole_columns']}. "
            "Rows without any value get only the columns' means."
        )
    return notes
