"""Imports point down through the layers, however they are spelled."""

import ast
import re
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import rpd_dask
from rpd_dask._exports import EXPORTS

PACKAGE = Path(rpd_dask.__file__).parent
# The loose modules, less those that stand above all the layers.
LOOSE = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__", "xarray"}
# From the bottom up. Parts of one layer may import each other.
LAYERS = (
    {*LOOSE, "_options"},
    {"_kernels"},
    {"_dask"},
    {"_io", "datasets"},
    {"_curves"},
    {"_engine"},
    {"_base"},
    {"_depth"},
    {"_outliers", "_analysis"},
    {"_report", "plot"},
    {"_pipeline"},
    {"_cli", "xarray"},
)
HEIGHT = {f"rpd_dask.{part}": height for height, layer in enumerate(LAYERS) for part in layer}
HOMES = {name: export.module.partition(".")[0] for name, export in EXPORTS.items()}
HOMES["__version__"] = "_version"


def dotted_names(source, package):
    """The absolute name of all that a module of ``package`` imports, at any depth of its code."""
    nodes, roots = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        match node:
            case ast.Import(names=aliases):
                for alias in aliases:
                    yield alias.name
                    if not alias.asname or alias.name == "rpd_dask":
                        if alias.name.partition(".")[0] == "rpd_dask":
                            roots.add(alias.asname or "rpd_dask")
            case ast.ImportFrom(module=module, names=aliases, level=level):
                base = resolve_name("." * level + (module or ""), package)
                for alias in aliases:
                    everything = (base, alias.name) == ("rpd_dask", "*")
                    names = rpd_dask.__all__ if everything else [alias.name]
                    yield from (f"{base}.{name}" for name in names)
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                yield resolve_name(name, package)
    for node in nodes:  # The root loads a name on first use, so each use is an import.
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in roots:
                yield f"rpd_dask.{attribute}"


def imports(source, package):
    """Our own parts as ``rpd_dask.<part>``, and other packages by their first name."""
    found = set()
    for name in dotted_names(source, package):
        first, *rest = name.split(".")
        if first != "rpd_dask":
            found.add(first)
        elif rest:
            found.add(f"rpd_dask.{HOMES.get(rest[0], rest[0])}")
    return found


def imports_by_file(part):
    paths = (
        [PACKAGE / f"{part}.py"] if part in {*LOOSE, "xarray"} else (PACKAGE / part).rglob("*.py")
    )
    files = {path.relative_to(PACKAGE.parent): path.read_text("utf-8") for path in paths}
    return {str(file): imports(code, ".".join(file.parent.parts)) for file, code in files.items()}


def test_every_folder_is_in_one_layer():
    folders = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert sorted(part for layer in LAYERS for part in layer) == sorted(
        {*folders, *LOOSE, "xarray"}
    )


def test_no_folder_has_more_modules_than_can_be_taken_in_at_a_glance():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_the_architecture_page_names_only_what_exists():
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+\.py)`(?: \(`(\w+)`\))?", page)
    assert len(named) > 40
    for path, symbol in named:
        code = (
            (PACKAGE.parent if path.startswith(("tests", "benchmarks")) else PACKAGE) / path
        ).read_text("utf-8")
        assert re.search(rf"\b{symbol}\b", code), (path, symbol)


def test_imports_point_down():
    assert any("rpd_dask._kernels" in names for names in imports_by_file("_engine").values())
    upward = [
        f"{file} imports {name}"
        for height, layer in enumerate(LAYERS)
        for part in layer
        for file, names in imports_by_file(part).items()
        for name in names
        if name.startswith("rpd_dask.") and HEIGHT.get(name, len(LAYERS)) > height
    ]
    assert not upward, "\n".join(sorted(upward))


def imports_among_neighbours():
    """Return what each folder or module imports of those that lie beside it."""
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.stem != "__init__"
    }
    graph = defaultdict(set)
    for module, path in files.items():
        for name in dotted_names(path.read_text("utf-8"), module.rpartition(".")[0]):
            target = name if name in files else name.rpartition(".")[0]
            if target in files and target != module:
                ours, theirs = module.split("."), target.split(".")
                depth = [a == b for a, b in zip(ours, theirs, strict=False)].index(False) + 1
                graph[".".join(ours[:depth])].add(".".join(theirs[:depth]))
    return graph


def test_neighbouring_folders_and_modules_import_one_way():
    graph = imports_among_neighbours()
    TopologicalSorter(graph).prepare()
    graph["rpd_dask._io.store"].add("rpd_dask._io.writing")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_the_pipeline_imports_in_the_order_of_the_architecture_page():
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    listed = re.findall(r"├─ (\w+)", page.partition("\n_pipeline ")[2].partition("\n_report")[0])
    order = [f"rpd_dask._pipeline.{name}" for name in listed]
    assert {path.parent.name for path in PACKAGE.glob("_pipeline/*/*.py")} < set(listed)
    graph = imports_among_neighbours()
    for place, part in enumerate(order):
        assert not graph[part] & set(order[:place]), part


def test_kernels_know_nothing_of_chunks_or_labels():
    for file, names in imports_by_file("_kernels").items():
        assert not names & {"dask", "xarray", "pandas"}, file


@pytest.mark.parametrize(
    "source",
    [
        "from ..._pipeline.commands.run import run",
        "from ..._pipeline import steps",
        "from ..._pipeline import *",
        "from ... import _pipeline",
        "from ... import run",
        "from ... import update as renew",
        "from rpd_dask._pipeline.commands.run import run",
        "from rpd_dask import _pipeline",
        "from rpd_dask import run",
        "import rpd_dask._pipeline.run",
        "import rpd_dask._pipeline.run as running",
        "import rpd_dask\nrpd_dask.run()",
        "def f():\n    return rpd.run()\nimport rpd_dask as rpd",
        "def f():\n    from ... import run",
        "class C:\n    def f(self):\n        import rpd_dask._pipeline",
        "if TYPE_CHECKING:\n    from ..._pipeline.run.folder import Folder",
        "import_module('..._pipeline.run', __package__)",
        "importlib.import_module('rpd_dask._pipeline')",
    ],
)
def test_the_resolver_catches_each_form(source):
    assert imports(source, "rpd_dask._io.formats") == {"rpd_dask._pipeline"}


def test_the_resolver_tells_our_parts_from_their_namesakes():
    source = "from .. import run\nfrom . import plot\nimport datasets.x\nfrom dask import array"
    assert imports(source, "rpd_dask._io.formats") == {"rpd_dask._io", "datasets", "dask"}
    assert imports("from .. import plot, __version__", "rpd_dask._io") == {
        "rpd_dask.plot",
        "rpd_dask._version",
    }
    assert imports("from . import run", "rpd_dask") == {"rpd_dask._pipeline"}
    assert imports("from .. import *", "rpd_dask._io") > {"rpd_dask._pipeline", "rpd_dask.plot"}
