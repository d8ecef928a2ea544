"""What instruments and programs write where they have no measurement."""

import re

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.numbers import looks_numeric

_MARK = re.compile(
    r"(?i)ovrflw|over(flow|load)?|under(flow)?|sat(urated)?|undet(ermined)?|no c[tq]|n\.?d\.?"
    r"|[<>]? ?[lu]?lo[dq]|b[dq]l|blq|[-+]?inf|range\?|#[a-z0/]+[!?]|#sat|[?*#]{3,}"
    r"|n\.[at]\.|err(or)?|oor ?[<>]?"
)
_NUMBER = r"[-+−<>]?\.?\d[\d.,]*"
_PERCENT = re.compile(rf"{_NUMBER}\s?[%\uff05‰]")
_UNIT = r"\s?([fpnuµμmck]?(M|g|m|l|L|s|V|A)(/\w+)?|°C|ppm|ppb|€)|\s[^\W\d]{1,3}(/\w+)?"
_DRESSED = re.compile(rf"{_NUMBER}({_UNIT})|\({_NUMBER}\)|[$€£]{_NUMBER}")


def holds_readings(cells: list[str]) -> bool:
    """Whether a column that is mostly text has measurements: in per cent, with units, or marks."""
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not looks_numeric(cell)]
    percents = [word for word in words if _PERCENT.fullmatch(word)]
    plain = percents + [word for word in words if _MARK.fullmatch(word)]
    if len(words) < len(filled) or len(set(percents)) > 1:
        if 2 * len(plain) > len(words):
            return True
    # Without a number, ND beside HFD is a diet, and 0.1% throughout a setting.
    elif words and len(plain) == len(words) and len(percents) < len(words):
        return True
    # A dose or a well also has a number and letters, but it is whole or it repeats.
    dressed = {word for word in words if _DRESSED.fullmatch(word) and re.search(r"\d[.,]\d", word)}
    fractions = any(re.search(r"[.,]\d", cell) for cell in filled if looks_numeric(cell))
    few_marks = len(set(words)) <= min(3, len(words) / 2)
    return 2 * len(dressed) > len(words) or (fractions and few_marks)


def without_overloads(values: Floats, notes: list[str]) -> Floats:
    """SCPI instruments write an overload as ±9.9e37, and "not a number" as 9.91e37."""
    sizes = np.abs(values)
    overloads = (sizes > 9.8999e37) & (sizes < 9.9101e37)
    if not overloads.any() or ((sizes > 1e30) & ~overloads).any():  # the data may be that large
        return values
    notes.append(
        f"read {overloads.sum():,} cells as missing: {values[overloads][0]:g} is an instrument's "
        "mark for an overload"
    )
    return np.where(overloads, np.nan, values)


def without_marks(values: Floats, notes: list[str]) -> Floats:
    """Overloads become missing. Another extreme that stands apart like a mark is only named."""
    values = without_overloads(values, notes)
    seen = values[np.isfinite(values)]
    for sign in (-1, 1) if seen.size else ():
        extreme = float((sign * seen).max())
        others = seen[sign * seen < extreme]
        count = seen.size - others.size
        if extreme < 9 or others.size < 4 or others.min() == others.max():
            continue
        text, nearest = repr(sign * extreme).removesuffix(".0"), float((sign * others).max())
        if (
            extreme / 1e6 > float(np.abs(others).max())
            or (re.fullmatch(r"-99|-666|-?9{3,}(\.9+)?", text) and extreme / 3 > nearest)
            or (sign < 0 and count > 2 and extreme % 1 == 0 and extreme / 10 > nearest)
        ):
            notes.append(
                f"{text}, in {count:,} cells, lies far from all other values and was read as "
                f"data; if it marks a missing value or an overload, say --missing={text}"
            )
    return values
