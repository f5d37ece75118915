"""What a command suggests to its user, and warns of."""

import numpy as np

from ..._base.model import Model
from ..._base.scorer import outlyingness_of
from ..._curves.conversion import as_curves
from ..._curves.grouping import keys_of
from ..._curves.ids_and_dates import days_of, id_keys_of, regional_holidays
from ..._curves.labels import encode
from ..._dask.blocks import Array
from ..._dask.execution import compute
from ..._depth.projection import ProjectionDepth
from ..._outliers.base import Detector
from ..._text import format_names
from ..curve_source import CurveSource
from ..scoring.ranking import Ranking

_ENOUGH_DAYS = 28
_KEYS_PER_END = 1000
_NEAR = 1.2  # Times the threshold's outlyingness.
_MAX_FLAGS_CHECKED = 1000
_RECENT_YEAR = 2025


def _sample_keys(keys: Array) -> np.ndarray:
    """Return the keys at the two ends, as to read all would slow a large run."""
    last = max(_KEYS_PER_END, len(keys) - _KEYS_PER_END)
    return np.concatenate(compute("Reading labels", keys[:_KEYS_PER_END], keys[last:]))


def suggest_detector(ranking: Ranking) -> list[str]:
    curves = as_curves(ranking.archive.lazy())
    has_dates = days_of(curves) is not None
    has_ids = False
    if (keys := id_keys_of(curves)) is not None:
        counts = np.unique(_sample_keys(keys), return_counts=True)[1]
        # Names of single curves are no ids. A large fleet's need not recur within the sample.
        has_ids = len(counts) > 1 and (has_dates or counts.max() > 1)
    is_daily = ranking.days is not None and np.timedelta64(1, "D") in np.diff(ranking.days.index)
    if has_dates and has_ids and is_daily:
        advice = "are days of several ids, so rpd-dask monitor suits them better"
    elif has_dates or has_ids:
        has = "dates" if has_dates else "several ids"
        advice = f"have {has}, so --detector multiview is likely to find more"
    else:
        return []
    return [f"These curves {advice}."]


def suggest_refinement(model: Model, ranking: Ranking) -> list[str]:
    """Suggest --refine where random directions leave some flags to chance."""
    depth = model.innermost
    if type(depth) is not ProjectionDepth or depth.refine or depth.scale != "mad":
        return []
    # Those nearest the threshold are enough to tell, and a group's label is slow to read.
    scores = ranking.summary
    nearest = np.sort(np.argsort(-scores.depths)[:_MAX_FLAGS_CHECKED])
    codes = np.zeros(len(nearest), np.intp)
    if model.groups.named:
        labels = ranking.archive.group_labels(model, scores.flagged[nearest])
        codes = encode(labels, model.groups.names)
    thresholds = np.array([each.depth for each in model.thresholds])[codes]
    if not (outlyingness_of(scores.depths[nearest]) < _NEAR * outlyingness_of(thresholds)).any():
        return []
    return [
        "Some flags are near the threshold, so another seed would change the list. "
        "With --refine it would not."
    ]


def short_history_warnings(ranking: Ranking) -> list[str]:
    if ranking.days is None or len(ranking.days) >= _ENOUGH_DAYS:
        return []
    return ["The history is short. Once there are four weeks or more, add --refit to one call."]


def holidays_warnings(detector: Detector) -> list[str]:
    params = detector.get_params(deep=False)
    if not (region := params.get("holidays")):
        return []
    if "views" not in params and "daytype" not in keys_of(params.get("by")):
        return ["--holidays has no effect without --by daytype or --detector multiview."]
    if not (lacking := regional_holidays(region, _RECENT_YEAR)):
        return []
    part, names = next(iter(lacking.items()))
    return [
        f"The holidays of {region} differ by region, and only the national ones count. "
        f"Name yours: --holidays {part}, for example, also has {format_names(names, 2)}."
    ]


def far_ahead_warnings(archive: CurveSource, rows: np.ndarray) -> list[str]:
    """Return a warning if any of these curves lies well beyond the date the data has reached."""
    if not len(rows) or archive.holds_back or (periods := archive.periods) is None:
        return []
    days = archive.days_at(rows)
    is_ahead = days >= periods.dates(periods.last + 2).astype(np.int64)
    if not is_ahead.any():
        return []
    ids = [name for name in dict.fromkeys(archive.ids_at(rows[is_ahead])) if name]
    whose = f" of {format_names(ids, 3)}" if ids else ""
    return [
        f"The data is taken to reach {periods.dates(periods.last)}, though curves{whose} are dated "
        f"up to {np.datetime64(int(days[is_ahead].max()), 'D')}. Is a date mistyped? If not, the "
        "next days' readings will bear it out."
    ]
