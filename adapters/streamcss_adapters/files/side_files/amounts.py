"""The numbers in a file beside the matrix, such as prices and weights, and their headings."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.numbers import looks_numeric, reader_for
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.signs import sign_of

_WORDS = {"price": "price|cost", "weight": "weight"}
_OTHER_MEANING = re.compile(r"(?i)cost.?(cent(re|er)|code)|(mol|molecular|atomic|body)\W*_?weight")
_CURRENCY = r"[$€£¥]|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|SEK|NOK|DKK|INR"
_BESIDE_NUMBER = re.compile(rf"^({_CURRENCY}) ?(?=\d)|(?<=\d) ?({_CURRENCY})$")


def mentions_amount(heading: str) -> bool:
    return bool(re.search("|".join(_WORDS.values()), heading, re.I))


def heads(noun: str, heading: str) -> bool:
    """Whether it can be the heading of the prices, or of the weights."""
    return bool(re.search(_WORDS[noun], heading, re.I)) and not _OTHER_MEANING.search(heading)


def is_amount(cell: str) -> bool:
    return looks_numeric(_BESIDE_NUMBER.sub("", cell))


def may_be_split(left: str, right: str) -> bool:
    """With commas as the delimiter, 2,5 becomes two cells."""
    return is_amount(left) and is_amount(right) and "." not in left and "," not in left + right


def numbers_in(cells: Sequence[tuple[int, str]], grid: Grid) -> Floats:
    """What these (line, text) cells read as."""
    try:
        read = reader_for(cells, grid, ReadOptions())
    except FormatError as error:
        cause = str(error).partition(";")[0]
        raise FormatError(f"{cause}; write the numbers as in 1234.5") from None
    return np.array([read(cell) for _, cell in cells])


def amounts_in(cells: Sequence[tuple[int, str]], grid: Grid) -> Floats:
    """Prices or weights, all of which must be from 0 up, and in one currency."""
    signs = [found[0].strip() for _, cell in cells if (found := _BESIDE_NUMBER.search(cell))]
    refuse_mixed_currencies(signs)
    plain = [(line, _BESIDE_NUMBER.sub("", cell)) for line, cell in cells] if signs else cells
    amounts = numbers_in(plain, grid)
    is_bound = np.array([bool(sign_of(cell)) for _, cell in plain], dtype=bool)
    for at in np.flatnonzero(~(np.isfinite(amounts) & (amounts >= 0)) | is_bound)[:1]:
        raise FormatError(f"line {cells[at][0]}: {cells[at][1]!r:.60} is no number from 0 up")
    return amounts


def refuse_mixed_currencies(cells: Iterable[str]) -> None:
    if len(signs := sorted(cell for cell in set(cells) if re.fullmatch(_CURRENCY, cell))) > 1:
        raise FormatError(f"it has both {' and '.join(signs)}; use one currency")
