"""The docs' examples run, and the references are complete."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from runs import invoke

import rpd_dask as rpd
from rpd_dask._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "deploy/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text("utf-8")


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                invoke(*shlex.split(line.removeprefix("rpd-dask")))


def test_the_references_name_the_whole_interface():
    names = [*rpd.__all__, *rpd.plot.__all__, *rpd.datasets.__all__]
    assert [name for name in names if f"`{name}" not in text("docs/api.md")] == []
    flags = {
        flag for c in main.commands.values() for p in c.params for flag in p.opts if "--" in flag
    }
    words = [*flags, *(f"`{name} " for name in main.commands)]
    assert [word for word in words if word not in text("docs/commands.md")] == []


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[#)]", text(page))
    ]
    assert len(links) > 20
    assert [link for page, link in links if not (page.parent / link).exists()] == []
