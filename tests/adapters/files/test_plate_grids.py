"""The layouts follow exports of Tecan, BioTek, EnVision and SoftMax readers."""

import numpy as np
import openpyxl
import pytest

from streamcss import ArgumentError
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.plates import ROW_NAMES, Plate, read_plate
from streamcss_adapters.sessions.plates import spread

VALUES = np.random.default_rng(0).integers(1000, 30000, (32, 48)) / 10000
BARE = [[f"{value:.4f}" for value in row] for row in VALUES[:8, :12]]
LETTERED = [[name, *row] for name, row in zip("ABCDEFGH", BARE, strict=True)]
NUMBERS = [str(number) for number in range(1, 13)]
HEADED = [["", *NUMBERS], *LETTERED]
SETTINGS = [[f"Setting {number}: on, off, on"] for number in range(70)]


def text(lines, delimiter=","):
    return "\n".join(delimiter.join(line) for line in lines) + "\n"


def read(tmp_path, content, size=96, grid=None, **options):
    path = tmp_path / "plate.txt"
    path.write_text(content, "utf-8")
    wells = np.arange(size)
    return read_plate(path, Plate(size), wells, wells, wells * 0, ReadOptions(**options), grid)


@pytest.mark.parametrize(
    "content",
    [
        text(BARE),
        text(LETTERED, " "),
        text([NUMBERS, *BARE], ";"),
        text([NUMBERS, *LETTERED], "\t"),
        text([["Plate", "1"], [], *BARE, [], ["End of run"]]),
        text([*SETTINGS, ["<>", *NUMBERS], *LETTERED, ["End Time:", "11:45:10"]], "\t"),
        text([["Results"], ["", "", *NUMBERS], *(["", *line, "450"] for line in LETTERED)], "\t"),
        text(
            [
                ["Plate", "Repeat", "Barcode", "Height", "Start", "End"],
                ["1", "1", "", "14.04", "27.15", "27.17"],
                [],
                ["", *(number.zfill(2) for number in NUMBERS), ""],
                *([*line, ""] for line in LETTERED),
            ]
        ),
        text(
            [
                ["##BLOCKS= 1"],
                [
                    "Plate:",
                    "P1",
                    "1.3",
                    "PlateFormat",
                    "Endpoint",
                    "1",
                    "600",
                    "1",
                    "12",
                    "96",
                    "8",
                ],
                ["", "Temperature(°C)", *NUMBERS],
                *(["", "" if at else "24.10", *row] for at, row in enumerate(BARE)),
                [],
                ["~End"],
            ],
            "\t",
        ).replace(".", ","),
        text(
            [
                ["Plate", "Label", "Blank", "Signal", "Flashes", ""],
                ["1", "0", "7", "0.5", "4", ""],
                [],
                *([*x, ""] for x in BARE),
            ]
        ),
        text(
            [
                ["", "Temp(C)", *NUMBERS],
                *(["", "NaN" * (not at), *row] for at, row in enumerate(BARE)),
            ],
            "\t",
        ),
        text([*SETTINGS, *HEADED], ";").replace(".", ","),
        text([*SETTINGS, *HEADED]).replace("\n", "\r\r\n"),
    ],
    ids=range(13),
)
def test_each_reading_goes_to_its_well(tmp_path, content):
    assert read(tmp_path, content).cells.values.tolist() == VALUES[:8, :12].ravel().tolist()


OTHER = [[f"{value:.4f}" for value in row] for row in VALUES[8:16, :12]]
OTHER_HEADED = [HEADED[0], *([name, *row] for name, row in zip("ABCDEFGH", OTHER, strict=True))]
IN_TURNS = [
    line
    for name, one, other in zip("ABCDEFGH", BARE, OTHER, strict=True)
    for line in ([name, *one, "OD:450"], ["", *other, "OD:570"])
]


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        ([["OD 450"], *HEADED, [], ["OD 570"], *OTHER_HEADED], "OD 570"),
        ([*HEADED, *OTHER_HEADED], "lines 11 to 18"),
        ([*LETTERED, *OTHER_HEADED[1:]], "lines 9 to 16"),
        ([["Raw"], *BARE, [], ["Blanked"], *OTHER], "Blanked"),
        (
            [[*one, "", *other] for one, other in zip(HEADED, OTHER_HEADED, strict=True)],
            "column 16",
        ),
        ([HEADED[0], *IN_TURNS], "OD:570"),
        (
            [
                ["Time", "Temp", *NUMBERS],
                *([*(["", ""] if at else ["0:00", "24.1"]), *row] for at, row in enumerate(BARE)),
                [],
                *([*(["", ""] if at else ["0:30", "24.2"]), *row] for at, row in enumerate(OTHER)),
            ],
            "0:30",
        ),
    ],
)
def test_several_grids_are_listed_and_one_is_picked(tmp_path, lines, name):
    for grid in (None, 0, 3):
        with pytest.raises(
            FormatError, match=f"2 grids; pick one with --grid.*\n.*\n  2: .*{name}"
        ):
            read(tmp_path, text(lines), grid=grid)
    for grid, values in ((1, VALUES[:8, :12]), (2, VALUES[8:16, :12])):
        assert (
            read(tmp_path, text(lines), grid=grid).cells.values.tolist() == values.ravel().tolist()
        )


