"""Runs the code in the README and the manual, and checks their links and names."""

import ast
import asyncio
import importlib.util
import inspect
import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import streamcss
import streamcss_adapters
from support import posix_only

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.mark.slow
@pages_with("python")
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "manual"}
    for block in blocks(page, "python"):
        outcome = eval(compile(block, page.name, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)
        if inspect.iscoroutine(outcome):
            asyncio.run(outcome)
    assert capsys.readouterr().out


@pytest.mark.slow
@posix_only
@pages_with("sh")
def test_shell_blocks_run(page, tmp_path, monkeypatch, cli):
    """Plain commands run in this process, which has started already. The README's do not."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    # Installing and testing are what CI itself does.
    script = re.sub(r"pip install \S+ && (pytest .*)?", " ", "".join(blocks(page, "sh")))
    plain_command, printed = r"(?m)^(streamcss [^|&;<>$*`\n]*)$", ""
    for piece in filter(str.strip, re.split(plain_command, script.replace("\\\n", ""))):
        if re.fullmatch(plain_command, piece):
            done = cli(*shlex.split(piece, comments=True)[1:])
            assert done.code == 0, done.err
            printed += done.out
        else:
            shell = subprocess.run(["bash", "-ec", piece], capture_output=True, text=True)
            assert shell.returncode == 0, shell.stderr
            printed += shell.stdout
    assert printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[?']", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    assert {*streamcss.__all__, *streamcss_adapters.__all__} <= named


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("mypy"), reason="needs the lint extra")
def test_the_manuals_code_passes_mypy(tmp_path):
    for page in PAGES:
        code = textwrap.indent("\n".join(blocks(page, "python")), "    ")
        script = tmp_path / f"page_{page.stem.replace('-', '_')}.py"
        script.write_text(f"async def page() -> None:\n{code}\n    pass\n", "utf-8")
    flags = ["--config-file=", "--ignore-missing-imports", "--check-untyped-defs"]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "mypy",
            *flags,
            "--cache-dir",
            ROOT / ".mypy_cache/manual",
            tmp_path,
        ],
        env=os.environ | {"MYPYPATH": os.pathsep.join(map(str, (ROOT, ROOT / "adapters")))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
