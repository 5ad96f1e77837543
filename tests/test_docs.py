"""Runs the manual. Blocks fenced as `sh` or `python` run; `bash` is kept for set-up, which other tests cover."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DEFAULT_URL = "http://127.0.0.1:8080"
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def blocks_of(page, languages=tuple(RUNNERS)):
    found = re.findall(r"^```([^\n]*)\n(.*?)^```$", page.read_text(), re.M | re.S)
    return [(language, code) for language, code in found if language in languages]


def emulates(page):
    return any("corba-mininet" in code for _, code in blocks_of(page))


def environment(url):
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "CORBA_URL": url}


def run_blocks(blocks, folder, url):
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    for language, code in blocks:
        command = [*RUNNERS[language], code.replace(DEFAULT_URL, url)]
        done = subprocess.run(command, cwd=folder, env=environment(url), capture_output=True, text=True, input="")
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p) and not emulates(p)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, live_controller):
    run_blocks(blocks_of(page), tmp_path, live_controller.url)


@pytest.mark.mininet(timed=False)
@pytest.mark.parametrize("name", ["mininet.md", "your-own.md"])
def test_the_examples_of_a_page_that_emulates_run(tmp_path, name):
    run_blocks(blocks_of(ROOT / "docs" / name), tmp_path, DEFAULT_URL)


@pytest.mark.mininet(timed=False)
def test_the_tutorial_can_be_followed(tmp_path):
    """Its first block is one terminal, into which the `mininet` blocks are typed; the other blocks are a second."""
    (_, start), *steps = blocks_of(ROOT / "docs/tutorial.md", ("sh", "python", "mininet"))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*RUNNERS["sh"], start], cwd=tmp_path, env=environment(DEFAULT_URL), **pipes) as prompt:

        def type_in(lines):
            print(lines, "sh echo END-OF-STEP", sep="", file=prompt.stdin, flush=True)
            return "".join(iter(lambda: prompt.stdout.readline() or "END-OF-STEP\n", "END-OF-STEP\n"))

        said = type_in("")
        for language, code in steps:
            if language == "mininet":
                said += type_in(code)
            else:
                run_blocks([(language, code)], tmp_path, DEFAULT_URL)
        said += type_in("log\n")
    assert prompt.returncode == 0, said
    assert (" 0% packet loss" in said, said.count(": completed"), "ERROR" in said) == (True, 3, False), said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