@pytest.mark.parametrize("size", [384, 1536])
def test_larger_plates_and_workbooks(tmp_path, size):
    (n_rows, n_cols), book = Plate(size).shape, openpyxl.Workbook()
    values = VALUES[:n_rows, :n_cols]
    rows = ([name, *row] for name, row in zip(ROW_NAMES, values.tolist(), strict=False))
    for line in (["Device: reader"], [], ["<>", *range(1, n_cols + 1)], *rows):
        book.active.append(line)
    book.save(path := tmp_path / "plate.xlsx")
    wells = np.arange(size)
    plate = read_plate(path, Plate(size), wells, wells, wells * 0, ReadOptions())
    assert plate.cells.values.tolist() == values.ravel().tolist()
    assert plate.place(size - 1) == {384: "well P24", 1536: "well AF48"}[size]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (HEADED[:-1], "has 7 rows and 12 columns, but a plate of 96 has 8 rows and 12"),
        ([line[:-1] for line in HEADED], "8 rows and 11 columns"),
        ([*BARE, BARE[0]], "9 rows"),
        (list(zip(*BARE, strict=True)), "12 rows and 8 columns"),
        ([HEADED[0], *LETTERED[::-1]], "rows that are not named A, B, C"),
        ([["", *NUMBERS[::-1]], *LETTERED], "columns that are not numbered 1, 2, 3"),
        ([*HEADED[:-1], ["H", "1", "5", *BARE[7][1:]]], "values beyond its column 12"),
        ([*HEADED[:-1], ["H", "OVER", *BARE[7][1:]]], "well H1: 'OVER' is not a finite number"),
        ([["row", "column", "value"], ["1", "2", "3"]], "tell it without --plate"),
        (SETTINGS, "no grid of readings"),
    ],
)
def test_what_could_shift_a_reading_is_refused(tmp_path, lines, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, text(lines))


def test_an_empty_well_is_still_to_come_unless_spaces_hide_which_it_is(tmp_path):
    lines = [*HEADED[:-1], ["H", "", "OVER", ">3", *BARE[7][3:]]]
    plate = read(tmp_path, text(lines), missing=["OVER"], censored="bound")
    assert (plate.unfilled, plate.place(84), plate.signs[85]) == (1, "well H2", ">")
    assert np.isnan(plate.cells.values[84])
    with pytest.raises(FormatError, match="spaces do not show"):
        read(tmp_path, text(lines, " "))


def test_controls_are_wells_rows_and_columns():
    plate = Plate.with_controls(96, "a02, H,12")
    expected = {"A2", *(f"H{number}" for number in NUMBERS), *(f"{row}12" for row in "ABCDEFG")}
    assert set(map(plate.name, plate.controls)) == expected
    for wrong in ("I1", "A13", "0", "A1-A3", "1A", "A,B,C,D,E,F,G,H"):
        with pytest.raises(ArgumentError, match="--controls"):
            Plate.with_controls(96, wrong)


@pytest.mark.parametrize("n_rows", [5, 10, 48])
def test_a_column_has_its_share_of_each_plate_and_of_the_edge(n_rows):
    plate, (cols, rows) = Plate(96), np.divmod(np.arange(480), n_rows)
    layout = spread(rows, cols, plate, first=3)
    assert sorted(zip(layout.cols, layout.rows, strict=True)) == list(zip(cols, rows, strict=True))
    assert list(zip(layout.plates, layout.wells, strict=True)) == [
        (number, well) for number in range(3, 8) for well in range(96)
    ]
    for col in set(cols):
        own = layout.where(layout.cols == col)
        assert np.ptp(np.bincount(own.plates - 3, minlength=5)) <= 1
        assert abs(sum(map(plate.is_at_edge, own.wells)) - n_rows * 36 / 96) < 2
