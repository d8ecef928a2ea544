import gzip
import os
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from bed_reader import to_bed

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix
from streamcss_adapters.genetics.reading import read_genotypes
from streamcss_adapters.genetics.windows import aligned_panel

nan = np.nan
FIXED = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
OLDER = "rs# SNPalleles chrom pos strand genome_build center protLSID assayLSID panelLSID QC_code"
VCF_HEADER = "##fileformat=VCFv4.3\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT p q r s\n"
VCF = (
    VCF_HEADER
    + """1 10 rs1 A G . PASS . GT 0/0 0|1 1/1 ./.
1 20 rs_2 T C . q10 . GT:DP 0/0:7 1/0 1|1:2 1/1:9
1 30 . A C,G . . . GT 0/2 2/2 0/1 0/0
2 10 rs#4 C CAT . . . GT 0 1 . 0/1
2 20 rs5 G . . . . GT 0/0 0/0 0/0 0/0
2 30 rs6 A G . . . DP 1 2 3 4
"""
).replace(" ", "\t")
IDS = ["rs1", "rs_2", "1:30", "rs#4", "rs5", "rs6"]
CALLS = [[-1, 0, 1, nan], [1, 0, -1, -1], [0, 1, nan, -1], [-1, 1, nan, 0], [1] * 4, [nan] * 4]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, content=None, **options):
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_matrix(Path(name), ReadOptions(**options))


def plink(words):
    program = shutil.which("plink1.9") or pytest.skip("plink1.9 is not installed")
    subprocess.run([program, "--memory", "256", *words.split()], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.vcf", VCF),
        ("a.txt", VCF.replace("\n", "\r\n").encode("utf-8-sig")),
        ("a.txt", VCF.replace("\n", "\n" + "##contig=<ID=x>\n" * 9000, 1)),
        ("a.bgz", gzip.compress(VCF[:9].encode()) + gzip.compress(VCF[9:].encode())),
    ],
    ids=["plain", "windows", "long header", "in blocks"],
)
def test_vcf(name, content):
    matrix = read(name, content)
    np.testing.assert_array_equal(matrix.data.T, CALLS)
    assert (matrix.row_labels, matrix.col_labels) == (list("pqrs"), IDS)
    assert holds_genotypes(Path(name))


def test_half_calls_polyploids_and_a_leading_phase_mark():
    matrix = read("a.vcf", VCF_HEADER + "1 10 rs1 A G . . . GT 0/. 0/1/1 |0|1 /1/1")
    np.testing.assert_array_equal(matrix.data.T, [[nan, nan, 0, 1]])


def test_calls_of_an_alt_that_is_not_named_count_as_missing():
    matrix = read("a.vcf", VCF_HEADER + "1 10 rs1 T . . . . GT 0/0 0|1 1/1 0")
    np.testing.assert_array_equal(matrix.data.T, [[1, nan, nan, 1]])
    assert "2 genotypes have an ALT that is not named" in matrix.notes[1]


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("--make-bed", "plink.bed"),
        ("--recode A-transpose", "plink.traw"),
        ("--recode A", "plink.raw"),
        ("--recode AD include-alt tab", "plink.raw"),
        ("--recode vcf-iid bgz", "plink.vcf.gz"),
    ],
)
def test_what_plink_makes_of_a_vcf_reads_the_same(words, name):
    Path("a.vcf").write_text(VCF)
    plink(f"--vcf a.vcf --set-missing-var-ids @:# {words}")
    # A plain .raw file names one allele, which does not settle the sign of rs#4 and rs5.
    matrix, sure = read(name), [0, 1, 2, 5] if words == "--recode A" else slice(None)
    np.testing.assert_array_equal(matrix.data.T[sure], np.array(CALLS)[sure])
    people = [f"{one}_{one}" if name.endswith(".traw") else one for one in "pqrs"]
    assert (matrix.row_labels, matrix.col_labels) == (people, IDS)


def test_plink_extracts_the_tags_of_a_vcf(cli):
    Path("a.vcf").write_text(VCF)
    cli("tag-snps", "a.vcf", "--tags", 6, "--r2", 1, "--reach", 1, "-o", "tags.txt")
    plink("--vcf a.vcf --set-missing-var-ids @:# --extract tags.txt --write-snplist")
    tags = Path("tags.txt").read_text().split()
    assert Path("plink.snplist").read_text().split() == tags == ["rs1", "1:30", "rs#4"]


