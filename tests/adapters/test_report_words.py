"""What the report says, read from its HTML."""

import asyncio
import html
import re
from pathlib import Path

import numpy as np
import pytest

from streamcss import RowStream, select
from streamcss.model.estimate import Estimate
from streamcss_adapters import Session, synthetic
from streamcss_adapters.printable import number, percent, r2_with_interval, with_interval
from streamcss_adapters.report.conclusion import share_in_words
from streamcss_adapters.report.wording import Noun
from support import Rig, sql

M = synthetic.low_rank((40, 20), rank=2, noise=0.3)
RUN = {"n_columns": 3, "budget": 0.6, "seed": 0, "center": True}
FLAGS = ["--columns", 3, "--budget", 0.6, "--seed", 0, "--center"]
NOUNS = ["--row-noun", "enzyme", "--column-noun", "assay"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def report(cli, *flags):
    done = cli("report", "s.db", *flags)
    assert done.code == 0, done.err
    return html.unescape(Path("s.html").read_text("utf-8"))


def study(cli, matrix, *flags):
    np.save("m.npy", matrix)
    assert cli("select", "m.npy", *FLAGS, "--session", "s.db", *flags).code == 0
    return report(cli, *NOUNS)


def conclusion(page):
    return re.search('id="conclusion">(.*?)</p>', page)[1]


def section(page, heading):
    return page.split(f"<h2>{heading}</h2>")[1].partition("</section>")[0]


def dots(page):
    """Across and up, as places in the picture."""
    found = re.findall('<circle cx="(.*?)" cy="(.*?)"', section(page, "Predicted against measured"))
    return np.array(found, dtype=float).T * [[1], [-1]]


def are_drawn(pairs, page):
    return all(np.corrcoef(a, b)[0, 1] > 0.9999 for a, b in zip(pairs, dots(page), strict=True))


def test_numbers_read_well():
    values = 1337.4, -0.0, 0.012345, 1.5, 999.96, 2e-7, 3.14159e20
    expected = ["1,337", "0", "0.0123", "1.5", "1,000", "2×10⁻⁷", "3.14×10²⁰"]
    assert [number(value) for value in values] == expected
    assert with_interval(7.0012, 7.0003, 7.0021) == ("7.001", "7 to 7.002")
    assert r2_with_interval(-1.94, -9.38, 0.17) == ("below 0", "up to 0.17")
    assert r2_with_interval(-0.001, -0.004, 0.2) == ("0.00", "0.00 to 0.20")
    assert r2_with_interval(-2, -3, -1) == ("below 0", "all below 0")
    assert [percent(x) for x in (0, 0.001, 0.5, 0.999)] == ["0%", "under 1%", "50%", "over 99%"]
    shares = [share_in_words(Estimate(x, x - 0.02, x + 0.02)) for x in (-3, 0.49, 0.68, 0.94, 0.97)]
    assert shares == ["next to none", "about half", "about two thirds", "about 94%", "nearly all"]


def test_plurals():
    nouns = "kinase", "assay", "antibody", "virus", "batch", "SNP", "species", "serum, sera"
    plurals = ["kinases", "assays", "antibodies", "viruses", "batches", "SNPs", "species", "sera"]
    assert [Noun.of(noun).many for noun in nouns] == plurals


def test_a_finished_study(cli):
    page, result = study(cli, M, "--price", 2), select(M, **RUN)
    (r2, others), outlook = (result.estimated_r2, result.r2_of_others), result.outlook()
    first, second, third = conclusion(page).split(". ")
    assert first == (
        f"These 3 of 20 assays predict {share_in_words(others)} of the variation in the 17 assays "
        "that would not be measured in a new enzyme "
        f"(probably {others.low:.0%} to {others.high:.0%})"
    )
    assert "counted as known" in second
    assert f"{r2.low:.0%} to {r2.high:.0%}" in second
    assert "choosing more assays" in third.lower()
    assert f"{r2_with_interval(*others)[0]}</strong>R² for the other assays" in page
    buying, wider = section(page, "Should we buy more?"), outlook.more_columns
    assert f"{r2_with_interval(*wider.r2)[0]}</strong>with 6 assays" in buying
    assert f"cost about {2 * wider.extra_cells}<" in buying
    assert are_drawn(result.checked_cells(), page)


def test_the_session_keeps_the_latest_words(cli):
    study(cli, M[:4])
    report(cli, "--title", "First", "--unit", "nM", "--column-noun", "")
    page = report(cli, "--title", "Second")
    assert "<h1>Second</h1>" in page
    assert "4 enzymes × 20 columns · values in nM" in page
    assert len(sql("s.db", "SELECT * FROM events WHERE event = 'wording'")) == 3
    assert "SINGULAR,PLURAL" in cli("report", "s.db", "--row-noun", ",sera").err


def test_the_worst_predicted_columns_are_the_noisy_ones(cli):
    matrix = synthetic.low_rank((60, 30), rank=2, noise=0.02)
    matrix[:, :4] = 0.3 * matrix.std() * np.random.default_rng(0).normal(size=(60, 4))
    exclude = [word for column in range(4) for word in ("--exclude", column)]
    worst = section(study(cli, matrix, *exclude), "The worst-predicted assays")
    assert sorted(re.findall(r"<tr><td>(\d+)<", worst)[:4]) == ["0", "1", "2", "3"]


def test_noise_is_not_said_to_be_predicted(cli):
    page = study(cli, np.random.default_rng(0).normal(size=(40, 8)))
    assert select(np.load("m.npy"), **RUN).estimated_r2.value > 0.1  # from the chosen ones alone
    assert "have not been shown to predict the rest of a new enzyme" in conclusion(page)


def test_too_few_rows_give_no_figure(cli):
    page = study(cli, M[:4])
    assert "is not known how well these 3 of 20 assays predict" in conclusion(page)
    assert "R² on new" not in page


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (2, "Every target is among these 3 of 20 assays"),
        (9, "the 6 targets that would not be measured"),
    ],
)
def test_targets(cli, count, words):
    Path("t.txt").write_text("".join(f"{j}\n" for j in range(count)))
    assert words in conclusion(study(cli, M, "--targets", "t.txt", "--include", 0, "--include", 1))


