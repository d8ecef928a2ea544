"""The manual's picture of a report: its first sections, in two columns. It needs Chromium."""

import io
import os
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from selenium import webdriver

from matrices import FILES, command_line
from streamcss_adapters.cli import main

WIDTH, HEIGHT = 900, 2600
RUN = ["--columns", "12", "--budget", "0.3", "--center", "--seed", "1"]
WORDS = ["--title", "An informer set for PKIS1", "--row-noun", "kinase"]
WORDS += ["--column-noun", "compound"]
TOPS = "return [...document.querySelectorAll('h2')].map((each) => each.offsetTop - 10)"


def photographed(page):
    """The picture, and where its sections begin."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync hide-scrollbars"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in (*flags.split(), f"window-size={WIDTH},{HEIGHT}"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.get(page.as_uri())
        return Image.open(io.BytesIO(driver.get_screenshot_as_png())), driver.execute_script(TOPS)


if __name__ == "__main__":
    arguments = command_line(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        session = Path(folder, "pkis1.db")
        main(["select", str(arguments.data / FILES["pkis1"]), *RUN, "--session", str(session)])
        main(["report", str(session), *WORDS])
        page, (_, charts, _, _, table, *_) = photographed(session.with_suffix(".html"))
    picture = Image.new("RGB", (2 * WIDTH, max(charts, table - charts)), "white")
    picture.paste(page.crop((0, 0, WIDTH, charts)))
    picture.paste(page.crop((0, charts, WIDTH, table)), (WIDTH, 0))
    picture.quantize(64, Image.Quantize.MAXCOVERAGE).save(arguments.figures / "report.png")