SPLIT = (
    VCF_HEADER
    + """1 10 . G T . . . GT 0/0 0/1 1/1 0/0
1 10 . G A . . . GT 0/1 0/0 0/0 0/0
1 20 . C CAAAAAAAAAAAAAAAAAAAAAAAAAAT . . . GT 0/0 0/0 0/1 1/1
1 30 rs1 A G . . . GT 1/1 0/1 1/1 0/1
"""
).replace(" ", "\t")


def test_plink_extracts_the_tags_of_a_split_site(cli):
    Path("a.vcf").write_text(SPLIT)
    done = cli("tag-snps", "a.vcf", "--tags", 4, "--r2", 1, "--budget", 1.0, "-o", "tags.txt")
    assert "--set-missing-var-ids '@:#:$1:$2'" in done.err
    assert "will not find" not in done.err
    tags = Path("tags.txt").read_text().split()
    assert tags == ["1:10:G:T", "1:10:A:G", "1:20:C:C" + "A" * 22, "rs1"]
    plink("--vcf a.vcf --set-missing-var-ids @:#:$1:$2 --extract tags.txt --write-snplist")
    assert Path("plink.snplist").read_text().split() == tags


def test_a_reference_panel_need_not_have_the_same_split_sites():
    Path("a.vcf").write_text(SPLIT)
    Path("b.vcf").write_text(SPLIT.replace("10\t.\tG\tA", "15\t.\tG\tA"))
    split, plain = (read_genotypes(Path(name), ReadOptions()) for name in ("a.vcf", "b.vcf"))
    for genotypes, reference, lacking in ((split, plain, 0), (plain, split, 1)):
        panel, count = aligned_panel(genotypes, reference)
        np.testing.assert_array_equal(panel[:, 2:], genotypes.values[:, 2:])
        assert count == lacking


def test_repeated_ids_and_records_are_told_apart(cli):
    more = "1 40 rs1 A G . . . GT 0/0 0/0 0/0 1/1\n1 40 rs1 A G . . . GT 0/0 1/1 0/0 0/0\n"
    matrix = read("a.vcf", SPLIT + more.replace(" ", "\t"))
    assert matrix.col_labels[3:] == ["rs1:1:30:A:G", "rs1:1:40:A:G", "rs1:1:40:A:G#2"]
    np.testing.assert_array_equal(matrix.data.T[4:], [[-1, -1, -1, 1], [-1, 1, -1, -1]])
    done = cli("tag-snps", "a.vcf", "--tags", 6, "--r2", 1, "--budget", 1.0)
    assert "3 SNPs share the id 'rs1'" in done.err
    assert "plink will not find the tags 'rs1:1:30:A:G', " in done.err


def test_raw_dosages_and_ids_shared_between_families():
    header = "FID IID PAT MAT SEX PHENOTYPE a_b_A c_T(/C)\n"
    matrix = read("a.txt", header + "F 1 0 0 1 -9 0.5 2\nG 1 0 0 2 NA NA 0\n")
    np.testing.assert_array_equal(matrix.data, [[0.5, 1], [nan, -1]])
    assert (matrix.row_labels, matrix.col_labels) == (["F_1", "G_1"], ["a_b", "c"])


@pytest.mark.parametrize(
    "text",
    [
        "FID IID PAT MAT SEX PHENOTYPE a_G\nF I 0 0 1 1 2".replace(" ", "\xa0"),
        "fid iid pat mat sex phenotype a_G\nF I 0 0 1 1 2",
        "chr snp (c)m pos counted alt I\n1 a 0 5 G A 2",
    ],
)
def test_a_header_that_an_editor_has_changed_is_not_taken_for_a_tables(text):
    matrix = read("a.txt", text)
    assert (matrix.row_labels, matrix.col_labels, matrix.data.tolist()) == (["I"], ["a"], [[1]])


@pytest.mark.parametrize("cm", ["0", ""])
def test_a_bim_is_read_as_plink_reads_it(cm):
    to_bed("a.bed", np.array([[0.0, 1, 2], [2, 0, 1]]))
    Path("a.bim").write_text(f"#note\n1 a#1 {cm} 5 A G\n\n 1  b\t{cm} -7 A G\n1 #c {cm} 9 T C\n")
    matrix = read("a.bed")
    np.testing.assert_array_equal(matrix.data, [[1, 1], [-1, 0]])
    assert matrix.col_labels == ["a#1", "#c"]
    plink("--bfile a --write-snplist")
    assert Path("plink.snplist").read_text().split() == matrix.col_labels


