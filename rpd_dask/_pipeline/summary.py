"""What a run found, for people and schedulers."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._models.interface import Model
from .._text import listing
from .._version import VERSION
from .fingerprints import parameters
from .inputs import Archive
from .ranking import Ranking

_LEAST_DEEP = 12


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows as JSON values: dates as text, and null for what is missing or infinite."""
    columns = {}
    for name, column in table.items():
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
    described: dict[str, object] = {"model": parameters(estimator)}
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


def summarize(ranking: Ranking, archive: Archive, model: Model) -> dict[str, Any]:
    n, scored = ranking.n, ranking.census.n_scored
    read: dict[str, object] = {
        key: archive.attributes[key] for key in ("input", "curves") if key in archive.attributes
    }
    summary: dict[str, Any] = {
        "version": VERSION,
        "n_curves": n,
        "n_points": len(ranking.points),
        "n_scored": scored,
        "n_unscored": n - scored,
        "n_outliers": len(ranking.census.flagged) if "outlier" in ranking.scores else None,
        **read,
        **describe_model(model.estimator),
        "least_deep": records(ranking.table(ranking.least_deep(_LEAST_DEEP))),
    }
    return summary | {"warnings": archive.warnings}


def unscored_warnings(
    summary: dict[str, Any], ranking: Ranking, archive: Archive, model: Model
) -> list[str]:
    """On all the curves, and so not for an update, which would repeat them every night."""
    warnings = []
    if skipped := summary.get("skipped_groups"):
        warnings.append(
            f"These groups could not be fitted, and have no scores: {listing(skipped)}."
        )
    if summary["n_unscored"]:
        cause = "for gaps or for want of a fitted group" if "groups" in summary else "for gaps"
        warnings.append(f"Curves left unscored, {cause}: {summary['n_unscored']:,}.")
    if summary["n_unscored"] and model.groups.named:
        labels = archive.group_labels(model, ranking.unscored)
        if unknown := model.groups.unknown(labels):
            warnings.append(f"The model has never seen the groups {listing(unknown)}.")
    return warnings
