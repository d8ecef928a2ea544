"""Numbers that name a row, or say when it was measured."""

import re
from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Mask

_ID = re.compile(r"(?i:(.*[-_ .])?(id|barcode))|.*[a-z]I[Dd]")
_PERHAPS_ID = re.compile(
    r"(?i:(.*[_ .])?(id|index|no|number|row|sample|subject|patient|name|label)\.?)|.*I[Dd]|#"
)
_TIME = re.compile(r"(?i)(.*[_ .])?(time|timestamp|date|datetime|epoch|year)([_ ]*[(\[].*|_\w+)?")
_POSITION = re.compile(r"(?i)chr(om)?|pos|(chrom)?(start|end)")  # on a genome
_LABELS = re.compile(
    r"(?i)genes?|probes?|symbol|compound|drug|target|well|wavelength|(gene|probe)id|id_ref"
    r"|id|index|row|sample|subject|patient|name|label"
)
# Above a list, these are headings too. In a table they may as well name a row.
_KINDS = re.compile(
    r"(?i)(new[_ ])?((row|col|column|label|name|id|target|species|gene|protein|kinase|enzyme|drug"
    r"|compound|inhibitor|chemical|element|analyte|metabolite|marker|snp|variant|assay|test|item"
    r"|question|task|model|sensor|station|site|plot|feature|variable|sample|subject|patient"
    r"|strain|cell[_ ]?line|tissue|condition|treatment|product|header|heading)s?[_ .]?){1,2}:?"
)


def names_id(heading: str) -> bool:
    return bool(_ID.fullmatch(heading))


def may_name_id(heading: str) -> bool:
    return bool(_PERHAPS_ID.fullmatch(heading))


def names_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(heading))


def heads_labels(cell: str) -> bool:
    """Whether this is a word that stands above labels, rather than a label."""
    return bool(_LABELS.fullmatch(cell)) or names_id(cell)


def heads_list(cell: str, labels: Sequence[object] = ()) -> bool:
    """Whether it names a kind of thing, or is the word that most of the `labels` start with."""
    stem = cell.casefold().removesuffix("s")
    starts = sum(str(label).casefold().startswith(stem) for label in labels if label != cell)
    is_stem = stem.isalpha() and len(stem) > 2 and starts > max(1, len(labels) / 2)
    return is_stem or heads_labels(cell) or bool(_KINDS.fullmatch(cell))


def numbers_lines(cells: list[str]) -> bool:
    """Whether they count up from 0 or 1, as pandas and R number their rows."""
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def identifies_rows(heading: str, values: Floats) -> bool:
    """Whether a column, wherever it stands, looks like identifiers or timestamps."""
    seen = values[np.isfinite(values)]
    if len(seen) < 2 or seen.min() == seen.max():
        return False
    if names_id(heading) or _POSITION.fullmatch(heading):
        return bool((seen % 1 == 0).all())
    if not (seen[1:] >= seen[:-1]).all():
        return False
    # Seconds or milliseconds since 1970, or dates written as 20240131.
    clock = any(low <= seen[0] and seen[-1] < 2.1 * low for low in (1e9, 1e12))
    dates = seen[0] > 19e6 and seen[-1] < 21e6 and (seen % 10_000 <= 1231).all()
    counts = len(seen) >= 8 and seen[0] in (0, 1) and (np.diff(seen) == 1).all()
    return bool(_TIME.fullmatch(heading) or (len(seen) >= 6 and (clock or dates)) or counts)


def could_be_labels(heading: str, cells: list[str], values: Floats, rest: Floats) -> bool:
    """Whether a first column of numbers might be identifiers, times or wavelengths."""
    if np.isinf(values).any():
        return False
    rest = np.where(np.isinf(rest), np.nan, rest)
    others, distinct = rest[np.isfinite(rest)], len(set(cells)) == len(cells)
    # Measurements often rise all together, as in a growth curve.
    alone = ordered(rest.T).mean() < 0.5
    if identifies_rows(heading, values) and (
        alone or heads_labels(heading) or _TIME.match(heading)
    ):
        return True
    if all(re.fullmatch(r"\d+E\d+", cell) for cell in cells):  # wells and clones, such as 3E10
        return True
    if np.isnan(values).any() or len(set(cells)) < 0.75 * len(cells):
        return False
    unrepeated = values[np.append(True, values[1:] != values[:-1])]
    if len(unrepeated) >= 6 and ordered(unrepeated) and alone:
        return True
    if not all(map(str.isdecimal, cells)):
        return False
    if may_name_id(heading) or any(cell[0] == "0" and len(cell) > 1 for cell in cells):
        return True
    if len(unrepeated) < 4:
        return False
    apart = len(others) > 0 and values.min() > np.abs(others).max()
    return bool(apart or (distinct and ((np.diff(values) > 0).all() or mostly_fractions(others))))


def are_doses(cells: list[str]) -> bool:
    """Whether all start with a number, and these are round or in order."""
    found = [re.match(r"\d+(\.\d+)?", cell) for cell in cells]
    numbers = np.array([float(number[0]) for number in found if number])
    is_round = all(float(f"{number:.2g}") == number for number in numbers)
    return all(found) and (is_round or bool(ordered(numbers)))


def ordered(rows: Floats) -> Mask:
    """Which rows rise or fall throughout."""
    steps = np.diff(rows, axis=-1)
    return np.asarray((steps > 0).all(axis=-1) | (steps < 0).all(axis=-1))


def mostly_fractions(numbers: Floats) -> bool:
    return bool(2 * np.count_nonzero(numbers % 1) > len(numbers))