@pytest.mark.parametrize(
    ("declared", "calls", "values", "note"),
    [
        ("G/A", "AA GA GG NN", [-1, 0, 1, nan], None),
        ("A/G", "A R G NA", [-1, 0, 1, nan], None),
        ("A/G", "a/a A/G -- A-", [-1, 0, nan, nan], None),
        ("G/T", "GG GG GG 00", [-1, -1, -1, nan], None),
        ("-/AT", "DD DI II --", [-1, 0, 1, nan], None),
        ("A/-", "-- A- AA NN", [-1, 0, 1, nan], "read as a deletion"),
        ("+/-", "+ 0 - N", [-1, 0, 1, nan], "read as a deletion"),
        ("A/G", "CC CT TT TT", [-1, 0, 1, 1], "other alleles than they declare"),
        ("A/G", "AA GA AT GG", [-1, 0, nan, 1], "1 genotypes have a third allele"),
        ("A/C/T", "CC CT TT AC", [-1, 0, 1, nan], "1 genotypes have a third allele"),
    ],
)
def test_hapmap_calls(declared, calls, values, note):
    matrix = read("a.hmp", f"{FIXED} p q r s\nrs1 {declared} 1 5 + b c d e f QC+ {calls}")
    np.testing.assert_array_equal(matrix.data.T, [values])
    assert [note in each for each in matrix.notes[1:]] == [True] * bool(note)


@pytest.mark.parametrize("fixed", [FIXED, OLDER, FIXED.removesuffix(" QCcode")])
@pytest.mark.parametrize(
    ("mark", "quote", "row_names"),
    [
        ("\t", "", None),
        (",", "", None),
        (" ", '"', None),
        (",", '"', [""]),  # R's write.csv
        ("\t", '"', []),  # R's write.table
    ],
)
def test_hapmap_layouts(fixed, mark, quote, row_names):
    header, filler = [*fixed.split(), "line 1", "line 2"], ["NA"] * (len(fixed.split()) - 4)
    rows = [
        ["rs1", "A/G", "1", "1e+05", *filler, "AA", "AG"],
        ["rs2", "C/T", "1", "100001", *filler, "", "TT"],
    ]
    if row_names is not None:
        header, rows = row_names + header, [[str(i + 1), *row] for i, row in enumerate(rows)]
    lines = (mark.join(quote + cell + quote for cell in row) for row in [header, *rows])
    matrix = read("a.txt", "\n".join(lines))
    np.testing.assert_array_equal(matrix.data, [[-1, nan], [0, 1]])
    assert (matrix.row_labels, matrix.col_labels) == (["line 1", "line 2"], ["rs1", "rs2"])


def test_hapmap_with_both_tabs_and_spaces():
    text = f"{FIXED} p q\nrs1 A/G 1 5 + b c d e f g AA AG".replace(" ", "\t", 1)
    np.testing.assert_array_equal(read("a.hmp", text.replace("rs1 ", "rs1\t")).data, [[-1], [0]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ped", "F I 0 0 1 1 A G", "plink --file a --make-bed"),
        ("a.bcf", "", "bcftools view a.bcf"),
        ("a.pgen", "", "plink2 --pfile a --make-bed"),
        ("a.vcf", "1\t2\n", "no line that names the columns"),
        ("a.vcf", VCF_HEADER, "no genotypes"),
        ("a.vcf", VCF_HEADER.partition(" FORMAT")[0], "sites only"),
        ("a.vcf", VCF_HEADER + "1 5 a A G . . . DS 0 1 2 0", "without GT"),
        ("a.vcf", VCF[:-5], "line 8 does not have one genotype"),
        ("a.vcf", VCF.replace("0|1", "0|2"), r"line 3: '0\|2' is not a genotype"),
        ("a.raw", "FID IID PAT MAT SEX PHENOTYPE a_A\nF I 0 0 1 1 3", "line 2: '3' is neither"),
        ("a.raw", "FID IID PAT MAT SEX PHENOTYPE a_A", "no genotypes"),
        ("a.raw", "FID IID PAT MAT SEX PHENOTYPE a_A\uff08/G\uff09", "not a SNP and its allele"),
        ("a.raw", '"FID IID PAT MAT SEX PHENOTYPE a_A"\n"F I 0 0 1 1 2"', "names no SNPs"),
        ("a.hmp", f"{FIXED} p\nrs1 A/G 1 5 + b c d e f g AGT", "line 2: 'AGT' is not a genotype"),
        ("a.hmp", FIXED.replace("alleles ", ""), "must begin with rs#, alleles"),
    ],
    ids=range(15),
)
def test_refusals(name, content, message):
    with pytest.raises(FormatError, match=message):
        read(name, content)


