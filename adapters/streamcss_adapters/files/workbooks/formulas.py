"""Whether the results that a workbook stores for its formulas were ever computed."""

from collections.abc import Iterable

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.numbers import Stored

# On a plain save, LibreOffice keeps the placeholders and drops the flag that gives them away.
_MEND = (
    "open the file in a spreadsheet, recalculate all formulas (Excel: Ctrl+Alt+F9; LibreOffice: "
    "Data > Calculate > Recalculate Hard, as saving alone is not enough) and save it, "
    "or have the program write values in place of formulas"
)
_IF_WRONG = f"if they should not, {_MEND}"
# Less than all, for LibreOffice computes the cells that a person edits. Counts are often 0.
_SUSPECT_AMONG_COUNTS, _SUSPECT_AMONG_FRACTIONS = 0.8, 0.2


class FormulaResult(Stored):
    """A number that a workbook stores for a formula. If it is 0, it may be a placeholder."""

    __slots__ = ()


class UncalculatedError(FormatError):
    """The workbook is sound, and may hold readings, but its formulas have no results."""


def uncalculated(places: list[tuple[int, int]], fault: str) -> FormatError:
    (row, column), count = places[0], len(places)
    others = f" (the first of {count:,})" if count > 1 else ""
    return UncalculatedError(f"line {row}, column {column} has a formula {fault}{others}; {_MEND}")


def note_zeros(columns: Iterable[Iterable[str]], notes: list[str]) -> None:
    """Warns if the formulas among these cells, or those of one column, look like placeholders.

    A reader calls this with the cells that it takes, which replaces the verdict on the whole sheet.
    """
    notes[:] = [note for note in notes if not note.endswith(_IF_WRONG)]
    groups = [[float(c) for c in column if type(c) is FormulaResult] for column in columns]
    results = [result for group in groups for result in group]
    for group in (results, *(group for group in groups if len(group) > 1)):
        if _has_many_zeros(group):
            zeros, count = results.count(0), len(results)
            which = (
                f"{count:,} formulas all" if zeros == count else f"{zeros:,} of {count:,} formulas"
            )
            notes.append(f"{which} give 0; {_IF_WRONG}")
            return


def _has_many_zeros(results: list[float]) -> bool:
    zeros = results.count(0)
    if zeros > 1 and any(result % 1 for result in results):
        return zeros >= _SUSPECT_AMONG_FRACTIONS * len(results)
    return zeros > 0 and zeros >= _SUSPECT_AMONG_COUNTS * len(results)


def refuse_zeros(readings: list[str]) -> None:
    """A session would keep placeholders as measurements, and never ask for those cells again."""
    if readings and all(type(cell) is FormulaResult and float(cell) == 0 for cell in readings):
        raise UncalculatedError(
            "its readings are all formulas that give 0, as they do before they are calculated; "
            f"{_MEND}. If the zeros are real, say --accept-zeros"
        )
