import pytest

from streamcss.data.description import Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import read_results

NAMED = Description((3, 3), ["ABL1", "EGFR", "SEPT2"], ["x", "007", "z"])
EXPECTED = {(2, 2): 1.5, (0, 2): 2.0, (0, 1): 3.0}


def read(tmp_path, content, matrix=NAMED, **options):
    (path := tmp_path / "old.csv").write_text(content)
    return read_results(path, matrix, ReadOptions(**options))


def values(worklist):
    cells = worklist.cells
    return dict(zip(zip(cells.rows, cells.cols, strict=True), cells.values, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "kinase,z,007\nSEPT2,1.5,\nABL1,2,3\n",
        "row,z,'007\n'SEPT2,1.5,NA\nEGFR,,\nABL1,2,3\n",
        '"z" "007"\n"SEPT2" 1.5 NA\n"ABL1" 2 3\n',
        "Screen of May\n\n;z;note;007\nSEPT2;1,5;cloudy\nABL1;2;;3\nChecked by AB\n",
        ",kinase,z,007\n1,SEPT2,1.5,\n2,ABL1,2,3\n",
        "compound,SEPT2,ABL1\nz,1.5,2\n007,,3\n",
        "SEPT2,z,1.5\nABL1,z,2\nABL1,007,3\n",
        "SEPT2,z,1.5,\nABL1,z,2,\nABL1,007,3,\n",
        "z,007,kinase\n1.5,,SEPT2\n2,3,ABL1\n",
        "KINASE,Z,007\nSept2,1.5,\nAbl1,2,3\n",
        "kinase,z,007\nSEPT2,1.5,\nABL1,2,NA\nABL1,NA,3\n",
        "kinase,z,007,like\nSEPT2,1.5,,EGFR\nABL1,2,,SEPT2\nABL1,,3,ABL1\n",
        "kinase,unit,z,007\nSEPT2,ICU,1.5,\nABL1,ER,2,3\n",
    ],
)
def test_a_part_of_the_matrix_in_any_order(tmp_path, content):
    assert values(read(tmp_path, content)) == EXPECTED


def test_the_same_headings_again_and_a_footer_start_no_second_table(tmp_path):
    content = "kinase,z,x\nSEPT2,1.5,\nday 2,z,x,\nABL1,2,3\nStill to do:,x\n"
    assert values(read(tmp_path, content)) == {(2, 2): 1.5, (0, 2): 2, (0, 0): 3}


def test_without_labels_indices_stand_in(tmp_path):
    plain = Description((3, 3))
    assert values(read(tmp_path, ",2,1\n2,1.5,\n0,2,3\n", plain)) == EXPECTED
    assert values(read(tmp_path, "2,2,1.5\n0,2,2\n0,1,3\n", plain)) == EXPECTED
    for content in ("9,2,1\n0,1,2\n", "0,1,2,0\n1,0,1,2\n2,2,1,0\n"):
        with pytest.raises(FormatError):
            read(tmp_path, content, plain)


def test_whole_readings_do_not_pass_for_the_labels_of_numbered_rows(tmp_path):
    numbered = Description((9, 3), list("123456789"), ["x", "y", "z"])
    expected = {(6, 0): 3, (6, 1): 2, (8, 0): 5, (8, 1): 4}
    for content in (
        "x,y,sample\n3,2,7\n5,4,9\n",
        "x,y\n7,3,2\n9,5,4\n",
        "x,y,z\n7,3,2,NA\n9,5,4,\n",
    ):
        assert values(read(tmp_path, content, numbered)) == expected
    with pytest.raises(FormatError, match="no column with the labels of the rows"):
        read(tmp_path, "x,y,z\n1,2,5\n3,4,2\n", numbered)


def test_signs_and_replicates(tmp_path):
    content = ",x,z\nABL1,>10,NA\nABL1,8,NA\nEGFR,,<1\n"
    table = read(tmp_path, content, censored="bound", replicates="mean")
    assert (values(table), table.signs) == ({(0, 0): 9, (1, 2): 1}, [">", "<"])
    assert (table.readings.values.tolist(), table.reading_signs) == ([10, 8], [">", ""])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",x,y\nABL1,1,2\n", "line 1: the matrix has no column 'y'"),
        (",x,z\nABL1,1,2\nMean,1,2\n", "line 3: the matrix has no row 'Mean'"),
        ("row,column,value\nABL2,x,1\n", "line 2: .*did you mean 'ABL1'"),
        (",x,z\nABL1,1,2,5\n", "column 4 has values, under no label"),
        (",x,z\nABL1,1,ND\n", "line 2, column 'z': 'ND' is not a finite number"),
        (",x,sign,z\nABL1,1,>,2\n", "write each in the cell of its value"),
        ("id,x,unit\nABL1,1,nM\nEGFR,1,uM\n", "convert the values to one unit"),
        ("id,x,z\nABL1,1,2\n\nid,z,x\nEGFR,3,4\n", "line 4 .* starts a second table"),
        ("id,x,z\nABL1,1,2\nid,p,q\nEGFR,3,4\n", "line 3 .* starts a second table"),
        ("id x z\nABL1 1\nEGFR 1 2\n", "spaces do not show"),
        (",a,b,c\nABL1,1,2,3\n", "or the labels of the matrix's columns"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, content)
