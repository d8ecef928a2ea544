"""Columns that change what the value on their line means: its relation (<, >) and its unit."""

import re
from collections.abc import Sequence

from streamcss_adapters.errors import FormatError
from streamcss_adapters.signs import sign_of

_RELATION = re.compile(r"""['"]?([<>]=?|<<|>>|[≤≥]|[=~]|==)['"]?""")  # ChEMBL puts them in quotes
_UNIT = re.compile(r"(?i)(.*[_ .])?(units?|uom)")
_CONCENTRATION = re.compile(r"[fpnuµμm]M|[pnuµμm]?g/[dmuµμ]?[lL]")


def holds_relations(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_RELATION.fullmatch(cell)) for cell in filled) > len(filled)


def with_relation(value: str, relation: str) -> str:
    """The value as it would be written in one cell, such as >10000."""
    sign = next(filter(None, (sign_of(relation[at:]) for at in range(len(relation)))), "")
    return sign + value if sign and value and not sign_of(value) else value


def is_unit(heading: str) -> bool:
    return bool(_UNIT.fullmatch(heading))


def holds_units(cells: Sequence[str]) -> bool:
    return any(cells) and all(_CONCENTRATION.fullmatch(cell) for cell in cells if cell)


def check_units(
    heading: str,
    units: Sequence[str],
    groups: Sequence[object],
    lines: Sequence[int],
    also: str = "",
) -> str:
    """Refuses two units within one group of values. Returns a note."""
    first: dict[object, tuple[str, int]] = {}
    for unit, group, line in zip(units, groups, lines, strict=True):
        unit = re.sub("[µμ]", "u", unit)
        if unit and (earlier := first.setdefault(group, (unit, line)))[0] != unit:
            raise FormatError(
                f"line {earlier[1]} has the unit {earlier[0]!r} and line {line} has {unit!r}, for "
                f"one column of the matrix; convert the values to one unit{also}"
            )
    names = ", ".join(sorted({unit for unit, _ in first.values()})[:6]) or "none"
    return f"the column {heading!r} gives the units ({names}); no value was converted"
