"""From a cell's text to its number, and what is written where there is no measurement."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.lines import Grid, Line
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import tidy

# No valid cell is infinite, which leaves that free to mark what is not a number.
TEXT = math.inf
NumberReader = Callable[[str], float]

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none")
_SIGN = re.compile(r"^([<>]=?|[≤≥])\s*")
_MARK = re.compile(
    r"(?i)ovrflw|over(flow|load)?|under(flow)?|sat(urated)?|undet(ermined)?|no c[tq]|n\.?d\.?"
    r"|[<>]? ?[lu]?lo[dq]|b[dq]l|blq|[-+]?inf|range\?|#[a-z0/]+[!?]|#sat|[?*#]{3,}"
    r"|n\.[at]\.|err(or)?|oor ?[<>]?"
)
_NUMBER = r"[-+−<>]?\.?\d[\d.,]*"
_PERCENT = re.compile(rf"{_NUMBER}\s?[%\uff05‰]")
_UNIT = r"\s?([fpnuµμmck]?(M|g|m|l|L|s|V|A)(/\w+)?|°C|ppm|ppb|€)|\s[^\W\d]{1,3}(/\w+)?"
_DRESSED = re.compile(rf"(?=.*\d[.,]\d)({_NUMBER}({_UNIT})|\({_NUMBER}\)|[$€£]{_NUMBER})")
# On a plain save, LibreOffice keeps placeholders and drops the flag that gives them away.
RECALCULATE = (
    "open the file in a spreadsheet, recalculate all formulas (Excel: Ctrl+Alt+F9; LibreOffice: "
    "Data > Calculate > Recalculate Hard, as saving alone is not enough) and save it, "
    "or have the program write values in place of formulas"
)
# Less than all, for LibreOffice computes the cells that a person edits. Counts are often 0.
_ZEROS_AMONG_COUNTS, _ZEROS_AMONG_FRACTIONS = 0.8, 0.2
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def _form(mark: str, group: str) -> str:
    """Of a number with that decimal mark."""
    digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f\u2009]\d{{3}})+)"  # noqa: RUF001
    return rf"[-+−]?(?:{digits}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?"


_FORMS = {".": re.compile(_form(".", ",")), ",": re.compile(_form(",", "."))}
_NUMERIC = re.compile(f"{_form('.', ',')}|{_form(',', '.')}")
_VALUE = re.compile(f"[<>=≤≥ ]*(?:{_NUMERIC.pattern})|(?i:true|false)")


class Stored(str):
    """A number that a workbook stores as such. No decimal mark applies to it."""

    __slots__ = ()  # a sheet may have millions


class Formatted(Stored):
    """One that a formula gave, or that is shown in per cent."""

    is_formula = is_percent = False


def cell_text(value: object) -> str:
    """For formats whose cells have types."""
    if value is None:
        return ""
    return Stored(value) if type(value) in (int, float, Decimal) else tidy(str(value))


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it is a number, a bound or a truth value."""
    return bool(_VALUE.fullmatch(cell))


def has_values(line: Line) -> bool:
    return any(map(is_value, reversed(line)))  # labels come first, so this is quicker


def is_missing(cell: str) -> bool:
    return _word(cell) in _MISSING


def _word(cell: str) -> str:
    return cell.strip().lower().replace("−", "-")


def _number(word: str, mark: str) -> float:
    if not _FORMS[mark].fullmatch(word):
        return TEXT
    return float(re.sub(rf"[^-+\de{mark}]", "", word).replace(",", "."))


def missing_numbers(options: ReadOptions, mark: str) -> set[float]:
    """The values of the marks that are numbers, also as single precision stores them."""
    numbers = {
        min((_number(_word(text), each) for each in (mark, *_FORMS)), key=math.isinf)
        for text in options.missing
    }
    with np.errstate(all="ignore"):
        # Near a large whole number there are other whole numbers, which may be data.
        singles = {float(np.float32(each)) for each in numbers if each % 1 or abs(each) > 1e16}
    return (numbers | singles - {0}) - {TEXT, -TEXT}


def number_reader(mark: str, options: ReadOptions) -> NumberReader:
    """It gives NaN for a missing cell, and an infinity for one that is not a number."""
    missing = missing_numbers(options, mark)
    words = {"true": 1.0, "false": 0.0}
    words |= dict.fromkeys(map(_word, (*_MISSING, *options.missing)), math.nan)

    def read(cell: str) -> float:
        is_plain = (mark == "." and "_" not in cell) or isinstance(cell, Stored)
        try:
            value = float(cell) if is_plain else TEXT
        except ValueError:
            value = TEXT
        if math.isinf(value):
            if (word := _word(cell)) in words:
                return words[word]
            value = _number(_SIGN.sub("", word), mark)
            if _SIGN.match(word) and math.isfinite(value):
                return math.nan if options.censored == "missing" else value
        return math.nan if value in missing else value

    return read


def not_a_number(place: str, cell: str) -> str:
    advice = f"correct it, or say --missing={cell!r:.60} if it marks a missing value"
    if cell.endswith("%"):
        advice = "take the percent signs out"
    return f"{place}: {cell!r:.60} is not a finite number; {advice}"


