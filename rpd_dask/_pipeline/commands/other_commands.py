"""The commands that change no run's results: fit, score, classify, compare, info and report."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..._analysis import classifiers
from ..._analysis.kruskal import kruskal
from ..._base.model import Model
from ..._base.saving import load_model, open_model
from ..._curves.grouping import By
from ..._dask.resources import slices
from ..._errors import InputError, StoreError, ignore_skipped_groups
from ..._io.arrays.open_curves import open_curves
from ..._io.export import (
    TABLE_SUFFIXES,
    records,
    require_free_output,
    require_free_table,
    write_dataset,
    write_table,
)
from ..._io.location import Location
from ..._io.parsing.cells import variable_name
from ..._io.store.format import open_store, require_free_store, store_attributes, store_kind, verify
from ..._io.store.read import rows_of
from ..._io.store.staging import CURVES, MODEL, SCORES, Staging
from ..._options.definitions import ArrayOptions, ComparisonOptions, DepthOptions, ReadingOptions
from ..._options.option import select_options
from ..._outliers.base import Detector
from ..alerts.latest_data import LatestData
from ..alerts.table import alerts_of
from ..curve_source import open_curve_source
from ..estimators import depth_from, work_fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import (
    OUTLIERS,
    REPORT,
    SUMMARY,
    open_source,
    read_summary,
    source_of,
    unfinished_error,
)
from ..folder.record import to_json
from ..outputs.report import report_page
from ..outputs.summary import describe_model, summarize, unscored_warnings
from ..scoring.ranking import Ranking
from ..scoring.scores import score_with_saved_model

_ROWS_PER_BATCH = 2**18


def fit(source: str, output: str, detector: Detector, options: ReadingOptions) -> dict[str, object]:
    require_free_store(Location.parse(output), "model")
    archive, _ = open_curve_source(source, options)
    detector = archive.adapt(detector)
    with ignore_skipped_groups():  # The result lists them.
        detector.fit(archive.lazy()).save(output)
    described = describe_model(detector)
    return {"output": str(Location.parse(output)), **described, "warnings": archive.warnings}


def score(source: str, model_path: str, output: str, options: ReadingOptions) -> dict[str, object]:
    target, loaded = Location.parse(output), load_model(model_path)
    if not hasattr(loaded, "score_samples"):
        raise InputError(f"{model_path} holds a {type(loaded).__name__}, which gives no depths.")
    model = Model(loaded)
    require_free_output(target, "scores", "outlyingness")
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
    archive, stamp = open_curve_source(source, options, loaded)
    if options.get("missing") == "impute" and not model.imputes:
        raise InputError(f"{model_path} was not fitted with --missing impute, so it cannot impute.")
    if archive.omit:
        model.tolerate_gaps()
    stamp = work_fingerprint(stamp, store_attributes(Location.parse(model_path))["fingerprint"])
    with Staging.beside(target, resumable=True) as staging:
        scores = score_with_saved_model(model, archive, staging.draft(f"scores-{stamp}"))
        draft, plan = staging.draft(target.name), {target.name: "replace"}
        if not target.name.endswith(TABLE_SUFFIXES):
            write_dataset(scores, draft, "scores")
        if scores.depth.chunks:  # Too many to hold, so they are ranked from a store.
            if not (store := draft).name.endswith(".zarr"):
                write_dataset(scores, store := staging.draft("ranked.zarr"), "scores")
            scores = open_store(store, "scores")
        ranking = Ranking(scores, archive)
        ranking.sort_outliers(model)
        if target.name.endswith(TABLE_SUFFIXES):
            write_table(ranking.all_tables(), draft)
        if model.is_detector:
            write_table(ranking.outlier_tables(), staging.draft(listed))
            plan[listed] = "replace"
        findings = summarize(ranking, model)
        warnings = archive.warnings + unscored_warnings(findings, ranking, model)
        staging.publish(plan)
    return to_json(findings) | {"warnings": warnings}


def classify(
    train: str, by: By, apply: str, output: str, options: Mapping[str, object]
) -> dict[str, object]:
    target = Location.parse(output)
    require_free_output(target, "classes", "predicted")
    by_depth_alone = options.get("classifier") == "max"
    kind = classifiers.MaxDepthClassifier if by_depth_alone else classifiers.DDClassifier
    classifier, reading = kind(depth_from(options)), select_options(ReadingOptions, options)
    (known, _), (unknown, _) = open_curve_source(train, reading), open_curve_source(apply, reading)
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
    with Staging.beside(target) as staging:
        if target.name.endswith(TABLE_SUFFIXES):
            parts = slices(len(curves), _ROWS_PER_BATCH)
            write_table(
                (rows_of(result, np.arange(p.start, p.stop), "predicted") for p in parts),
                staging.draft(target.name),
            )
        else:
            write_dataset(result, staging.draft(target.name), "classes")
        staging.publish({target.name: "replace"})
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
    depth, test = depth_from(options), select_options(ComparisonOptions, options)
    archive, _ = open_curve_source(source, select_options(ReadingOptions, options))
    seed = select_options(DepthOptions, options).get("random_state", 0)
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


def info(path: str, options: ArrayOptions, *, check: bool) -> dict[str, object]:
    location = Location.parse(path)
    if location.is_folder() and (read_summary(location) or (location / ".work").exists()):
        if not (summary := read_summary(location)):
            raise unfinished_error(location)
        for name in (CURVES, MODEL, SCORES) if check else ():
            if (location / name).exists():
                verify(location / name)
        return {"kind": "run", **summary}
    kind = store_kind(location) if location.is_folder() else None
    found: dict[str, object] = {"kind": kind or "array"}
    if kind is not None:
        dataset = open_store(location, kind)
        found["format"] = dataset.attrs["rpd_dask_format"]
        if check:
            verify(location)
        if kind == "model":
            return found | describe_model(open_model(location))
        if kind != "curves":
            return found | {
                "sizes": dict(dataset.sizes),
                "variables": sorted(map(str, dataset.variables)),
            }
        found |= {key: dataset.attrs[key] for key in ("curves", "input", "recipe", "revision")}
    curves = open_curves(location, **options)
    return found | {
        "sizes": dict(curves.sizes),
        "dtype": str(curves.dtype),
        "coordinates": sorted(map(str, curves.coords)),
    }


def rewrite_report(folder: Location) -> Location:
    """Write a finished run's report again."""
    with Staging.for_run(folder) as staging:
        drafts = Drafts(staging)
        record = drafts.finished
        archive = open_source(source_of(folder, record.provenance), record.provenance)
        scores = drafts.scores()
        if any(archive.data.sizes.get(dim) != size for dim, size in scores.depth.sizes.items()):
            raise StoreError(
                f"The curves have changed since {folder} was scored. Update it, or run it again."
            )
        ranking = Ranking(scores, archive)
        ranking.sort_outliers(drafts.model)
        latest = LatestData(ranking, record.alert_scope, record.monitoring)
        page = report_page(record, drafts.model, latest, alerts_of(latest, drafts.model))
        drafts.new(REPORT).write(page)
        staging.publish(drafts.plan)
    return folder / REPORT
