"""From a cell's text to its number."""

import math
import re
from collections.abc import Iterable

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions

# No valid cell is infinite, which leaves these two free to mark what is not a number.
TEXT, CENSORED = math.inf, -math.inf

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


def looks_numeric(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


class NumberReader:
    """Gives NaN for a missing cell, and `TEXT` or `CENSORED` for one that is not a number."""

    def __init__(self, mark: str, options: ReadOptions) -> None:
        self._mark, self._censored = mark, options.censored
        self._missing = _MISSING | {word.strip().lower() for word in options.missing}
        self._plain = mark == "." and not any(map(looks_numeric, options.missing))

    def __call__(self, cell: str) -> float:
        if self._plain and "_" not in cell:
            try:
                value = float(cell)
                return TEXT if math.isinf(value) else value
            except ValueError:
                pass
        word = cell.lower().replace("−", "-")
        if word in self._missing:
            return math.nan
        if isinstance(cell, Stored):
            return float(cell)
        if _FORMS[self._mark].fullmatch(word):
            value = float(re.sub(rf"[^-+\de{self._mark}]", "", word).replace(",", "."))
            return TEXT if math.isinf(value) else value
        if (bound := _BOUND.fullmatch(word)) and math.isfinite(value := self(bound[1])):
            return {"bound": value, "missing": math.nan}.get(self._censored or "", CENSORED)
        return _TRUTHS.get(word, TEXT)


def not_a_number(place: str, cell: str, verdict: float, also: str = "") -> FormatError:
    if verdict == CENSORED:
        return FormatError(
            f"{place}: {cell!r} is a bound, not a value; say --censored bound to use the number, "
            "or --censored missing"
        )
    return FormatError(
        f"{place}: {cell!r:.60} is not a finite number; correct it, or say "
        f"--missing={cell!r:.60} if it marks a missing value{also}"
    )


def decimal_mark(
    cells: Iterable[tuple[int, str]],
    options: ReadOptions,
    *,
    commas_likely: bool,
    typed: bool = False,
) -> str:
    """The mark that the (line, text) cells show. 1,234 alone shows none, and is refused.

    If they were `typed`, so is 1,234 among decimal points: a slip is likelier than thousands.
    """
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    shown: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if ("," not in cell and ("." in shown or "." not in cell)) or isinstance(cell, Stored):
            continue
        number = cell.replace("−", "-").lstrip("<>=≤≥ ")
        if _EITHER_WAY.fullmatch(number):
            if commas_likely or "," in number:
                doubtful.setdefault(number[-4], (line, cell))
            else:
                shown.setdefault(".", (line, cell))
        elif len(marks := [m for m, form in _FORMS.items() if form.fullmatch(number)]) == 1:
            shown.setdefault(marks[0], (line, cell))
    settle = "say --decimal point or --decimal comma"
    if len(shown) == 2:
        both = " and ".join(f"line {line} has {cell!r}" for line, cell in shown.values())
        raise FormatError(f"decimal marks are mixed: {both}; correct the file, or {settle}")
    for mark, (line, cell) in doubtful.items():
        if not shown or (typed and mark not in shown):
            raise FormatError(
                f"line {line}: {cell!r} may have decimals or thousands; correct it, or {settle}"
            )
    return next(iter(shown), ".")
