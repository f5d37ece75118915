"""Where each public name lives, and what ``--depth`` or ``--detector`` calls it."""

from importlib import import_module
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]


class Export(NamedTuple):
    module: str
    depth: str | None = None
    detector: str | None = None


EXPORTS = {
    "ProjectionDepth": Export("_depth.projection", depth="rpd"),
    "IntegratedDepth": Export("_depth.pointwise", depth="fd"),
    "InfimalDepth": Export("_depth.pointwise", depth="id"),
    "ModifiedBandDepth": Export("_depth.pointwise", depth="mbd"),
    "RegularizedHalfspaceDepth": Export("_depth.halfspace", depth="rhd"),
    "GroupedDepth": Export("_depth.grouped"),
    "BaseDepth": Export("_depth.custom"),
    "depth": Export("_depth.depth_function"),
    "OutlierDetector": Export("_outliers.depth_detector", detector="depth"),
    "MultiViewDetector": Export("_outliers.multiview.detector", detector="multiview"),
    "FunctionalBoxplot": Export("_outliers.boxplot", detector="boxplot"),
    "Outliergram": Export("_outliers.outliergram", detector="outliergram"),
    "MagnitudeShape": Export("_outliers.magnitude_shape", detector="msplot"),
    "BaseDetector": Export("_outliers.custom"),
    "DDClassifier": Export("_analysis.classifiers"),
    "MaxDepthClassifier": Export("_analysis.classifiers"),
    "KruskalResult": Export("_analysis.kruskal"),
    "kruskal": Export("_analysis.kruskal"),
    "central_region": Export("_analysis.central_curves"),
    "deepest": Export("_analysis.central_curves"),
    "median": Export("_analysis.central_curves"),
    "trimmed_mean": Export("_analysis.central_curves"),
    "load_model": Export("_base.saving"),
    "open_curves": Export("_io.arrays.open_curves"),
    "ingest": Export("_io.ingest"),
    "run": Export("_pipeline.commands.run"),
    "update": Export("_pipeline.commands.update"),
    "monitor": Export("_pipeline.commands.monitor"),
    "mute": Export("_pipeline.commands.decisions"),
    "accept": Export("_pipeline.commands.decisions"),
    "forget": Export("_pipeline.commands.forget"),
    "progress": Export("_pipeline.progress"),
    "AlertsError": Export("_errors"),
    "ClusterError": Export("_errors"),
    "InputError": Export("_errors"),
    "InputWarning": Export("_errors"),
    "SkippedGroupWarning": Export("_errors"),
    "LockedError": Export("_errors"),
    "StoreError": Export("_errors"),
}
DEPTHS = {export.depth: name for name, export in EXPORTS.items() if export.depth}
DETECTORS = {export.detector: name for name, export in EXPORTS.items() if export.detector}


def exported(name: str) -> object:
    """Import a public name. Nothing loads before its first use, so that the command starts fast."""
    return getattr(import_module(f".{EXPORTS[name].module}", __package__), name)


def is_built_in(definition: object) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] == _PACKAGE
