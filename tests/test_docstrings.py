"""Every public name documents its parameters and its result, and has an example."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from released import own_members, public_objects

import rpd_dask as rpd

OBJECTS = dict(public_objects())
METHODS = {
    f"{name}.{key}": member
    for name, kind in OBJECTS.items()
    if isinstance(kind, type)
    for key, member in own_members(kind)
}


def section(documented, title):
    pattern = rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)"
    found = re.search(pattern, inspect.getdoc(documented) or "", re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", [*OBJECTS, *METHODS])
def test_parameters_and_returns(name):
    documented = (OBJECTS | METHODS)[name]
    assert documented.__doc__
    if isinstance(documented, property) or name.endswith(("Error", "Warning")):
        return
    signature = inspect.signature(documented)
    entries = re.findall(r"^\*{0,2}(\w[\w, ]*)", section(documented, "Parameters"), re.MULTILINE)
    described = {word for entry in entries for word in re.findall(r"\w+", entry)}
    assert described == set(signature.parameters) - {"self"}
    if not isinstance(documented, type) and signature.return_annotation not in (None, "None"):
        assert section(documented, "Returns")


@pytest.mark.parametrize("name", OBJECTS)
def test_there_is_an_example(name):
    assert ">>> " in section(OBJECTS[name], "Examples")


def test_editors_see_every_export_where_it_lives():
    tree = ast.parse(Path(rpd.__file__).read_text("utf-8"))
    (guarded,) = (node.body for node in tree.body if isinstance(node, ast.If))
    homes = {alias.asname: node.module for node in guarded for alias in node.names}
    assert sorted(homes) == rpd.__all__
    for name, module in homes.items():
        assert module is None or getattr(rpd, name).__module__ == f"rpd_dask.{module}"
