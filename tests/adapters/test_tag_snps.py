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
from streamcss_adapters.genetics.tagging import Job, tag_windows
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
        calls = ({-1: "CC", 0: "CT", 1: "TT"}.get(value, "NN") for value in G[:, j])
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


async def test_windows_share_one_budget_and_one_ledger():
    windows, job = fixed_windows([range(120)], 20), Job(3, 0.5, "greedy", 0, {})
    rig, ledger = Rig(G), Ledger()
    tags = await tag_windows(rig, windows, job, ledger, lambda: None)
    assert tags == await tag_windows(Rig(G), windows, job, Ledger(), lambda: None)
    assert all(set(own) < set(window) for own, window in zip(tags, windows, strict=True))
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
@pytest.mark.parametrize("objective", ["cover", "explain"])
def test_the_command_finds_a_tag_for_nearly_every_snp(cli, words, origin, objective):
    words = [*words, "--objective", objective]
    done = cli(
        "tag-snps", "g.hmp", "--columns", 3, "--variance", 0.98, "--seed", 0, "--json", *words
    )
    facts = json.loads(done.out)
    assert facts["windows_from"] == origin
    assert ("from the data itself" in done.err) == (origin == "the data itself")
    assert facts["tagged"] > 0.9 > facts["tagged_at_random"]
    assert facts["cells_measured"] < 0.5 * G.size


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-4], "line 122 does not have one genotype"),
        (lambda text: text.replace("rs7 ", "rs6 "), "share the id 'rs6'"),
        (lambda text: text.replace("T/C 1 9 ", "T/C 1 x "), "line 11: the position 'x'"),
        (lambda text: text[: text.index("rs0")], "no genotypes"),
        (lambda _: "id,a,b\nx,1,7\ny,0,1\n", "say --missing=7"),
        (lambda _: "id,a,b\nx,5,7\ny,0,1\n", "it has 0, 1, 5, 7\n"),
        (lambda _: "id,a,b,a\nx,1,0,1\ny,0,1,1\n", "share the id 'a'"),
        (lambda _: "id,a,b c\nx,1,0\ny,0,1\n", "'b c' would not be one word"),
    ],
)
def test_bad_files_are_named(cli, spoil, message):
    Path("bad.txt").write_text(spoil(hapmap_text()))
    assert message in cli("tag-snps", "bad.txt").err


@pytest.mark.parametrize(("name", "output"), [("g.csv", "g.csv"), ("g.bed", "g.bim")])
def test_the_list_does_not_replace_the_genotypes(cli, name, output):
    before = Path(output).read_bytes()
    for flag in ("-o", "--pairs"):
        assert "will not be overwritten" in cli("tag-snps", name, flag, output).err
    assert Path(output).read_bytes() == before


def test_other_refusals(cli):
    for name in ("g.hmp", "g.bed"):
        assert "--transpose does not apply" in cli("tag-snps", name, "--transpose").err
    for words, message in [
        (["--budget", 0.05], "least that works"),
        (["--budget", 0.05, "--method", "greedy"], "least that works"),
        (["--objective", "cover", "--center"], "do not apply to --objective cover"),
        (["--method", "greedy", "--coverage", 0.5], "do not apply to --objective explain"),
        (["--tags", 5, "--window-size", 9], "--tags and --window-size both"),
        (["--r2", 80], "--r2 must be above 0 and at most 1"),
        (["-o", "x", "--pairs", "x"], "the same file"),
    ]:
        assert message in cli("tag-snps", "g.hmp", *words).err
    Path("g.bed").write_bytes(Path("g.bed").read_bytes()[:-5])
    assert "cannot be read as PLINK" in cli("tag-snps", "g.bed").err
    Path("g.fam").unlink()
    assert "g.fam is missing" in cli("tag-snps", "g.bed").err


def facts_of(cli, *words):
    return json.loads(cli("tag-snps", *words, "--seed", 0, "--json").out)


def test_a_method_or_one_of_its_options_implies_the_objective_explain(cli):
    said = facts_of(cli, "g.hmp", "--columns", 3, "--objective", "explain")
    assert (said["objective"], said["method"]) == ("explain", "greedy")
    for words in (["--method", "greedy"], ["--max-rounds", 3]):
        assert facts_of(cli, "g.hmp", "--columns", 3, *words) == said
    assert facts_of(cli, "g.hmp", "--columns", 3)["objective"] == "cover"


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "greedy", "uniform", "norm", "iterative"])
@pytest.mark.parametrize("budget", [0.6, 1.0])
def test_a_snp_that_does_not_vary_is_never_a_tag(cli, method, budget):
    # With rare alleles, a constant column is the best single predictor of the others.
    values = (np.random.default_rng(1).random((60, 20)) < 0.15) - 1.0
    values[:, ::2] = -1
    pd.DataFrame(values, columns=IDS[:20]).to_csv("rare.csv")
    words = ["--window-size", 10, "--columns", 3, "--budget", budget]
    facts = facts_of(cli, "rare.csv", *words, *(["--method", method] if method else []))
    assert set() < set(facts["tags"]) <= set(IDS[1:20:2])
    assert facts["cells_measured"] <= budget * values.size
    assert len(facts["tags"]) == 6 or (method and budget < 1)


def test_it_stops_at_the_coverage_or_says_what_would_reach_it(cli):
    facts = facts_of(cli, "g.hmp", "--coverage", 0.5, "--budget", 1.0)
    # The largest groups of copies have seven SNPs.
    assert (len(facts["tags"]), facts["tagged"], facts["windows"]) == (9, 63 / 120, [])
    assert "more tags with --tags" in cli("tag-snps", "g.hmp", "--coverage", 0.5, "--tags", 4).err
    assert "a larger --budget" in cli("tag-snps", "g.hmp", "--coverage", 1, "--budget", 0.1).err


@pytest.mark.parametrize("threshold", [0.5, 0.8])
def test_the_pairs_and_the_share_agree_with_pandas(cli, threshold):
    random = np.random.default_rng(2)
    values = np.where(random.random(G.shape) < 0.07, random.integers(-1, 2, G.shape), G)
    values[:, 5] = 1
    (frame := pd.DataFrame(values, columns=IDS)).to_csv("noisy.csv")
    facts = facts_of(cli, "noisy.csv", "--tags", 12, "--r2", threshold, "--pairs", "pairs.tsv")
    r2 = (frame.corr() ** 2).drop(index="rs5")[facts["tags"]]
    covered, pairs = r2.max(axis=1) >= threshold, pd.read_table("pairs.tsv", index_col="snp")
    assert 12 < covered.sum() < 119
    assert facts["tagged"] == covered.mean()
    assert pairs.tag.dropna().to_dict() == r2[covered].idxmax(axis=1).to_dict()
    np.testing.assert_allclose(pairs.r2, r2.max(axis=1).where(covered), atol=1e-4)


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


@pytest.mark.slow
def test_coverage_of_a_real_panel(cli, data):
    path = data / "hapmap_ceu_chr22.csv"
    runs = [json.loads(cli("tag-snps", path, "--seed", seed, "--json").out) for seed in range(5)]
    assert {(len(run["tags"]), run["cells_measured"]) for run in runs} == {(120, 23_358)}
    assert np.mean([run["tagged"] for run in runs]) >= 0.70
    assert facts_of(cli, path, "--budget", 1.0)["tagged"] >= 0.74
