import ast
from pathlib import Path

import rpd_dask

LAYERS = (
    "_kernels",
    "_chunked",
    "_io",
    "datasets",
    "_depths",
    "_analysis",
    "_report",
    "plot",
    "_pipeline",
    "_cli",
)


def imports(layer):
    """What a layer's modules import: our own layers by name, and other packages."""
    folder = Path(rpd_dask.__file__).parent / layer
    for path in folder.rglob("*.py"):
        to_root = len(path.relative_to(folder).parts) + 1
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module and node.level in (0, to_root):
                yield node.module.partition(".")[0]
            elif isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)


def test_imports_point_down():
    assert "_kernels" in set(imports("_depths"))
    for height, layer in enumerate(LAYERS):
        assert not set(imports(layer)) & set(LAYERS[height + 1 :]), layer
    assert not set(imports("_kernels")) & {"dask", "xarray", "pandas"}
