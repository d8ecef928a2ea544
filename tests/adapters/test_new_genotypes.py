"""New people's genotypes are matched to a session's alleles."""

import shutil
import sqlite3
import subprocess
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes.matching import matched
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix

nan = np.nan
SAME, TURNED = "1 9 z A G 0/0 0/0 0/0", "1 9 z T C 0/0 0/0 0/0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def vcf(name, *records):
    """Each record is CHROM POS ID REF ALT, and the calls."""
    rows = [record.split() for record in records]
    head = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split()  # noqa: SIM905
    lines = [head + [f"{name[0]}{i}" for i in range(len(rows[0]) - 5)]]
    lines += [[*row[:5], ".", ".", ".", "GT", *row[5:]] for row in rows]
    Path(name).write_text("##fileformat=VCFv4.2\n" + "".join("\t".join(x) + "\n" for x in lines))
    return name


def match(old, new):
    """SNPs × people, and all that is said."""
    old, new = (read_matrix(Path(name), ReadOptions()) for name in (old, new))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = matched(new, old.col_labels, dict(zip(old.col_labels, old.snps, strict=True)))
    return result.data.T, "\n".join([*result.notes, *(str(each.message) for each in caught)])


@pytest.mark.parametrize(
    ("ours", "theirs", "beside", "values", "said"),
    [
        ("G T", "T G 0/0 0/1 1/1", SAME, [1, 0, -1], ""),
        ("G T", "g t 0/0 0/1 ./.", SAME, [-1, 0, nan], ""),
        ("G T", "G . 0/0 0 ./.", SAME, [-1, -1, nan], ""),
        ("A C", "C . 0/0 0/0 0/0", SAME, [1, 1, 1], ""),
        ("A C", "A <*> 0/0 0/0 0/0", SAME, [-1, -1, -1], ""),
        ("G T", "G <NON_REF> 0/0 0/1 1/1", SAME, [-1, nan, nan], "does not have count"),
        ("G T", "G A,T 1/1 1/1 2/2", SAME, [nan, nan, 1], "does not have count"),
        ("C T", "G C,T 1/2 1/1 2/2", SAME, [0, -1, 1], ""),
        ("G T", "G A,T,<NON_REF> 0/0 0/0 0/0", SAME, [-1, -1, -1], ""),
        ("G T", "G A 0/0 0/1 1/1", SAME, [-1, nan, nan], "does not have count"),
        ("G T", "G A 0/0 0/1 1/1", TURNED, [nan] * 3, "do not show the strand"),
        ("G T", "C A 0/0 0/1 1/1", SAME, [-1, 0, 1], "turned to the session's strand"),
        ("G T", "C . 0/0 0/0 0/0", TURNED, [-1, -1, -1], "turned to the session's strand"),
        ("G T", "C . 0/0 0/0 0/0", SAME, [nan] * 3, "do not show the strand"),
        ("A G", "A C,T 0/0 1/1 2/2", SAME, [nan] * 3, "do not show the strand"),
        ("A T", "T A 0/0 0/1 1/1", SAME, [1, 0, -1], "cannot show it"),
        ("A T", "T A 0/0 0/1 1/1", TURNED, [nan] * 3, "do not show the strand"),
        ("A T", "T A,* 0/0 0/1 1/1", TURNED, [nan] * 3, "do not show the strand"),
        ("C G", "G GA,C 0/0 0/2 2/2", TURNED, [nan] * 3, "do not show the strand"),
        ("A T", "T A,* 0/0 0/1 0/2", SAME, [1, 0, nan], "cannot show it"),
        ("G T", "C A,* 0/0 0/1 1/1", SAME, [-1, 0, 1], "turned to the session's strand"),
        ("C G", "G . 0/0 0/0 0/0", TURNED, [nan] * 3, "do not show the strand"),
        ("G .", "G T 0/0 0/1 1/1", SAME, [1, 0, -1], ""),  # the session has GG as 1
        ("G .", "G . 0/0 0/0 0/0", SAME, [1, 1, 1], "cannot show it"),
        ("G .", "G . 0/0 0/0 0/0", TURNED, [nan] * 3, "do not show the strand"),  # CC of a C/G SNP
        ("C CAT", "C . 0/0 0/0 0/0", SAME, [-1, -1, -1], ""),
        ("CA C", "C . 0/0 0/0 0/0", SAME, [nan] * 3, "cannot be matched"),
        ("CA C", "C CTT 0/0 0/1 1/1", SAME, [nan] * 3, "cannot be matched"),
    ],
)
def test_alleles(ours, theirs, beside, values, said):
    old = vcf("old.vcf", f"1 5 a {ours} 0/0 0/0 0/0", SAME)
    found, words = match(old, vcf("new.vcf", f"1 5 a {theirs}", beside))
    np.testing.assert_array_equal(found, [values, [-1] * 3])
    if said:
        assert any(said in line and "'a'" in line for line in words.splitlines())
    else:
        assert not words


