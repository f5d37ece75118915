"""Regularized projection depth for large archives of curves.

The names in ``__all__`` are the public interface. They load on first use, so that the
command starts fast.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets
    from ._depths.projection import ProjectionDepth, depth
    from ._depths.saving import load_model
    from ._errors import InputError, StoreError
    from ._io.arrays import open_curves

__version__ = "0.1.0"

_HOMES = {
    "._depths.projection": ("ProjectionDepth", "depth"),
    "._depths.saving": ("load_model",),
    "._errors": ("InputError", "StoreError"),
    "._io.arrays": ("open_curves",),
}

__all__ = [
    "InputError",
    "ProjectionDepth",
    "StoreError",
    "datasets",
    "depth",
    "load_model",
    "open_curves",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(module, __name__), name)
    if name in __all__:
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