def test_a_warning_takes_the_confidence_away(cli):
    page = study(cli, np.where(np.random.default_rng(0).random(M.shape) < 0.03, -999, M))
    assert page.index("Warning: ") < page.index('id="conclusion"')
    assert conclusion(page).startswith("Do not rely on this result")


def test_the_log_scale(cli):
    page = study(cli, matrix := np.exp(2 * M / M.std()), "--log")
    assert "in a new enzyme, on the log scale" in conclusion(page)
    assert are_drawn(np.log(select(matrix, **RUN, log=True).checked_cells()), page)


def test_means(cli):
    page = study(cli, M + 5 * M.std() * (np.arange(40) == 7)[:, None], "--goal", "mean")
    assert "estimate a new enzyme's mean over all assays to within" in conclusion(page)
    assert "number 7 has the highest estimate" in conclusion(page)
    assert ("R²" in page, "buy more" in page) == (False, False)


def test_a_stream_is_not_told_to_ask_for_suggestions(cli):
    async def follow():
        async with Session(Rig(M), "s.db") as session:
            await session.drive(RowStream(select(M[:35], **RUN), 6, seed=0))

    asyncio.run(follow())
    page = report(cli)
    assert conclusion(page).startswith("The 3 of 20 columns now in use predict")
    assert ("--suggest" in page, "buy more" in page) == (False, False)


def test_init_and_select_take_the_words(cli):
    assert '"all enzymes"' in cli("init", "s.db", "--shape", 40, 20, *FLAGS, *NOUNS).err
    assert "40 enzymes × 20 assays" in report(cli)
    Path("s.db").unlink()
    assert "<h1>Ours</h1>" in study(cli, M[:4], "--title", "Ours")
    assert "needs --session" in cli("select", "m.npy", *FLAGS, "--title", "Ours").err


def test_columns_that_differ_in_scale_are_drawn_in_standard_deviations():
    result = select(M * 10.0 ** np.arange(20), **RUN, scale=True)
    measured, predicted = result.checked_cells()
    assert 0.5 < measured.std() < 1.5
    assert np.corrcoef(measured, predicted)[0, 1] > 0.7


def test_a_stream_beyond_the_named_rows_says_why_it_has_no_suggestions(cli):
    async def follow():
        async with Session(Rig(M[:35]), "s.db"):
            pass
        async with Session.open("s.db") as session:
            stream = RowStream(select(M[:35], **RUN), 6, n_rows=5, seed=0)
            async for request in session.run(stream):
                request.fulfil(M[request.rows, request.cols])

    asyncio.run(follow())
    assert "no worklist of suggestions" in cli("ask", "s.db", "--suggest", 5).err
