"""The docs' examples run, and the references are complete."""

import re
import runpy
import shlex
from itertools import count
from pathlib import Path

import matplotlib
import pytest
from released import public_objects
from runs import invoke

from rpd_dask._cli.commands import main

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    *(
        page
        for name in ("deploy", "docs", "benchmarks")
        for page in sorted(ROOT.glob(f"{name}/*.md"))
    ),
]


def text(page):
    return (ROOT / page).read_text("utf-8")


def examples(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("fleet.toml").write_text(code)
        else:
            for line in code.splitlines():
                invoke(*shlex.split(line.removeprefix("rpd-dask")))


def mentions(prose, word):
    """Whether ``word`` occurs whole, and not just inside a longer name or flag."""
    before = r"(?<![\w-])" if re.match(r"[\w-]", word) else ""
    after = r"(?![\w-])" if re.match(r"[\w-]", word[-1]) else ""
    return re.search(before + re.escape(word) + after, prose) is not None


@pytest.mark.parametrize(
    ("word", "whole", "partial"),
    [
        ("--hour", "`--hour COL`", "`--hour-ending`"),
        ("--u", "`--u`, `--beta`", "`--until`"),
        ("--header", "[--header]", "`--no--header`"),
        ("--no-header", "--no-header", "`--header`"),
        ("`depth", "`depth(curves)`", "`depth_density(depths)`"),
        ("`outlier", "`outliergram`, `outlier`", "`outliergram`, an outlier"),
        ("`report ", "`report DIR`", "`report.html`"),
    ],
)
def test_only_a_whole_word_is_a_mention(word, whole, partial):
    assert mentions(whole, word)
    assert not mentions(partial, word)


def test_the_references_name_the_whole_interface():
    names = [name for name, _ in public_objects()]
    assert [name for name in names if not mentions(text("docs/api.md"), f"`{name}")] == []
    options = [option for command in main.commands.values() for option in command.params]
    flags = {flag for o in options for flag in (*o.opts, *o.secondary_opts) if "--" in flag}
    assert "--no-header" in flags
    words = [*sorted(flags), *(f"`{name} " for name in main.commands)]
    assert [word for word in words if not mentions(text("docs/commands.md"), word)] == []


def test_the_generated_tables_are_current():
    filled = runpy.run_path(str(ROOT / "docs/site/tables.py"))["filled"]
    assert [page.name for page in PAGES if filled(text(page)) != text(page)] == []
    assert "`median`" in filled("<!-- generated: names median -->\n<!-- end -->")


def links():
    """Each link within the repository, as its page, the file it leads to and its anchor or ""."""
    return [
        (page, page.parent / path if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text(page))
    ]


def anchors(markdown):
    """The anchors that GitHub gives a page's headings."""
    prose = re.sub(r"^```.*?^```", "", markdown, flags=re.DOTALL | re.MULTILINE)
    found = []
    for heading in re.findall(r"^#{1,6} +(.*?) *$", prose, re.MULTILINE):
        shown = re.sub(r"\]\([^)]*\)", "", heading)
        slug = re.sub(r"[^\w -]", "", shown.lower()).replace(" ", "-")
        numbered = (f"{slug}-{number}" if number else slug for number in count())
        found.append(next(anchor for anchor in numbered if anchor not in found))
    return found


def test_links_lead_somewhere():
    assert len(links()) > 20
    assert [(page, target) for page, target, _ in links() if not target.exists()] == []


def test_anchors_name_a_heading():
    anchored = [link for link in links() if link[2]]
    assert anchored
    assert [
        f"{page.name}: {target.name}#{anchor}"
        for page, target, anchor in anchored
        if anchor not in anchors(text(target))
    ] == []


def test_anchors_come_from_headings_alone():
    page = "# Exit codes\n```sh\n# comment\n```\n## …use `--by`, or [not](a.md)?\n## Exit codes\n"
    assert anchors(page) == ["exit-codes", "use---by-or-not", "exit-codes-1"]
