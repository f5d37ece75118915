"""The commands that do one step each: fit, score, classify and compare."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from .._analysis import classifiers
from .._analysis.kruskal import kruskal
from .._chunked.resources import slices
from .._curves.grouping import By
from .._errors import InputError, SkippedGroupWarning
from .._io.location import Location
from .._io.netcdf import require_free_netcdf, write_netcdf
from .._io.results import require_free_table, rows_of, write_table
from .._io.stores import create_store, open_store, require_free, seal, store_attributes
from .._io.tables.cells import variable_name
from .._io.workspace import Workspace
from .._models.interface import Model
from .._models.saving import load_model
from .._options.option import given
from .._options.table import ComparisonOptions, DepthOptions, ReadingOptions
from .._outliers.detector import Detector
from .fingerprints import work_fingerprint
from .folder import OUTLIERS, SUMMARY
from .inputs import load
from .method import depth_from
from .ranking import Ranking
from .scoring import score_new
from .summary import describe_model, records, summarize, unscored_warnings

_TABLES = (".csv", ".parquet")
_ROWS_AT_ONCE = 2**18


def fit(source: str, output: str, detector: Detector, options: ReadingOptions) -> dict[str, object]:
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
    elif target.name.endswith(".nc"):
        require_free_netcdf(target, kind)
    elif target.name.endswith(_TABLES):
        require_free_table(target, column)
    else:
        raise InputError(
            f"The output must end in .zarr, .nc, .csv or .parquet, unlike {target.name!r}."
        )


def _write_arrays(results: xr.Dataset, draft: Location, kind: str) -> None:
    if draft.name.endswith(".nc"):
        write_netcdf(results, draft, kind)
    else:
        create_store(results, draft, f"Writing {kind}")
        seal(draft, kind)


def score(source: str, model_path: str, output: str, options: ReadingOptions) -> dict[str, object]:
    target, loaded = Location.of(output), load_model(model_path)
    if not hasattr(loaded, "score_samples"):
        raise InputError(f"{model_path} holds a {type(loaded).__name__}, which gives no depths.")
    model = Model(loaded)
    _require_output(target, "scores", "outlyingness")
    # A run's own list of outliers is not ours to replace.
    listed = (
        f"{target.name.rpartition('.')[0]}.{OUTLIERS}"
        if (target.parent / SUMMARY).exists()
        else OUTLIERS
    )
    if target.name == listed:
        raise InputError(f"{OUTLIERS} is written beside the scores. Give the scores another name.")
    if model.is_detector:
        require_free_table(target.parent / listed, "outlyingness")
    archive, stamp = load(source, options, loaded)
    if archive.omit:
        model.tolerate_gaps()
    stamp = work_fingerprint(stamp, store_attributes(Location.of(model_path))["fingerprint"])
    with Workspace.beside(target, resumable=True) as work:
        scores = score_new(model, archive, work.draft(f"scores-{stamp}"))
        draft, plan = work.draft(target.name), {target.name: "replace"}
        if not target.name.endswith(_TABLES):
            _write_arrays(scores, draft, "scores")
        if scores.depth.chunks:  # Too many to hold, so they are ranked from a store.
            if not (store := draft).name.endswith(".zarr"):
                _write_arrays(scores, store := work.draft("ranked.zarr"), "scores")
            scores = open_store(store, "scores")
        ranking = Ranking(scores, archive)
        if target.name.endswith(_TABLES):
            write_table(ranking.all_tables(), draft)
        if model.is_detector:
            write_table(ranking.outlier_tables(), work.draft(listed))
            plan[listed] = "replace"
        summary = summarize(ranking, archive, model)
        summary["warnings"] += unscored_warnings(summary, ranking, archive, model)
        work.publish(plan)
    return summary


def classify(
    train: str, by: By, apply: str, output: str, options: Mapping[str, object]
) -> dict[str, object]:
    target = Location.of(output)
    _require_output(target, "classes", "predicted")
    by_depth_alone = options.get("classifier") == "max"
    kind = classifiers.MaxDepthClassifier if by_depth_alone else classifiers.DDClassifier
    classifier, reading = kind(depth_from(options)), given(ReadingOptions, options)
    (known, _), (unknown, _) = load(train, reading), load(apply, reading)
    classifier = known.adapt(classifier).fit(known.lazy(), known.keys(by))
    models = [Model(depth) for depth in classifier.depths_]
    for model in models if unknown.omit else ():
        model.tolerate_gaps()
    curves = models[0].query(unknown.lazy())
    depths, winners = classifiers.classify(classifier, curves)
    names = classifier.classes_.astype(str).tolist()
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
            _write_arrays(result, work.draft(target.name), "classes")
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


def compare(source: str, by: By, options: Mapping[str, object]) -> dict[str, object]:
    depth, test = depth_from(options), given(ComparisonOptions, options)
    archive, _ = load(source, given(ReadingOptions, options))
    seed = given(DepthOptions, options).get("random_state", 0)
    result = kruskal(
        archive.lazy(), archive.keys(by), archive.adapt(depth), random_state=seed, **test
    )
    return {
        "statistic": result.statistic,
        "df": result.df,
        "pvalue": result.pvalue,
        "method": result.method,
        "permutation_pvalue": result.permutation_pvalue,
        "groups": records(result.groups.rename_axis("group").reset_index()),
        "pairwise": None if result.pairwise is None else records(result.pairwise),
        "warnings": archive.warnings,
    }
