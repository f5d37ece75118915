"""What a run's scores show, in counts and in warnings."""

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.model import Model
from ..._depth.projection import ProjectionDepth
from ..._io.export import records
from ..._text import format_names
from ..._version import VERSION
from ..estimators import describe_params
from ..folder.record import Findings, Json
from ..scoring.ranking import Ranking

_MIN_DEEP = 12
_NOTABLE_SHARE = 0.05


def describe_model(estimator: BaseEstimator) -> Json:
    described: Json = {"model": describe_params(estimator)}
    if not hasattr(estimator, "score_samples"):  # A classifier.
        return described
    model = Model(estimator)
    groups = model.groups
    thresholds = model.thresholds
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


def summarize(ranking: Ranking, model: Model) -> Findings:
    attributes = ranking.archive.attributes
    return Findings(
        version=VERSION,
        n_curves=ranking.n,
        n_points=len(ranking.points),
        n_scored=ranking.summary.n_scored,
        n_unscored=ranking.n - ranking.summary.n_scored,
        n_outliers=len(ranking.summary.flagged) if "outlier" in ranking.scores else None,
        interim=ranking.scores.attrs.get("interim"),
        input=attributes.get("input"),
        curves=attributes.get("curves"),
        least_deep=records(ranking.table(ranking.least_deep(_MIN_DEEP))),
        outlier_types=None if ranking.types is None else np.bincount(ranking.types.types).tolist(),
        **describe_model(model.estimator),
    )


def unscored_warnings(findings: Findings, ranking: Ranking, model: Model) -> list[str]:
    """Return the warnings on all the curves, which an update would repeat every night."""
    warnings = []
    if skipped := findings.skipped_groups:
        warnings.append(
            f"These groups could not be fitted, and have no scores: {format_names(skipped)}."
        )
    if not (count := findings.n_unscored - len(ranking.archive.held_back)):
        return warnings
    cause = "for having under a fifth of their points" if model.imputes else "for gaps"
    if model.groups.named:
        cause += " or for want of a fitted group"
    message = f"Curves left unscored, {cause}: {count:,}."
    can_impute = isinstance(model.innermost, ProjectionDepth) and not model.imputes
    if can_impute and count > _NOTABLE_SHARE * ranking.n:
        message += " --missing impute scores each curve on what it has."
    warnings.append(message)
    if model.groups.named:
        labels = ranking.archive.group_labels(model, ranking.unscored)
        if unknown := model.groups.unknown(labels):
            warnings.append(f"The model has never seen the groups {format_names(unknown)}.")
    return warnings
