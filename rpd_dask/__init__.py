"""Regularized projection depth for large archives of curves.

The names in ``__all__`` are the public interface. They load on first use, so that the
command starts fast.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, plot
    from ._analysis.boxplot import FunctionalBoxplot
    from ._analysis.classifiers import DDClassifier, MaxDepthClassifier
    from ._analysis.kruskal import KruskalResult, kruskal
    from ._analysis.location import deepest, median, trimmed_mean
    from ._analysis.magnitude_shape import MagnitudeShape
    from ._analysis.outliergram import Outliergram
    from ._analysis.outliers import OutlierDetector
    from ._depths.function import depth
    from ._depths.grouped import GroupedDepth
    from ._depths.halfspace import RegularizedHalfspaceDepth
    from ._depths.pointwise import InfimalDepth, IntegratedDepth, ModifiedBandDepth
    from ._depths.projection import ProjectionDepth
    from ._depths.saving import load_model
    from ._errors import InputError, InputWarning, SkippedGroupWarning, StoreError
    from ._io.arrays import open_curves
    from ._io.ingest import ingest
    from ._pipeline.run import run
    from ._pipeline.update import update

__version__ = "0.1.0"

_HOMES = {
    "._analysis.boxplot": ("FunctionalBoxplot",),
    "._analysis.classifiers": ("DDClassifier", "MaxDepthClassifier"),
    "._analysis.kruskal": ("KruskalResult", "kruskal"),
    "._analysis.location": ("deepest", "median", "trimmed_mean"),
    "._analysis.magnitude_shape": ("MagnitudeShape",),
    "._analysis.outliergram": ("Outliergram",),
    "._analysis.outliers": ("OutlierDetector",),
    "._depths.function": ("depth",),
    "._depths.grouped": ("GroupedDepth",),
    "._depths.halfspace": ("RegularizedHalfspaceDepth",),
    "._depths.pointwise": ("InfimalDepth", "IntegratedDepth", "ModifiedBandDepth"),
    "._depths.projection": ("ProjectionDepth",),
    "._depths.saving": ("load_model",),
    "._errors": ("InputError", "InputWarning", "SkippedGroupWarning", "StoreError"),
    "._io.arrays": ("open_curves",),
    "._io.ingest": ("ingest",),
    "._pipeline.run": ("run",),
    "._pipeline.update": ("update",),
}

__all__ = [
    "DDClassifier",
    "FunctionalBoxplot",
    "GroupedDepth",
    "InfimalDepth",
    "InputError",
    "InputWarning",
    "IntegratedDepth",
    "KruskalResult",
    "MagnitudeShape",
    "MaxDepthClassifier",
    "ModifiedBandDepth",
    "OutlierDetector",
    "Outliergram",
    "ProjectionDepth",
    "RegularizedHalfspaceDepth",
    "SkippedGroupWarning",
    "StoreError",
    "datasets",
    "deepest",
    "depth",
    "ingest",
    "kruskal",
    "load_model",
    "median",
    "open_curves",
    "plot",
    "run",
    "trimmed_mean",
    "update",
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
