"""From the cells of one feature, in whatever form, to numbers or categories."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, Ints

_HOLES = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT"}  # None can be a ligand
_DATE = re.compile(r"NaT|\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?")


class Column(NamedTuple):
    values: Floats  # NaN for a hole
    categories: list[str] | None = None  # if it is text; the values are then places in this


def column_of(cells: Any, name: str) -> Column:
    """From a flat array or a Series."""
    if (kind := cells.dtype.kind) in "fiub":
        return Column(np.asarray(cells.astype(float)))
    if kind in "mM":
        return _seconds(cells, kind)
    listed = cells.tolist()
    if any(map(np.ndim, listed)):
        raise ArgumentError(f"feature {name} holds lists; give each entry a column of its own")
    texts = ["" if cell is None else as_text(cell) for cell in listed]
    if hasattr(cells, "cat"):  # a number that is declared a category has no order
        return _categories(texts)
    return column_of_texts(texts, np.array(list(map(_number, listed))), name)


def column_of_texts(texts: list[str], numbers: Floats, name: str) -> Column:
    """`numbers` has what each text reads as: NaN for a hole, and infinity if it is no number."""
    is_text, is_number = np.isinf(numbers), np.isfinite(numbers)
    if not is_number.any():
        dates = ["NaT" if text in _HOLES else text for text in texts]
        with suppress(ValueError):
            if all(map(_DATE.fullmatch, dates)):
                return _seconds(dates, "M")
    elif not is_text.any():
        return Column(numbers)
    elif 9 * is_text.sum() <= is_number.sum() or len(set(numbers[is_number])) > 2 * is_text.sum():
        raise ArgumentError(
            f"feature {name} is mostly numbers, but one is {texts[is_text.argmax()]!r:.60}; "
            "correct that, or leave it empty"
        )
    return _categories(texts)


def places_among(wanted: Sequence[str], among: Sequence[str]) -> Ints:
    """-1 for one that is not there. Failing that, 007 matches 7, as a spreadsheet would make it."""
    place = {name: at for at, name in enumerate(among)}
    if not place.keys() >= (taken := set(wanted)):
        by_number: dict[str, int] = {}
        for name, at in place.items():
            key = _whole(name)
            by_number[key] = -1 if key in by_number or name in taken else at
        place = {name: by_number.get(_whole(name), -1) for name in taken} | place
    return np.array([place[name] for name in wanted], dtype=np.int64)


def extended(known: list[str], names: list[str]) -> list[str]:
    """With those of the `names` that it lacks at its end."""
    return known + list(dict.fromkeys(compress(names, places_among(names, known) < 0)))


def as_text(cell: Any) -> str:
    """The same for 3 and 3.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _whole(name: str) -> str:
    return re.sub(r"^0*(\d+)(\.0)?$", r"\1", name)


def _number(cell: Any) -> float:
    if cell is None or str(cell) in _HOLES:
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.inf


def _seconds(times: Any, kind: str) -> Column:
    """Of dates ("M") or durations ("m")."""
    return Column(np.asarray(times, f"{kind}8[ms]").astype("m8[ms]") / np.timedelta64(1, "s"))


def _categories(texts: list[str]) -> Column:
    place = {text: at for at, text in enumerate(dict.fromkeys(t for t in texts if t not in _HOLES))}
    return Column(np.array([place.get(text, np.nan) for text in texts], float), list(place))