def test_reading_flags():
    matrix = read("a.vcf", VCF, drop=IDS[2:], transpose=True)
    np.testing.assert_array_equal(matrix.data, CALLS[:2])
    assert matrix.row_labels == IDS[:2]
    with pytest.raises(FormatError, match="--header does not apply to a VCF"):
        read("a.vcf", header=2)
    with pytest.raises(FormatError, match="--number-duplicates"):
        read("a.vcf", VCF.replace("\tq\t", "\tp\t"))
    assert read("a.vcf", number_duplicates=True).row_labels == ["p", "p (2)", "r", "s"]


@pytest.mark.parametrize("content", [b"", b"id,POS,FID\nx,1,2\n", b"\x1f\x8b\0", bytes(range(256))])
def test_other_files_are_passed_on(content):
    Path("a.raw").write_bytes(content)
    assert not holds_genotypes(Path("a.raw"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_read_once():
    os.mkfifo(pipe := Path("pipe"))
    assert not holds_genotypes(pipe)
    threading.Thread(target=pipe.write_text, args=[VCF], daemon=True).start()
    np.testing.assert_array_equal(read_genotypes(pipe, ReadOptions()).values.T, CALLS)


def test_select_and_predict_read_a_vcf_as_people_by_snps(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).integers(0, 3, (8, 12))
    head = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT "
    lines = [head + " ".join(f"p{i}" for i in range(12))]
    for at, snp in enumerate(counts):
        calls = " ".join(["0/0", "0/1", "1/1"][count] for count in snp)
        lines.append(f"1 {1000 * at + 1} rs{at} A G 50 PASS . GT {calls}")
    (tmp_path / "a.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    done = cli("select", "a.vcf", "--columns", 2, "--budget", 1.0, "--session", "s.db")
    assert "12 rows x 8 columns" in done.err
    first = cli("predict", "s.db", "a.vcf", "--wide").out.splitlines()[1]
    assert first == ",".join(["p0", *(str(count - 1.0) for count in counts[:, 0])])


SHORT_HAPMAP = "rs#,alleles,chrom,pos,p,q\n.,A/G,1,5,AA,AG\n.,C/T,1,9,CT,TT\n"
SHORT_TRAW = "CHR,SNP,(C)M,POS,COUNTED,ALT,p,q\n1,.,0,5,G,A,0,1\n1,.,0,9,T,C,1,1\n"
SHORT_VCF = (VCF_HEADER + "1 5 . A G . . . GT 0/0 0/1 1/1 0/0\n").replace(" ", "\t")


@pytest.mark.parametrize(
    "text",
    [
        SHORT_HAPMAP + "Total,,2,14,,",
        SHORT_HAPMAP + ",,2,14,,",
        SHORT_TRAW + "Total,,0,14,,,1,2",
        SHORT_VCF + "Total\t5" + "\t" * 11,
        "FID,IID,PAT,MAT,SEX,PHENOTYPE,rs1_A\nf,p,0,0,1,-9,2\nf,q,0,0,1,-9,1\nMean,,,,,,1.5",
    ],
)
def test_a_line_of_totals_is_no_record(text):
    with pytest.raises(FormatError, match=r"line 4 .*delete it"):
        read("a.txt", text)


@pytest.mark.parametrize("text", [SHORT_HAPMAP, SHORT_TRAW, SHORT_VCF])
def test_a_chromosome_that_was_saved_as_a_float(text):
    clean = read("a.txt", text)
    saved = read("b.txt", text.replace(",1,5", ",1.0,5").replace("\n1", "\n1.0", 1))
    assert (saved.col_labels, saved.snps) == (clean.col_labels, clean.snps)
    assert saved.col_labels[0] == "1:5"
