"""summary.json: what a run found, and the commands that would make it again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._base.model import Model
from ..._depth.projection import ProjectionDepth
from ..._io.export import widen_floats
from ..._io.location import Location
from ..._io.sources import Input
from ..._io.store.staging import CURVES
from ..._options.definitions import NightlyOptions, RunOptions, UpdateOptions
from ..._options.option import command_line, option_fields
from ..._text import format_names
from ..._version import VERSION
from ..curve_source import CurveSource
from ..estimators import NoEquivalentFlagsError, describe_params, options_of
from .ranking import Ranking

_MIN_DEEP = 12
_NOTABLE_SHARE = 0.05


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows as JSON values: dates as text, and null for what is missing or infinite."""
    columns = {}
    for name, column in widen_floats(table).items():
        if column.dtype == object:  # Numbers with gaps among them.
            kind = pd.api.types.infer_dtype(column)
            column = (
                column.convert_dtypes() if kind in ("integer", "floating", "boolean") else column
            )
        plain = column if column.dtype.kind in "biuf" else column.astype(str)
        known = column.notna() & (
            ~column.isin([np.inf, -np.inf]) if column.dtype.kind == "f" else True
        )
        columns[str(name)] = plain.astype(object).where(known, None)
    return list(pd.DataFrame(columns).to_dict("records"))


def describe_model(estimator: BaseEstimator) -> dict[str, object]:
    described: dict[str, object] = {"model": describe_params(estimator)}
    if not hasattr(estimator, "score_samples"):  # A classifier.
        return described
    model = Model(estimator)
    groups, thresholds = model.groups, model.thresholds
    if groups.named:
        skipped = {str(name): reason for name, reason in groups.skipped.items()}
        described |= {"groups": len(groups), "skipped_groups": skipped}
        if thresholds:
            pairs = zip(groups.names, thresholds, strict=True)
            described["thresholds"] = {str(name): each.depth for name, each in pairs}
    elif thresholds:
        (only,) = thresholds
        described |= {"threshold": only.depth, "rule": only.rule, "reason": only.reason}
    return described


def summarize(ranking: Ranking, archive: CurveSource, model: Model) -> dict[str, Any]:
    n, scored = ranking.n, ranking.summary.n_scored
    read: dict[str, object] = {
        key: archive.attributes[key] for key in ("input", "curves") if key in archive.attributes
    }
    summary: dict[str, Any] = {
        "version": VERSION,
        "n_curves": n,
        "n_points": len(ranking.points),
        "n_scored": scored,
        "n_unscored": n - scored,
        "n_outliers": len(ranking.summary.flagged) if "outlier" in ranking.scores else None,
        **(
            {"interim": ranking.scores.attrs["interim"]}
            if "interim" in ranking.scores.attrs
            else {}
        ),
        **read,
        **describe_model(model.estimator),
        "least_deep": records(ranking.table(ranking.least_deep(_MIN_DEEP))),
    }
    if ranking.types is not None:
        summary["outlier_types"] = np.bincount(ranking.types.types).tolist()
    return summary | {"warnings": archive.warnings}


def unscored_warnings(
    summary: dict[str, Any], ranking: Ranking, archive: CurveSource, model: Model
) -> list[str]:
    """On all the curves, and so not for an update, which would repeat them every night."""
    warnings = []
    if skipped := summary.get("skipped_groups"):
        warnings.append(
            f"These groups could not be fitted, and have no scores: {format_names(skipped)}."
        )
    if summary["n_unscored"]:
        cause = "for having under a fifth of their points" if model.imputes else "for gaps"
        if "groups" in summary:
            cause += " or for want of a fitted group"
        message = f"Curves left unscored, {cause}: {summary['n_unscored']:,}."
        can_impute = isinstance(model.innermost, ProjectionDepth) and not model.imputes
        if can_impute and summary["n_unscored"] > _NOTABLE_SHARE * ranking.n:
            message += " --missing impute scores each curve on what it has."
        warnings.append(message)
    if summary["n_unscored"] and model.groups.named:
        labels = archive.group_labels(model, ranking.unscored)
        if unknown := model.groups.unknown(labels):
            warnings.append(f"The model has never seen the groups {format_names(unknown)}.")
    return warnings


def _files(inputs: Sequence[Input]) -> list[str] | None:
    files = [str(each.source) for each in inputs if isinstance(each.source, Location)]
    return files if len(files) == len(inputs) else None


def _for_results(options: Mapping[str, object]) -> dict[str, object]:
    """Which leaves out the URL of --notify."""
    kept = option_fields(UpdateOptions).keys() - option_fields(NightlyOptions).keys()
    return {key: value for key, value in options.items() if key in kept}


def reproduce_run(
    inputs: Sequence[Input],
    folder: Location,
    reading: Mapping[str, object],
    archive: CurveSource,
    detector: BaseEstimator,
) -> dict[str, object]:
    """The summary's keys on reproducing, for a detector that was adapted to the archive."""
    try:
        options = options_of(detector)
    except NoEquivalentFlagsError as error:
        return {"reproduce": [], "not_reproducible": str(error)}
    if (files := _files(inputs)) is None:  # What came from memory is now only in the run's store.
        files, reading = [CURVES], {}
    params = detector.get_params().items()
    if not archive.omit and any(key.endswith("missing") and each == "omit" for key, each in params):
        options["missing"] = "drop"
    line = command_line(["run", *files, "-o", "OUTPUT"], RunOptions, {**reading, **options})
    own = files in ([CURVES], [str(folder / CURVES)])
    return {"reproduce": [line], **({"reproduces_from_own_curves": True} if own else {})}


def reproduce_update(
    summary: dict[str, Any], inputs: Sequence[Input], options: Mapping[str, object], tampered: bool
) -> dict[str, object]:
    """The same, after an update. ``tampered`` is for a store that changed between commands."""
    files, reason = _files(inputs), summary.get("not_reproducible")
    if tampered:
        reason = reason or "Its curves or its model were changed outside run and update."
    if summary.get("reproduces_from_own_curves"):
        reason = reason or "It was fitted to curves that only its own store held, and that grew."
    if reason or files is None:
        return {"reproduce": [], "not_reproducible": reason or "An update's input was in memory."}
    line = command_line(["update", "OUTPUT", *files], UpdateOptions, _for_results(options))
    return {"reproduce": [*summary["reproduce"], line]}
