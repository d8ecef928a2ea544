import gzip
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from streamcss import Ledger, LimitError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.genetics.reading import read_genotypes
from streamcss_adapters.genetics.tagging import Job, tag_windows, tagged_share
from streamcss_adapters.genetics.windows import fixed_windows, variance_windows
from support import Rig

RANDOM = np.random.default_rng(0)
# Six blocks of 20 SNPs, each block made of copies of three SNPs, some with the alleles swapped.
FOUNDERS = RANDOM.integers(-1, 2, (60, 6, 3))
G = FOUNDERS[:, :, np.arange(20) % 3].reshape(60, 120) * RANDOM.choice([-1.0, 1.0], 120)
G[RANDOM.random(G.shape) < 0.005] = np.nan
IDS, CHROMOSOMES = [f"rs{j}" for j in range(120)], ["1"] * 80 + ["2"] * 40
HEADER = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode "


def hapmap_text(order=range(120)):
    lines = ["#a comment", HEADER + " ".join(f"P{i}" for i in range(60))]
    for j in order:
        calls = ({-1: "TT", 0: "CT", 1: "CC"}.get(value, "NN") for value in G[:, j])
        lines.append(f"{IDS[j]} T/C {CHROMOSOMES[j]} {j + 1} + b c d e f QC+ {' '.join(calls)}")
    return "\n".join(lines)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("g.hmp").write_text(hapmap_text())
    Path("g.txt.gz").write_bytes(gzip.compress(hapmap_text([*range(40, 120), *range(40)]).encode()))
    properties = {"sid": IDS, "chromosome": CHROMOSOMES, "bp_position": np.arange(1, 121)}
    to_bed("g.bed", 1 - G, properties)
    pd.DataFrame(G + 1, columns=IDS).to_csv("g.csv")


@pytest.mark.parametrize("name", ["g.hmp", "g.txt.gz", "g.bed", "g.csv"])
def test_every_format_gives_the_papers_coding(name):
    genotypes = read_genotypes(Path(name), ReadOptions())
    np.testing.assert_array_equal(genotypes.values, G)
    assert genotypes.ids == IDS
    assert genotypes.stretches() == (
        [range(120)] if name == "g.csv" else [range(80), range(80, 120)]
    )


def test_indels_iupac_letters_and_third_alleles():
    rest = "1 5 + b c d e f QC+"
    lines = [f"a -/AT {rest} DD DI II NN", f"b A/G {rest} A R G N", f"c A/G {rest} AA GA AT --"]
    Path("odd.hmp").write_text("\n".join([HEADER + "p q r s", *lines]))
    genotypes = read_genotypes(Path("odd.hmp"), ReadOptions())
    np.testing.assert_array_equal(
        genotypes.values.T, [[-1, 0, 1, np.nan]] * 2 + [[-1, 0, np.nan, np.nan]]
    )
    assert "1 genotypes have a third allele" in genotypes.notes[0]


def test_variance_windows_are_the_longest_that_keep_the_share():
    def kept(start, stop):
        powers = np.linalg.svd(np.nan_to_num(G[:, start:stop]), compute_uv=False) ** 2
        return powers[:3].sum() / powers.sum()

    windows = variance_windows(G, [range(80), range(80, 120)], 3, 0.98)
    assert [j for window in windows for j in window] == list(range(120))
    for window in windows:
        assert kept(window.start, window.stop) >= 0.98
        assert window.stop in (80, 120) or kept(window.start, window.stop + 1) < 0.98
    assert list(map(len, fixed_windows([range(80), range(80, 120)], 30))) == [26, 27, 27, 20, 20]


def test_tagged_share_agrees_with_pandas():
    values = np.where(RANDOM.random(G.shape) < 0.07, RANDOM.integers(-1, 2, G.shape), G)
    values[:, 5] = 1
    windows, tags = [range(60), range(60, 120)], [[0, 21, 41], [61, 100]]
    r_squared = pd.DataFrame(values).corr().to_numpy() ** 2
    tagged = sum(
        (r_squared[np.ix_(w, t)] >= 0.8).any(axis=1).sum()
        for w, t in zip(windows, tags, strict=True)
    )
    assert 5 < tagged < 33
    assert tagged_share(values, windows, tags) == tagged / 119


