"""What a user can say to settle how a file is read. Its fields are flags of the command line."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from streamcss import ArgumentError

FOR_WORKLISTS = (
    "encoding",
    "delimiter",
    "decimal",
    "missing",
    "censored",
    "replicates",
    "sheet",
    "accept_zeros",
    "hidden",
    "percent",
    "unheaded",
)


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "point" or "comma"
    header: int | None = None  # its line number; 0 if there is none
    row_labels: str | None = None  # a column; "yes" for the first, or "no"
    layout: str | None = None  # "wide" or "long"
    sheet: str | None = None  # of a workbook, or an array of a .npz file
    missing: Sequence[str] = ()
    censored: str | None = None  # "bound" or "missing"
    replicates: str | None = None  # "mean" or "median"
    drop: Sequence[str] = ()
    number_duplicates: bool = False
    transpose: bool = False
    last_line: int | None = None
    drop_line: Sequence[int] = ()
    row_field: str | None = None  # these three name columns of a long table
    column_field: str | None = None
    value_field: str | None = None
    metric: Sequence[str] = ()  # of evaluation logs
    accept_zeros: bool = False  # formulas that give 0 were calculated
    keep: Sequence[str] = ()  # rows, columns and values that are measurements after all
    hidden: str | None = None  # "keep" or "drop", for hidden rows and columns
    percent: str | None = None  # "fraction" or "points": a cell shown as 45% is 0.45 or 45
    unheaded: str | None = None  # "first" or "last": the column that a short header leaves out

    # These two are no flags. What a session has among its labels is a measurement.
    in_session: Collection[str] = ()
    # A session from before --keep cannot be given answers, so it goes on with what it has.
    is_settled: bool = False

    @property
    def long_fields(self) -> list[str | None]:
        return [self.row_field, self.column_field, self.value_field]

    def keeps(self, label: str) -> bool:
        return label in self.keep or label in self.in_session

    def refuse_all_but(self, source: str, *used: str) -> None:
        """A flag that has no effect on this kind of source must not seem to have one."""
        for name, value in vars(self).items():
            if value and name not in (*used, "in_session", "is_settled"):
                raise ArgumentError(f"--{name.replace('_', '-')} does not apply to {source}")
