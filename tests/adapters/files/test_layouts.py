"""A known table, written in a random layout, is read as that table or refused."""

import csv
import io

import numpy as np
import pytest

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix

CORNERS = ["", "id", "#", "#Sample", "No.", "Pflanze", "<>", "a b", "µM", "row", None]
HEADINGS = ["c{}", "Air {}, C", "m {}", "µM {}", "{} nm", "x_{}"]
LABELS = ["r{}", "plot {}", "U-{}", "2031-05-1{} 06:00", "é{}", "a{}, b"]
ABOVE = ["Plot Title: shed", "# made today", "# version 2, by hand", "Screen 7", "Notes; see below"]
BELOW = ["# end", "# checked, twice", "End of file"]
MARKS = [
    (",", "."),
    (";", ","),
    (";", "."),
    ("\t", "."),
    ("\t", ","),
    (" ", "."),
    (" ", ","),
    ("|", "."),
]


def written(seed):
    """The file, and its values, row labels and column labels."""
    random = np.random.default_rng(seed)

    def one(choices):
        return choices[random.integers(len(choices))]

    def sometimes():
        return random.random() < 0.3

    n_rows, n_cols = random.integers(3, 10), random.integers(2, 8)
    (delimiter, mark), digits, corner = one(MARKS), one([0, 1, 2, 4]), one(CORNERS)
    values = random.normal(one([0, 5]), 1, (n_rows, n_cols)) * one([3, 30, 300])
    values = values.round(digits) + 0.0
    if sometimes():
        values[random.integers(1, n_rows), random.integers(n_cols)] = np.nan
    rows = list(map(one(LABELS).format, range(n_rows))) if random.random() < 0.8 else None
    cols = list(map(one(HEADINGS).format, range(n_cols))) if random.random() < 0.85 else None
    hole = "NA" if delimiter == " " else one(["", "NA"])
    lines = [
        [hole if np.isnan(value) else f"{value:.{digits}f}".replace(".", mark) for value in row]
        for row in values
    ]
    lines = [[label, *line] for label, line in zip(rows, lines, strict=True)] if rows else lines
    header = cols and [corner] * bool(rows and corner is not None) + cols
    margin = 0
    if delimiter != " " and corner is not None:
        if header and sometimes():  # a logger's columns for events
            header = [*header, "Button", "Stopped"]
            lines = [[*line, one(["", "Logged"]), ""] for line in lines]
        margin = one([0, 0, 1, 2])
    lines = [header, *lines] if header else lines
    right = one([0, 0, 1, 3]) * (delimiter != " ")
    lines = [[""] * margin + line + [""] * right for line in lines]
    if sometimes():
        lines.insert(random.integers(1, len(lines)), [""] * len(lines[-1]) * (delimiter != " "))
    if sometimes():
        padding = [""] * (len(lines[-1]) - 1) * one([0, delimiter != " "])
        lines[:0] = [[one(ABOVE), *padding], *[[]] * one([0, 1])]
    file = io.StringIO()
    for line in lines:
        if delimiter == " " and line[:1] == [""]:
            file.write('""' + " " * bool(line[1:]))
            line = line[1:]
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(line)
    text = file.getvalue() + f"\n{one(BELOW)}\n" * sometimes()
    text = text.replace("\n", one(["\n", "\r\n"]))
    return text.encode(one(["utf-8", "utf-8-sig", "cp1252", "utf-16"])), values, rows, cols


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 200, 50))
def test_that_table_or_a_refusal(tmp_path, first):
    read = 0
    for seed in range(first, first + 50):
        content, values, rows, cols = written(seed)
        (path := tmp_path / "table.txt").write_bytes(content)
        try:
            matrix = read_matrix(path, ReadOptions())
        except FormatError as refusal:
            assert " --" in str(refusal), seed
            continue
        assert (matrix.row_labels, matrix.col_labels) == (rows, cols), seed
        np.testing.assert_array_equal(matrix.data, values, str(seed))
        read += 1
    assert read >= 40
