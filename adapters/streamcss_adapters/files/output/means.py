"""Writes rows' means as CSV."""

import math
from collections.abc import Sequence
from typing import Any, TextIO

from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Mask
from streamcss_adapters.files.output.predictions import names_in_csv
from streamcss_adapters.files.spreadsheet import number_text, write_csv

_BEYOND = "may lie beyond the old rows: do not trust it"


def write_means(
    file: TextIO, labels: Sequence[Any], means: Estimates, doubts: Sequence[Mask] = ()
) -> None:
    """For new rows, `doubts` has those that the panel cannot vouch for, and the unusual ones."""
    header = ["row", "mean", "low", "high"] + ["note", "unusual"] * bool(doubts)
    lines = []
    for at, name in enumerate(names_in_csv(labels)):
        mean, low, high = (float(each[at]) for each in means)
        # Some cell may lie beyond a limit, and then nothing is known of how far.
        ends = ((low, "<"), (high, ">"))
        numbers = [
            number_text(mean, sign) if math.isinf(end) else number_text(end) for end, sign in ends
        ]
        note = [_BEYOND * bool(doubts[0][at]), "yes" if doubts[1][at] else "no"] if doubts else []
        lines.append([name, number_text(mean), *numbers, *note])
    write_csv(file, header, lines)
