"""From a cell's text to its number."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import tidy

# No valid cell is infinite, which leaves that free to mark what is not a number.
TEXT = math.inf

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"])
_TRUTHS = {"true": 1.0, "false": 0.0}
_BOUND = re.compile(r"(?:[<>]=?|[≤≥])\s*(.+)")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f\u2009]\d{{3}})+)"  # noqa: RUF001
    return re.compile(rf"[-+]?(?:{digits}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Stored(str):
    """A number that a workbook stores as such. No decimal mark applies to it."""

    __slots__ = ()  # a sheet may have millions


def cell_text(value: object) -> str:
    """For formats whose cells have types."""
    if value is None:
        return ""
    return Stored(value) if type(value) in (int, float, Decimal) else tidy(str(value))


def looks_numeric(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


def is_value(cell: str) -> bool:
    """Whether it is a number or a bound."""
    return looks_numeric(_unsigned(cell))


def is_missing(cell: str) -> bool:
    return _word(cell) in _MISSING


def _unsigned(cell: str) -> str:
    return cell.replace("−", "-").lstrip("<>=≤≥ ")


def _number(word: str, mark: str) -> float | None:
    if not _FORMS[mark].fullmatch(word):
        return None
    return float(re.sub(rf"[^-+\de{mark}]", "", word).replace(",", "."))


def _word(cell: str) -> str:
    return cell.strip().lower().replace("−", "-")


def missing_numbers(options: ReadOptions, mark: str) -> set[float]:
    """The values of the marks that are numbers, also as single precision stores them."""
    numbers = set()
    for word in map(_word, options.missing):
        readings = [_number(word, each) for each in (mark, *_FORMS)]
        for value in [reading for reading in readings if reading is not None][:1]:
            with np.errstate(all="ignore"):
                single = float(np.float32(value))
            # Near a large whole number there are other whole numbers, which may be data.
            rounded = single and math.isfinite(single) and (value % 1 or abs(value) > 1e16)
            numbers |= {value, single} if rounded else {value}
    return numbers


class NumberReader:
    """Gives NaN for a missing cell, and `TEXT` for one that is not a number."""

    def __init__(self, mark: str, options: ReadOptions) -> None:
        self._mark, self._censored = mark, options.censored
        self._missing = _MISSING | set(map(_word, options.missing))
        self._missing_numbers = missing_numbers(options, mark)

    def __call__(self, cell: str) -> float:
        value: float | None = None
        if (self._mark == "." and "_" not in cell) or isinstance(cell, Stored):
            try:  # noqa: SIM105 (suppress takes longer than all the rest)
                value = float(cell)
            except ValueError:
                pass
        if value is None or math.isinf(value):
            word = _word(cell)
            if word in self._missing:
                return math.nan
            if (value := _number(word, self._mark)) is None:
                return self._bound_or_truth(word)
        if value in self._missing_numbers:
            return math.nan
        return TEXT if math.isinf(value) else value

    def _bound_or_truth(self, word: str) -> float:
        bound = _BOUND.fullmatch(word)
        if bound and (value := _number(bound[1], self._mark)) is not None and math.isfinite(value):
            return math.nan if self._censored == "missing" else value
        return _TRUTHS.get(word, TEXT)


def not_a_number(place: str, cell: str, also: str = "") -> FormatError:
    if cell.endswith("%"):
        return FormatError(
            f"{place}: {cell!r:.60} is not a finite number; take the percent signs out{also}"
        )
    return FormatError(
        f"{place}: {cell!r:.60} is not a finite number; correct it, or say "
        f"--missing={cell!r:.60} if it marks a missing value{also}"
    )


def reader_for(
    cells: Iterable[tuple[int, str]], grid: Grid, options: ReadOptions, *, typed: bool = False
) -> NumberReader:
    """With the decimal mark that the (line, text) cells show. 1,234 shows none, and is refused.

    If they were `typed`, so is 1,234 among decimal points: a slip is likelier than thousands.
    """
    if options.decimal:
        return NumberReader("," if options.decimal == "comma" else ".", options)
    shown: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if ("," not in cell and ("." in shown or "." not in cell)) or isinstance(cell, Stored):
            continue
        if cell in options.missing:
            continue
        number = _unsigned(cell)
        if _EITHER_WAY.fullmatch(number):
            if grid.delimiter == ";" or "," in number:
                doubtful.setdefault(number[-4], (line, cell))
            else:
                shown.setdefault(".", (line, cell))
        elif len(marks := [m for m, form in _FORMS.items() if form.fullmatch(number)]) == 1:
            shown.setdefault(marks[0], (line, cell))
    settle = "say --decimal point or --decimal comma"
    if len(shown) == 2:
        both = " and ".join(f"line {line} has {cell!r}" for line, cell in shown.values())
        unless = "" if typed else f"; if one of them is a label and no value, {settle}"
        raise FormatError(f"decimal marks are mixed: {both}; correct the file{unless}")
    for mark, (line, cell) in doubtful.items():
        if not shown or (typed and mark not in shown):
            raise FormatError(
                f"line {line}: {cell!r} may have decimals or thousands; correct it, or {settle}"
            )
    return NumberReader(next(iter(shown), "."), options)
