"""The commands that do one step each: fit, score, classify and compare."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._analysis.kruskal import kruskal
from .._chunked.execute import compute
from .._chunked.resources import slices
from .._errors import InputError, SkippedGroupWarning
from .._io.location import Location
from .._io.results import require_free_table, rows_of, write_table
from .._io.stores import create_store, fingerprint, require_free, seal, store_attributes
from .._io.tables.cells import variable_name
from .._io.workspace import Workspace
from .._models.saving import load_model
from .._outliers.detector import Detector
from .folder import OUTLIERS, SUMMARY
from .inputs import load
from .scoring import score_new
from .summary import Ranking, describe_model, records, summarize

_TABLES = (".csv", ".parquet")
_ROWS_AT_ONCE = 2**18


def fit(source: str, output: str, detector: Detector, options: dict[str, Any]) -> dict[str, Any]:
    require_free(Location.of(output), "model")
    archive, _ = load(source, options)
    detector = archive.adapt(detector)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkippedGroupWarning)  # The result lists them.
        detector.fit(archive.lazy()).save(output)
    described = describe_model(detector)
    return {"output": str(Location.of(output)), **described, "warnings": archive.warnings}


def _require_output(target: Location, kind: str, column: str) -> None:
    if target.name.endswith(".zarr"):
        require_free(target, kind)
    elif target.name.endswith(_TABLES):
        require_free_table(target, column)
    else:
        raise InputError(f"The output must end in .zarr, .csv or .parquet, unlike {target.name!r}.")


def score(source: str, model_path: str, output: str, options: dict[str, Any]) -> dict[str, Any]:
    target, model = Location.of(output), load_model(model_path)
    if not hasattr(model, "score_samples"):
        raise InputError(f"{model_path} holds a {type(model).__name__}, which gives no depths.")
    _require_output(target, "scores", "outlyingness")
    # A run's own list of outliers is not ours to replace.
    listed = (
        f"{target.name.rpartition('.')[0]}.{OUTLIERS}"
        if (target.parent / SUMMARY).exists()
        else OUTLIERS
    )
    if target.name == listed:
        raise InputError(f"{OUTLIERS} is written beside the scores. Give the scores another name.")
    if isinstance(model, Detector):
        require_free_table(target.parent / listed, "outlyingness")
    archive, stamp = load(source, options)
    if archive.omit:
        model._tolerate_gaps()
    stamp = fingerprint(stamp, store_attributes(Location.of(model_path))["fingerprint"])
    with Workspace.beside(target, resumable=True) as work:
        scores = score_new(model, archive.lazy(), work.draft(f"scores-{stamp}"))
        ranking, plan = Ranking(scores, archive), {target.name: "replace"}
        if target.name.endswith(_TABLES):
            write_table(ranking.tables(np.arange(len(ranking.depths))), work.draft(target.name))
        else:
            create_store(scores, work.draft(target.name), "Writing scores")
            seal(work.draft(target.name), "scores")
        if isinstance(model, Detector):
            write_table(ranking.outlier_tables(), work.draft(listed))
            plan[listed] = "replace"
        summary = summarize(ranking, archive, model)
        work.publish(plan)
    return summary


def classify(
    train: str, by: str, apply: str, output: str, classifier: Any, options: dict[str, Any]
) -> dict[str, Any]:
    target = Location.of(output)
    _require_output(target, "classes", "predicted")
    (known, _), (unknown, _) = load(train, options), load(apply, options)
    classifier = known.adapt(classifier).fit(known.lazy(), by)
    if unknown.omit:
        classifier._tolerate_gaps()
    curves = classifier._query_input(unknown.lazy())
    (depths,) = compute("Classifying", classifier._depths(curves))
    names = classifier.classes_.astype(str).tolist()
    winners = np.where(np.isnan(depths).any(axis=1), -1, classifier._scores(depths).argmax(axis=1))
    columns = {"predicted": np.array([*names, ""], object)[winners]}
    for name, column in zip(names, depths.T, strict=True):
        columns[variable_name(f"depth_{name}", list(columns))] = column
    result = xr.Dataset({name: curves.per_curve(values, name) for name, values in columns.items()})
    with Workspace.beside(target) as work:
        if target.name.endswith(_TABLES):
            parts = slices(len(curves), _ROWS_AT_ONCE)
            write_table(
                (rows_of(result, np.arange(p.start, p.stop), "predicted") for p in parts),
                work.draft(target.name),
            )
        else:
            create_store(result, work.draft(target.name))
            seal(work.draft(target.name), "classes")
        work.publish({target.name: "replace"})
    counts = dict(
        zip(names, np.bincount(winners + 1, minlength=len(names) + 1)[1:].tolist(), strict=True)
    )
    return {
        "output": str(target),
        "n_curves": len(curves),
        "n_unscored": int((winners < 0).sum()),
        "classes": counts,
        "warnings": known.warnings + unknown.warnings,
    }


def compare(
    source: str, by: str, depth: Any, options: dict[str, Any], **test: Any
) -> dict[str, Any]:
    archive, _ = load(source, options)
    result = kruskal(archive.lazy(), by, archive.adapt(depth), **test)
    return {
        "statistic": result.statistic,
        "df": result.df,
        "pvalue": result.pvalue,
        "permutation_pvalue": result.permutation_pvalue,
        "groups": records(result.groups.rename_axis("group").reset_index()),
        "pairwise": None if result.pairwise is None else records(result.pairwise),
        "warnings": archive.warnings,
    }