def test_one_snp_that_may_be_turned_puts_the_strand_of_an_a_t_snp_in_doubt():
    old = vcf("old.vcf", "1 5 a G T 0/1", "1 6 b A T 0/1", "1 7 c A G 0/1")
    new = vcf("new.vcf", "1 5 a C . 0/0", "1 6 b T . 0/0", "1 7 c A . 0/0")
    np.testing.assert_array_equal(match(old, new)[0], [[nan], [nan], [-1]])


def test_an_insertion_is_not_the_deletion_with_the_same_alleles():
    old = vcf("old.vcf", "1 5 . C CA 0/1", "1 9 z A G 0/1")
    for record, code in (("C CA", -1), ("CA C", nan), ("CA C,CAA", nan)):
        found, words = match(old, vcf("new.vcf", f"1 5 . {record} 0/0", "1 9 z A G 0/0"))
        np.testing.assert_array_equal(found, [[code], [-1]])
        assert ("cannot be matched" in words) == np.isnan(code)


def test_a_table_that_counts_alleles_is_not_taken_for_the_sessions_code(cli):
    vcf("old.vcf", "1 5 a G T 0/0 0/1 1/1 0/0", "1 6 b A C 0/0 0/1 1/1 0/1")
    assert cli("select", "old.vcf", "--columns", 1, "--budget", 1.0, "--session", "s.db").code == 0
    Path("new.csv").write_text("id,a,b\nx,0,2\n")
    assert "beyond -1 to 1" in cli("predict", "s.db", "new.csv").err
    Path("new.csv").write_text("id,x\na,0\nb,2\n")
    assert "beyond -1 to 1" in cli("predict", "s.db", "new.csv", "--transpose").err
    Path("new.csv").write_text("id,a,b\nx,0,1\n")
    assert "coded as in the session" in cli("predict", "s.db", "new.csv").err


def test_hapmap_and_dosages():
    old = vcf("old.vcf", "1 5 a G T 0/1", "1 6 b A C 0/1")
    Path("a.hmp").write_text(
        "rs# alleles chrom pos p q r s\na A/G/T 1 5 AA AG GG GT\nb C 1 6 C C C N"
    )
    np.testing.assert_array_equal(match(old, "a.hmp")[0], [[nan, nan, -1, 0], [1, 1, 1, nan]])
    Path("a.raw").write_text("FID IID PAT MAT SEX PHENOTYPE a_G b_C\nF I 0 0 1 1 0.25 2\n")
    np.testing.assert_array_equal(match(old, "a.raw")[0], [[0.75], [1]])


def test_split_sites_and_repeated_ids():
    records = [
        "1 5 . G T 0/1 1/1",
        "1 5 . G A 0/1 0/0",
        "1 6 . C CA 0/0 0/1",
        "1 6 . CA C 0/1 1/1",
        "1 7 b A G 0/0 0/1",
        "1 8 b A G 1/1 0/0",
        "1 8 b A G 0/1 0/1",
    ]
    old = vcf("old.vcf", *records)
    values = read_matrix(Path(old), ReadOptions()).data.T
    np.testing.assert_array_equal(match(old, old)[0], values)
    for kept in ([0], [1, 4], [1, 0, 3, 2]):  # which changes their names
        expected = np.full_like(values, nan)
        new = vcf("new.vcf", *("chr" + records[j] for j in kept))
        expected[kept] = read_matrix(Path(new), ReadOptions()).data.T
        np.testing.assert_array_equal(match(old, new)[0], expected)
    joined = match(old, vcf("new.vcf", "1 5 . G A,T 2/2 0/1"))[0]
    np.testing.assert_array_equal(joined[:2], [[1, nan], [nan, 0]])


def test_records_that_disagree_and_snps_that_the_session_lacks():
    old = vcf("old.vcf", "1 5 a G T 0/1")
    new = vcf("new.vcf", "1 5 a G T 0/0 0/1 ./.", "1 5 a G T 0/0 1/1 1/1", SAME)
    values, words = match(old, new)
    np.testing.assert_array_equal(values, [[-1, nan, 1]])
    assert "several records of the SNP 'a'" in words
    assert "left out the SNP 'z'" in words
    with pytest.raises(FormatError, match="has none of its SNP 'z'"):
        match(old, vcf("new.vcf", SAME))
    with pytest.raises(FormatError, match="none of its calls can be matched"):
        match(old, vcf("new.vcf", "1 5 a 1 2 0/1"))


