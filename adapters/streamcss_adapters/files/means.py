"""Writes rows' means as CSV."""

from collections.abc import Sequence
from typing import Any, TextIO

from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Mask
from streamcss_adapters.files.spreadsheet import as_text, number_text, write_csv

_BEYOND = "may lie beyond the old rows: do not trust it"


def write_means(
    file: TextIO, labels: Sequence[Any], means: Estimates, beyond: Mask | None = None
) -> None:
    """New rows also get a note, if they are `beyond` what the panel can vouch for."""
    header = ["row", "mean", "low", "high"] + ["note"] * (beyond is not None)
    lines = []
    for at, label in enumerate(labels):
        numbers = (number_text(float(each[at])) for each in means)
        note = [] if beyond is None else [_BEYOND * bool(beyond[at])]
        lines.append([str(label) if type(label) is int else as_text(label), *numbers, *note])
    write_csv(file, header, lines)
