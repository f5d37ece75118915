"""Where each public name lives, and what ``--depth`` or ``--detector`` calls it."""

from importlib import import_module
from typing import NamedTuple


class Export(NamedTuple):
    module: str
    depth: str | None = None
    detector: str | None = None


EXPORTS = {
    "ProjectionDepth": Export("_depths.projection", depth="rpd"),
    "IntegratedDepth": Export("_depths.pointwise", depth="fd"),
    "InfimalDepth": Export("_depths.pointwise", depth="id"),
    "ModifiedBandDepth": Export("_depths.pointwise", depth="mbd"),
    "RegularizedHalfspaceDepth": Export("_depths.halfspace", depth="rhd"),
    "GroupedDepth": Export("_depths.grouped"),
    "BaseDepth": Export("_depths.custom"),
    "depth": Export("_depths.function"),
    "OutlierDetector": Export("_outliers.low_depth", detector="depth"),
    "MultiViewDetector": Export("_outliers.multiview.detector", detector="multiview"),
    "FunctionalBoxplot": Export("_outliers.boxplot", detector="boxplot"),
    "Outliergram": Export("_outliers.outliergram", detector="outliergram"),
    "MagnitudeShape": Export("_outliers.magnitude_shape", detector="msplot"),
    "BaseDetector": Export("_outliers.custom"),
    "DDClassifier": Export("_analysis.classifiers"),
    "MaxDepthClassifier": Export("_analysis.classifiers"),
    "KruskalResult": Export("_analysis.kruskal"),
    "kruskal": Export("_analysis.kruskal"),
    "deepest": Export("_analysis.typical"),
    "median": Export("_analysis.typical"),
    "trimmed_mean": Export("_analysis.typical"),
    "load_model": Export("_models.saving"),
    "open_curves": Export("_io.arrays"),
    "ingest": Export("_io.ingest"),
    "run": Export("_pipeline.run"),
    "update": Export("_pipeline.update"),
    "forget": Export("_pipeline.forget"),
    "progress": Export("_pipeline.progress"),
    "AlertsError": Export("_errors"),
    "ClusterError": Export("_errors"),
    "InputError": Export("_errors"),
    "InputWarning": Export("_errors"),
    "SkippedGroupWarning": Export("_errors"),
    "StoreError": Export("_errors"),
}
DEPTHS = {export.depth: name for name, export in EXPORTS.items() if export.depth}
DETECTORS = {export.detector: name for name, export in EXPORTS.items() if export.detector}


def exported(name: str) -> object:
    """Import a public name. Nothing loads before its first use, so that the command starts fast."""
    return getattr(import_module(f".{EXPORTS[name].module}", __package__), name)
