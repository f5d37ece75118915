"""Build the docs site, with warnings as errors. Run: python docs/site/build.py [FOLDER]

The pages are written for the repository, so they are first copied with their links adjusted.
"""

import inspect
import re
import shutil
import sys
import tempfile
from operator import attrgetter
from pathlib import Path

from sphinx.cmd.build import build_main
from tables import filled

import rpd_dask as rpd

ROOT = Path(__file__).parents[2]
SECTIONS = {
    "Tutorials": "docs/quick-start notebooks/index",
    "How-to": "docs/input docs/how-do-i docs/clusters docs/monitoring deploy/README",
    "Explanation": "docs/detectors docs/methods docs/multi-view docs/performance",
    "Reference": "docs/commands docs/api docs/results docs/glossary",
    "Development": "docs/contributing docs/architecture docs/engine "
    "benchmarks/README benchmarks/paper benchmarks/ablation",
}
_FOLDER_LINKS = {"notebooks": "notebooks/index.md", "deploy": "deploy/README.md"}


def _contents(pages: list[str], *settings: str) -> str:
    return "\n".join(["", "```{toctree}", *settings, "", *pages, "```", ""])


def _public_names() -> list[str]:
    names = [name for name in rpd.__all__ if not inspect.ismodule(getattr(rpd, name))]
    modules = ("plot", "datasets", "xarray")
    return names + [f"{each}.{name}" for each in modules for name in getattr(rpd, each).__all__]


def _reference_page(name: str) -> str:
    found = attrgetter(name)(rpd)
    if not inspect.isclass(found):
        directive = f".. autofunction:: rpd_dask.{name}"
    elif issubclass(found, Exception):
        directive = f".. autoexception:: rpd_dask.{name}\n   :show-inheritance:"
    else:
        directive = f".. autoclass:: rpd_dask.{name}\n   :members:\n   :inherited-members:"
    return f"{name}\n{'=' * len(name)}\n\n{directive}\n"


def _stage(source: Path) -> None:
    for folder in ("docs", "notebooks", "deploy"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("site", ".*"))
    (source / "benchmarks").mkdir()
    for page in ROOT.glob("benchmarks/*.md"):
        shutil.copy(page, source / "benchmarks")
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, source)
    shutil.copy(ROOT / "README.md", source / "index.md")
    notebooks = sorted(file.stem for file in source.glob("notebooks/*.ipynb"))
    (source / "notebooks/index.md").write_text(
        "# Notebooks\n" + _contents(notebooks, ":maxdepth: 1")
    )
    (source / "reference").mkdir()
    for name in _public_names():
        (source / f"reference/{name}.rst").write_text(_reference_page(name))
    endings = {
        "index.md": "".join(
            _contents(pages.split(), ":hidden:", f":caption: {title}")
            for title, pages in SECTIONS.items()
        ),
        "api.md": _contents([f"../reference/{name}" for name in _public_names()], ":hidden:"),
    }
    for page in [source / "index.md", *source.glob("docs/*.md")]:
        text = filled(page.read_text("utf-8"), linked=True)
        text = re.sub(
            r"(\]\((?:\.\./)?)(notebooks|deploy)\)", lambda m: f"{m[1]}{_FOLDER_LINKS[m[2]]})", text
        )
        page.write_text(text + endings.get(page.name, ""), "utf-8")


def main(output: str = "site") -> int:
    with tempfile.TemporaryDirectory() as folder:
        _stage(source := Path(folder) / "source")
        # Built here, since myst-nb leaves a folder of its own beside the output.
        site = f"{folder}/site"
        places = ["-c", str(Path(__file__).parent), "-d", f"{folder}/trees", str(source), site]
        code = build_main(["-q", "-W", "--keep-going", "-b", "html", *places])
        if Path(site).exists():
            shutil.copytree(site, output, dirs_exist_ok=True)
        return code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