def reader_for(cells: Iterable[tuple[int, str]], grid: Grid, typed: bool = False) -> NumberReader:
    """With the decimal mark that the (line, text) cells show. 1,234 shows none, and is asked about.

    If they were `typed`, so is 1,234 among decimal points: a slip is likelier than thousands.
    """
    options = grid.options
    if options.decimal:
        return number_reader("," if options.decimal == "comma" else ".", options)
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for line, cell in cells:
        if ("," not in cell and ("." in shown or "." not in cell)) or isinstance(cell, Stored):
            continue
        number = cell.lstrip("<>=≤≥ ")
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(number)]
        if not marks or cell in options.missing:
            continue
        if _EITHER_WAY.fullmatch(number) and (grid.delimiter == ";" or "," in number):
            doubtful.setdefault(number[-4], f"line {line}: {cell!r}")
        else:
            shown.setdefault(marks[0], f"line {line} has {cell!r}")
    settle = "correct it, or say --decimal point or --decimal comma"
    if len(shown) == 2:
        grid.ask(f"decimal marks are mixed: {' and '.join(shown.values())}; {settle}")
    for mark, place in doubtful.items():
        if not shown or (typed and mark not in shown):
            grid.ask(f"{place} may have decimals or thousands; {settle}")
    return number_reader(next(iter(shown), "."), options)


def check_formats(columns: dict[str, list[str]], grid: Grid) -> None:
    """Asks about what a workbook stores otherwise than it was meant. `columns` has them by name."""
    results = []
    for name, cells in columns.items():
        formatted = [cell for cell in cells if isinstance(cell, Formatted)]
        results.append([float(cell) for cell in formatted if cell.is_formula])
        percents = sum(cell.is_percent for cell in formatted)
        if 0 < percents < sum(map(looks_numeric, cells)) and not grid.options.percent:
            grid.ask(
                f"column {name} has percentages beside plain numbers; say --percent points to read "
                "45% as 45, or --percent fraction to read it as 0.45"
            )
    every = [result for column in results for result in column]
    for group in (every, *(column for column in results if column[1:])):
        zeros = group.count(0)
        has_fractions = zeros > 1 and any(result % 1 for result in group)
        share = _ZEROS_AMONG_FRACTIONS if has_fractions else _ZEROS_AMONG_COUNTS
        if zeros >= share * len(group) > 0 and not grid.options.accept_zeros:
            grid.ask(
                f"{every.count(0):,} of its {len(every):,} formulas give 0, as they do before they "
                f"are calculated; {RECALCULATE}. If the zeros are real, say --accept-zeros"
            )
            return


def holds_readings(cells: list[str]) -> bool:
    """Whether a column that is mostly text has measurements: in per cent, with units, or marks."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    words = [cell for cell in cells if cell and not looks_numeric(cell)]
    marks = sum(bool(_MARK.fullmatch(word)) for word in words)
    # Without a number, ND beside HFD is a diet, and 0.1% throughout a setting.
    if marks and marks >= (len(words) / 2 if numbers else len(words)):
        return True
    if len(set(filter(_PERCENT.fullmatch, words))) + bool(numbers) > 1:
        return True
    # A dose or a well also has a number and letters, but it is whole or it repeats.
    if 2 * len(set(filter(_DRESSED.fullmatch, words))) > len(words):
        return True
    return not all(map(str.isdecimal, numbers)) and len(set(words)) <= min(3, len(words) / 2)


def blank_overloads(values: Floats, grid: Grid) -> None:
    """SCPI instruments write an overload as ±9.9e37, and "not a number" as 9.91e37."""
    is_huge = np.abs(values) > 1e30
    huge = values[is_huge]
    if huge.size and np.allclose(np.abs(huge), 9.905e37, rtol=6e-4):  # or the data is that large
        grid.notes.append(
            f"read {huge.size:,} cells as missing: {huge[0]:g} is an instrument's mark for an "
            "overload"
        )
        values[is_huge] = np.nan


def check_marks(values: Floats, grid: Grid) -> None:
    """Overloads become missing. Another extreme that stands apart like a mark is asked about."""
    blank_overloads(values, grid)
    seen = values[np.isfinite(values)]
    for sign in (-1, 1):
        extreme = (sign * seen).max(initial=0)
        others = seen[sign * seen < extreme]
        count, text = seen.size - others.size, str(sign * extreme).removesuffix(".0")
        if extreme < 9 or others.size < 4 or not np.ptp(others) or text in grid.options.keep:
            continue
        nearest = (sign * others).max()
        if (
            extreme / 1e6 > np.abs(others).max()
            or (re.fullmatch(r"-99|-666|-?9{3,}(\.9+)?", text) and extreme / 3 > nearest)
            or (sign < 0 and count > 2 and extreme % 1 == 0 and extreme / 10 > nearest)
        ):
            grid.ask(
                f"{text}, in {count:,} cells, lies far from all other values; say --missing={text} "
                f"if it marks a missing value, or --keep={text} if it was measured"
            )
