"""Regularized projection depth for large archives of curves.

The names in ``__all__`` are the public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._exports import EXPORTS as _EXPORTS
from ._exports import exported as _exported
from ._version import VERSION as _VERSION

if TYPE_CHECKING:  # For editors, which cannot follow _exports.py.
    from . import datasets as datasets
    from . import plot as plot
    from ._analysis.central_curves import central_region as central_region
    from ._analysis.central_curves import deepest as deepest
    from ._analysis.central_curves import median as median
    from ._analysis.central_curves import trimmed_mean as trimmed_mean
    from ._analysis.classifiers import DDClassifier as DDClassifier
    from ._analysis.classifiers import MaxDepthClassifier as MaxDepthClassifier
    from ._analysis.kruskal import KruskalResult as KruskalResult
    from ._analysis.kruskal import kruskal as kruskal
    from ._base.saving import load_model as load_model
    from ._depth.custom import BaseDepth as BaseDepth
    from ._depth.depth_function import depth as depth
    from ._depth.grouped import GroupedDepth as GroupedDepth
    from ._depth.halfspace import RegularizedHalfspaceDepth as RegularizedHalfspaceDepth
    from ._depth.pointwise import InfimalDepth as InfimalDepth
    from ._depth.pointwise import IntegratedDepth as IntegratedDepth
    from ._depth.pointwise import ModifiedBandDepth as ModifiedBandDepth
    from ._depth.projection import ProjectionDepth as ProjectionDepth
    from ._errors import AlertsError as AlertsError
    from ._errors import ClusterError as ClusterError
    from ._errors import InputError as InputError
    from ._errors import InputWarning as InputWarning
    from ._errors import LockedError as LockedError
    from ._errors import SkippedGroupWarning as SkippedGroupWarning
    from ._errors import StoreError as StoreError
    from ._io.arrays.open_curves import open_curves as open_curves
    from ._io.ingest import ingest as ingest
    from ._outliers.boxplot import FunctionalBoxplot as FunctionalBoxplot
    from ._outliers.custom import BaseDetector as BaseDetector
    from ._outliers.depth_detector import OutlierDetector as OutlierDetector
    from ._outliers.magnitude_shape import MagnitudeShape as MagnitudeShape
    from ._outliers.multiview.detector import MultiViewDetector as MultiViewDetector
    from ._outliers.outliergram import Outliergram as Outliergram
    from ._pipeline.commands.decisions import accept as accept
    from ._pipeline.commands.decisions import mute as mute
    from ._pipeline.commands.forget import forget as forget
    from ._pipeline.commands.monitor import monitor as monitor
    from ._pipeline.commands.run import run as run
    from ._pipeline.commands.update import update as update
    from ._pipeline.progress import progress as progress
else:
    __all__ = sorted([*_EXPORTS, "datasets", "plot"])

    def __getattr__(name: str) -> object:
        if name in _EXPORTS:
            return _exported(name)
        if name in __all__:
            return _import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = _VERSION