async def test_windows_run_together_under_one_ledger():
    windows, job = fixed_windows([range(120)], 20), Job(3, 0.5, "greedy", 0, {})
    rig, ledger = Rig(G, delay=0.1), Ledger()
    tags = await tag_windows(rig, windows, job, ledger, lambda: None)
    assert tags == await tag_windows(Rig(G), windows, job, Ledger(), lambda: None)
    assert rig.most_busy > 1
    assert ledger.sent == rig.measured.sum() <= 0.5 * G.size
    with pytest.raises(LimitError):
        await tag_windows(rig, windows, job, Ledger(limit=1000), lambda: None)


@pytest.mark.parametrize(
    ("words", "origin"),
    [
        ([], "the data itself"),
        (["--reference", "g.bed"], "reference"),
        (["--window-size", 20], "fixed size"),
    ],
)
def test_the_command_finds_a_tag_for_nearly_every_snp(cli, words, origin):
    done = cli(
        "tag-snps", "g.hmp", "--columns", 3, "--variance", 0.98, "--seed", 0, "--json", *words
    )
    facts = json.loads(done.out)
    assert facts["windows_from"] == origin
    assert ("from the data itself" in done.err) == (not words)
    assert facts["tagged"] > 0.9 > facts["tagged_at_random"]
    assert facts["cells_measured"] < 0.5 * G.size


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-4], "line 122 does not have one genotype"),
        (lambda text: text.replace("rs7 ", "rs6 "), "share the id 'rs6'"),
        (lambda text: text.replace("T/C 1 9 ", "T/C 1 x "), "line 11: the position 'x'"),
        (lambda text: text[: text.index("rs0")], "no genotypes"),
        (lambda _: "id,a,b\nx,1,7\ny,0,1\n", "genotypes are -1, 0, 1"),
    ],
)
def test_bad_files_are_named(cli, spoil, message):
    Path("bad.txt").write_text(spoil(hapmap_text()))
    assert message in cli("tag-snps", "bad.txt").err


@pytest.mark.parametrize(("name", "output"), [("g.csv", "g.csv"), ("g.bed", "g.bim")])
def test_the_list_does_not_replace_the_genotypes(cli, name, output):
    before = Path(output).read_bytes()
    assert "will not be overwritten" in cli("tag-snps", name, "-o", output).err
    assert Path(output).read_bytes() == before


def test_other_refusals(cli):
    for name in ("g.hmp", "g.bed"):
        assert "--transpose does not apply" in cli("tag-snps", name, "--transpose").err
    assert "least that works" in cli("tag-snps", "g.hmp", "--budget", 0.05).err
    Path("g.bed").write_bytes(Path("g.bed").read_bytes()[:-5])
    assert "cannot be read as PLINK" in cli("tag-snps", "g.bed").err
    Path("g.fam").unlink()
    assert "g.fam is missing" in cli("tag-snps", "g.bed").err


def extracted_by_plink(stem):
    plink = shutil.which("plink1.9") or pytest.skip("plink1.9 is not installed")
    command = [
        plink,
        "--bfile",
        stem,
        "--extract",
        "tags.txt",
        "--write-snplist",
        "--memory",
        "256",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return Path("plink.snplist").read_text()


def test_plink_takes_the_list(cli):
    Path("tags.txt").write_text(cli("tag-snps", "g.bed", "--columns", 3).out)
    assert extracted_by_plink("g") == Path("tags.txt").read_text() != ""


@pytest.mark.parametrize("name", ["hapmap_chr11.hmp", "hapmap_ceu_chr22.csv", "hapmap3_chr1.bed"])
def test_real_files(cli, data, name):
    assert cli("tag-snps", data / name, "-o", "tags.txt", "--seed", 0).code == 0
    tags = Path("tags.txt").read_text()
    assert set(tags.split()) < set(read_genotypes(data / name, ReadOptions()).ids)
    if name.endswith(".bed"):
        assert extracted_by_plink(data / "hapmap3_chr1") == tags
