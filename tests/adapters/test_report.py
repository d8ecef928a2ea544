"""The report, in a real browser."""

import base64
import os
import re
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from streamcss import select
from streamcss_adapters.printable import number
from support import families

HOSTILE = ['</script><img src=x onerror="document.title=1">', "<b>&amp;</b>", "<!--<script>", "1"]
FRAME = pd.DataFrame(families(0, (50, 30)), columns=[*HOSTILE, *(f"c{j}" for j in range(26))])
FRAME.index = [*HOSTILE, *(f"r{i}" for i in range(46))]
RUN = ["--columns", 4, "--budget", 0.4, "--seed", 0, "--center", "--session", "s.db"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    if not all(programs):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1100,2600"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in (*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.fixture
def opened(cli, browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")

    def run(*flags):
        done = cli("report", "s.db", "-o", "report.html", *flags)
        assert done.code == 0, done.err
        browser.get(Path("report.html").resolve().as_uri())
        assert not browser.get_log("browser")
        assert not browser.execute_script("return performance.getEntriesByType('resource')")
        return browser.find_element(By.TAG_NAME, "body").text

    return run


@pytest.mark.slow
def test_a_finished_run(cli, browser, opened):
    cli("select", "m.csv", *RUN, "--include", HOSTILE[0], "--price", 2)
    result = select(FRAME, 4, budget=0.4, seed=0, center=True, include=HOSTILE[:1])
    text, table = opened(), result.complete()
    assert f"{result.estimated_r2.value:.2f}\nR² with the chosen" in text
    assert all(label in text for label in [*result.labels, *HOSTILE])
    assert (browser.title, browser.find_elements(By.TAG_NAME, "img")) == ("s.db, run 1", [])
    assert len(browser.find_elements(By.CSS_SELECTOR, "#curve circle")) == 4
    (row,), (col,) = result.next_cells(1)
    assert f"{FRAME.index[row]} {FRAME.columns[col]} {table.values[row, col]:.3g}" in text
    assert text.endswith(f"{2 * result.cells_measured:,}")

    browser.find_element(By.ID, "find").send_keys("R20")
    cells = browser.find_elements(By.CSS_SELECTOR, "#cells tbody tr:first-child td")
    measured = [cell.get_attribute("class") == "measured" for cell in cells]
    assert measured == table.measured[24, :14].tolist()
    shown = [float(cell.text) for cell in cells]
    np.testing.assert_allclose(shown, table.values[24, :14], rtol=0.006)
    webdriver.ActionChains(browser).move_to_element(cells[col := measured.index(False)]).perform()
    ends = re.search(r"interval (\S+) to (\S+)", browser.find_element(By.ID, "tip").text).groups()
    np.testing.assert_allclose([*map(float, ends)], [table.low[24, col], table.high[24, col]], 1e-3)


def test_what_each_chosen_column_stands_for(cli, opened):
    random = np.random.default_rng(0)
    values = np.repeat(random.normal(size=(60, 3)), [6, 4, 2], axis=1)
    names = [f"{family}{j}" for j, family in enumerate("aaaaaabbbbcc")]
    pd.DataFrame(values + 0.1 * random.normal(size=(60, 12)), columns=names).to_csv("m.csv")
    cli("select", "m.csv", "--columns", 3, "--budget", 0.7, "--session", "s.db", "--seed", 0)
    lines = re.findall(r"^\d ([abc])\d+ \S+ (\d) (.*)$", opened(), re.MULTILINE)
    assert [line[:2] for line in lines] == [("a", "5"), ("b", "3"), ("c", "1")]
    assert all(set(re.findall("[abc]", others)) == {family} for family, _, others in lines)


def test_an_unfinished_run(cli, opened):
    cli("init", "s.db", "--shape", 50, 30, *RUN[:-2])
    assert "has not finished" in opened()
    cli("ask", "s.db", "-o", "w.csv")
    sheet = pd.read_csv("w.csv")
    sheet.assign(value=FRAME.to_numpy()[sheet.row, sheet.column])[:-7].to_csv("w.csv", index=False)
    cli("tell", "s.db", "w.csv")
    text = opened()
    assert ("waiting for 7 cells" in text, "The filled table" in text) == (True, True)
    assert "R² on new rows" not in text
    assert re.search(r"Provisional: .*\nThe study is not finished", text)
    assert re.search(r"buy more\?\n.*help.*\n.*\nas it is now", text)


@pytest.mark.slow
def test_a_large_matrix_is_shown_in_part(cli, opened):
    np.save("m.npy", families(0, (400, 3000)))
    cli("select", "m.npy", "--columns", 4, "--budget", 0.03, "--method", "leverage", *RUN[-2:])
    assert "Shown are 250 rows and 60" in opened()
    assert Path("report.html").stat().st_size < 3e6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("matrix", [np.zeros((6, 5)), np.eye(2), 1e300 * families(0, (20, 8))])
def test_awkward_matrices(cli, opened, matrix):
    np.save("m.npy", matrix)
    cli("select", "m.npy", "--columns", 2, "--budget", 1.0, *RUN[-2:])
    text = opened()
    assert "Every cell above has been measured" in text
    assert not re.search(r"\de[-+]\d|\bnan\b|\binf|-0\.0+\b", text, re.IGNORECASE)


def test_the_users_words_stay_text(cli, browser, opened):
    cli("select", "m.csv", *RUN)
    img = HOSTILE[0]
    text = opened("--title", img, "--row-noun", img, "--column-noun", img, "--unit", img)
    assert (browser.title, browser.find_elements(By.TAG_NAME, "img")) == (img, [])
    assert f"of 30 {img}s" in text
    assert img in browser.find_element(By.ID, "scale").text

    values = [0.0, -0.0, -1e-7, 0.00012345, 0.9996, 12.345, -1337.4, 999_999.7, 2.5e13, 1e300]
    written = browser.execute_script("return arguments[0].map((x) => text(x, 3))", values)
    assert written == [number(value) for value in values]


def test_like_is_put_with_like(cli, browser, opened):
    random = np.random.default_rng(0)
    values = np.tile(3 * random.normal(size=(2, 3)) + [[5], [-5]], (8, 4))
    values += np.tile(random.normal(size=(16, 3)), 4) + 0.01 * random.normal(size=(16, 12))
    rows, cols = [f"{'xy'[i % 2]}{i}" for i in range(16)], [f"{'abc'[j % 3]}{j}" for j in range(12)]
    (frame := pd.DataFrame(values, rows, cols)).to_csv("m.csv")
    cli("select", "m.csv", "--columns", 3, "--budget", 1.0, *RUN[-5:])
    opened()
    for switch in ("alike", "only"):
        browser.find_element(By.ID, switch).click()
    header, *lines = browser.execute_script(
        "return [...cells.rows].map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    for labels, kinds in ((header[1:], 3), ([line[0] for line in lines], 2)):
        assert sum(a[0] != b[0] for a, b in pairwise(labels)) == kinds - 1
    shown = np.array([[float(cell or "nan") for cell in line[1:]] for line in lines])
    expected = frame.loc[[line[0] for line in lines], header[1:]].to_numpy()
    measured = np.isfinite(shown)
    assert measured.mean() > 0.25
    np.testing.assert_allclose(shown[measured], expected[measured], rtol=0.006)


@pytest.mark.slow
def test_nothing_is_cut_off_on_a_phone_or_on_paper(cli, browser, opened):
    names = {"columns": "A/PHILIPPINES/472/{}".format, "index": "Subject125Age20_Post_{}".format}
    pd.DataFrame(1000 * FRAME.to_numpy()).rename(**names).to_csv("m.csv")
    cli("select", "m.csv", *RUN, "--price", 2)
    overflow = "return [...document.querySelectorAll('html, .scrolling')]"
    overflow += ".map((each) => each.scrollWidth - each.clientWidth)"
    try:
        for media, width in (("screen", 375), ("print", 672)):  # A4 within its margins
            size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
            opened() if media == "screen" else browser.refresh()
            assert set(browser.execute_script(overflow)) == {0}
            assert len(browser.find_elements(By.CSS_SELECTOR, "#cells td")) >= 3 * 16
        pdf = browser.execute_cdp_cmd("Page.printToPDF", {"preferCSSPageSize": True})["data"]
        assert re.search(rb"MediaBox \[0 0 59[45]\S* 84[12]", base64.b64decode(pdf))
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