def test_it_agrees_with_a_merge_by_plink():
    program = shutil.which("plink1.9") or pytest.skip("plink1.9 is not installed")

    def plink(words):
        command = [program, "--memory", "256", "--make-bed", *words.split()]
        subprocess.run(command, check=True, capture_output=True)

    pairs = ["A C", "A G", "C T", "G T", "T G", "C A"] * 3
    calls = np.repeat(["0/0", "0/1", "1/1"], 6)
    sites = [f"1 {j + 1} s{j} {pair}" for j, pair in enumerate(pairs)]
    old = vcf("old.vcf", *(f"{site} 0/0 0/1 1/1" for site in sites))
    # Through .ped, a homozygote's other allele becomes 0.
    plink(f"--vcf {vcf('new.vcf', *map('{} {}'.format, sites, calls))} --recode --out text")
    plink("--file text --out new")
    assert "\t0\t1\t0\tA\n" in Path("new.bim").read_text()
    plink(f"--vcf {old} --bmerge new --indiv-sort 0 --out merged")
    merged = read_matrix(Path("merged.bed"), ReadOptions())
    expected = merged.data[merged.row_labels.index("n0")]
    Path("flip.txt").write_text("\n".join(f"s{j}" for j in range(0, 18, 2)))
    plink("--bfile new --flip flip.txt --out flipped")
    for name in ("new.bed", "flipped.bed"):
        np.testing.assert_array_equal(match(old, name)[0][:, 0], expected)


def test_a_session_keeps_its_alleles_and_one_without_them_warns(cli):
    calls = " ".join(np.random.default_rng(0).choice(["0/0", "0/1", "1/1"], 20))
    vcf("panel.vcf", f"1 5 a G T {calls}", f"1 6 b A G {calls}", f"1 7 c C T {calls}")
    cli("select", "panel.vcf", "--columns", 1, "--budget", 1.0, "--seed", 0, "--session", "s.db")
    Path("panel.vcf").rename("moved.vcf")
    vcf("new.vcf", "1 5 a G . 0/0")

    def predicted():
        done = cli("predict", "s.db", "new.vcf", "--wide")
        return [round(float(x)) for x in done.out.splitlines()[1].split(",")[1:4]], done.err

    def change(statement):
        with closing(sqlite3.connect("s.db")) as file, file:
            file.execute(statement)

    values, said = predicted()
    assert values == [-1, -1, -1]
    assert "alleles" not in said
    change("DELETE FROM events WHERE event = 'snps'")  # as an earlier release left it
    assert "warning: the session does not have the alleles of the SNP 'a'" in predicted()[1]
    assert cli("resume", "s.db", "--source", "moved.vcf").code == 0
    assert predicted() == (values, said)
    change("UPDATE events SET data = '{\"a\": 1}' WHERE event = 'snps'")
    assert "alleles of its SNPs cannot be read" in cli("predict", "s.db", "new.vcf").err


def test_fill_refuses_genotypes(cli):
    Path("sheet.csv").write_text("row,a\nn0,\n")
    done = cli("fill", "sheet.csv", "--from", vcf("new.vcf", "1 5 a C A 0/0"))
    assert (done.code, "give it to predict" in done.err) == (1, True)
    assert Path("sheet.csv").read_text() == "row,a\nn0,\n"


@pytest.mark.parametrize(("name", "third"), [("a", "A"), (".", "A"), ("b", "*"), ("b", "GA")])
def test_a_third_allele_in_a_split_record_is_not_ref(name, third):
    new = vcf("new.vcf", "1 5 a G T 0/0 0/1 0/0 0/0", f"1 5 {name} G {third} 1/1 0/0 0/1 0/0")
    found, words = match(vcf("old.vcf", "1 5 a G T 0/1"), new)
    np.testing.assert_array_equal(found, [[nan, 0, nan, -1]])
    assert "third allele" in words


@pytest.mark.parametrize(
    ("ours", "theirs"), [("X", "23"), ("23", "chrX"), ("chrM", "26"), ("Y", "24")]
)
def test_plinks_numbers_for_chromosomes(ours, theirs):
    old, new = vcf("old.vcf", f"{ours} 5 . G T 0/1"), vcf("new.vcf", f"{theirs} 5 . G T 1/1")
    assert match(old, new)[0].tolist() == [[1]]
