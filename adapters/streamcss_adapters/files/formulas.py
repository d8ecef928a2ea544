"""Whether the results that a workbook stores for its formulas were ever computed."""

from collections.abc import Iterable

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.numbers import Stored
from streamcss_adapters.files.xlsx import Book, Cell, is_true

# On a plain save, LibreOffice keeps the placeholders and drops the flag that gives them away.
_MEND = (
    "open the file in a spreadsheet, recalculate all formulas (Excel: Ctrl+Alt+F9; LibreOffice: "
    "Data > Calculate > Recalculate Hard, as saving alone is not enough) and save it, "
    "or have the program write values in place of formulas"
)
_IF_WRONG = f"if they should not, {_MEND}"
_SUSPECT_SHARE = 0.8  # less than all, for LibreOffice computes the cells that a person edits


class FormulaResult(Stored):
    """A number that a workbook stores for a formula. If it is 0, it may be a placeholder."""


class UncalculatedError(FormatError):
    """The workbook is sound, and may hold readings, but its formulas have no results."""


def check_calculated(book: Book, formulas: list[Cell], notes: list[str]) -> None:
    """Programs that write formulas store no result or a 0, which would pass for a measurement."""
    if not formulas:
        return
    if lacking := [cell for cell in formulas if cell.stored is None]:
        raise _refusal(lacking, "without a stored result")
    finished = all(
        is_true(book.calculation.get(flag, "1")) for flag in ("calcOnSave", "calcCompleted")
    )
    # In manual mode XlsxWriter asks for no calculation, but unlike Excel it writes no chain.
    if is_true(book.calculation.get("fullCalcOnLoad", "0")) or not (
        finished or book.has_calculation_chain
    ):
        raise _refusal(formulas, "whose stored result no spreadsheet has computed")
    if not finished:
        notes.append("it was saved without recalculating, so its formulas may be out of date")


def note_zeros(columns: Iterable[Iterable[str]], notes: list[str]) -> None:
    """Warns if the formulas among these cells, or those of one column, look like placeholders.

    A reader calls this with the cells that it takes, which replaces the verdict on the whole sheet.
    """
    notes[:] = [note for note in notes if not note.endswith(_IF_WRONG)]
    groups = [[float(c) for c in column if type(c) is FormulaResult] for column in columns]
    results = [result for group in groups for result in group]
    for group in (results, *(group for group in groups if len(group) > 1)):
        if group and group.count(0) >= _SUSPECT_SHARE * len(group):
            zeros, count = results.count(0), len(results)
            which = (
                f"{count:,} formulas all" if zeros == count else f"{zeros:,} of {count:,} formulas"
            )
            notes.append(f"{which} give 0; {_IF_WRONG}")
            return


def refuse_zeros(readings: list[str]) -> None:
    """A session would keep placeholders as measurements, and never ask for those cells again."""
    if readings and all(type(cell) is FormulaResult and float(cell) == 0 for cell in readings):
        raise UncalculatedError(
            "its readings are all formulas that give 0, as they do before they are calculated; "
            f"{_MEND}. If the zeros are real, say --accept-zeros"
        )


def _refusal(cells: list[Cell], fault: str) -> FormatError:
    others = f" (the first of {len(cells):,})" if len(cells) > 1 else ""
    return UncalculatedError(
        f"line {cells[0].row}, column {cells[0].column} has a formula {fault}{others}; {_MEND}"
    )
