"""What an update needs of the multi-view detector alone: nearby days, and the baselines of ids.

Each function takes any model. One of another kind scores each curve alone, and knows no ids.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._base.model import Model
from ..._curves.curves import Curves
from ..._curves.ids_and_dates import WORKDAY
from ..._curves.labels import value_counts
from ..._dask.blocks import Array
from ..._dask.execution import compute
from ..._errors import InputError
from . import config
from .detector import MultiViewDetector
from .ensemble import FittedEnsemble
from .predict import ordinals
from .tables import LabelledCurves, QueryColumns, has_readings, keys_and_days


def _detector(model: Model) -> MultiViewDetector | None:
    return model.estimator if isinstance(model.estimator, MultiViewDetector) else None


def view_names(model: Model) -> tuple[str, ...]:
    """Return the views that the model's explanations name, if they name any."""
    return config.VIEWS if _detector(model) else ()


def require_incidents(model: Model) -> None:
    """Refuse a model that does not take its curves for the days of its ids."""
    if (detector := _detector(model)) is None:
        kind = type(model.estimator).__name__
        raise InputError(
            f"Incidents need the multi-view detector, but this run has {kind}. "
            "Monitor its curves.zarr in a new folder, or go on with rpd-dask update."
        )
    detector._require_days()


def context_days(model: Model) -> int:
    """Return how many days away another curve may lie, and still bear on a curve's score."""
    detector = _detector(model)
    return detector._context_days() if detector else 0


def last_fitted_day(model: Model) -> float:
    """Return the last day whose score may depend on the days after it."""
    detector = _detector(model)
    return max(ensemble.last_day for ensemble in detector._ensembles) if detector else -np.inf


def context_mask(
    model: Model,
    labels: np.ndarray,
    wanted: np.ndarray,
    is_sound: Callable[[np.ndarray], np.ndarray],
    *,
    has_ids: bool,
) -> np.ndarray:
    """Return the mask of the curves that the scores of the wanted ones may depend on.

    Both arrays have a key and a day in each row. ``is_sound`` takes a mask of the first, and tells
    which of those curves are whole and not flat. An id with enough of them needs no older ones.
    """
    detector = _detector(model)
    assert detector is not None
    if detector.id not in (None, "id"):  # Its keys are not those of the store.
        return np.ones(len(labels), bool)
    if detector._only_key is not None and not (detector._by_id and has_ids):
        labels, wanted = (x * [0, 1] + [detector._only_key, 0] for x in (labels, wanted))
    mask = detector._context_filter(wanted).mask(labels)
    keys, days = keys_and_days(labels)
    calendar = detector._calendar()
    first = np.nanmin(wanted[:, 1], initial=np.inf)
    is_old = days < first - calendar.reach
    if detector._is_grouped or not calendar.is_daily or not (mask & is_old).any():
        return mask
    is_workday = calendar.kinds(days) == WORKDAY
    recent = mask & is_workday & ~is_old & (days < first)
    counts = value_counts(keys[recent][is_sound(recent)])
    baselines = detector._ensembles[0].baselines
    # A nearby day has its own nearby days. Weekends and weekly routines reach farther back.
    has_enough = np.intersect1d(
        counts.index[counts > 2 * config.NEARBY_WORKDAYS],
        baselines.keys[~baselines.routines.any(axis=1)],
    )
    weekend = wanted[calendar.kinds(wanted[:, 1]) != WORKDAY]
    is_spared = is_old & pd.Index(keys).isin(has_enough)
    return np.asarray(mask & (~is_spared | detector._context_filter(weekend).mask(labels)))


def score_in_context(model: Model, curves: Curves, wanted: np.ndarray) -> Array:
    """Score the curves that the mask selects, amid the others."""
    if wanted.all():
        return model.score(curves)
    detector = _detector(model)
    assert detector is not None  # No other model has curves around those that are wanted.
    return detector._apply(FittedEnsemble.score, 1, curves, None, wanted)[:, 0]


def has_new_id(model: Model, curves: Curves) -> np.ndarray:
    """Return the mask of the curves whose id the model would keep a baseline for, but has none."""
    detector = _detector(model)
    if detector is None or not (detector._by_id and detector._is_dated()) or detector._is_grouped:
        return np.zeros(len(curves), bool)
    (keys,) = compute("Reading labels", detector._keys_and_days(curves)[0])
    return np.asarray(detector._ensembles[0].baselines.get_indexer(keys) < 0)


def add_ids(model: Model, curves: Curves) -> bool:
    """Keep the baselines of the new ids that have enough curves, and tell whether any has."""
    detector = _detector(model)
    assert detector is not None
    (table,) = compute("Reading curves", detector._table(curves, None, None)[0])
    table = table[has_readings(QueryColumns.unpack(table).values)]
    days = LabelledCurves.from_table(QueryColumns.unpack(table), detector._calendar())
    numbers = ordinals(days)
    enough = config.NEW_ID_STAGES[-1]
    first = np.isin(days.keys, days.keys[numbers >= enough]) & (numbers <= enough)
    if first.any():
        fits = detector._fitted.fits
        fits[""] = fits[""]._replace(ensemble=fits[""].ensemble.with_ids(days.take(first)))
    return bool(first.any())


def forget_ids(model: Model, id_keys: np.ndarray) -> None:
    """Drop whatever the model, or a detector within it, keeps under these ids."""
    for part in model.parts():
        if isinstance(part, MultiViewDetector):
            fits = part._fitted.fits
            for name, fit in fits.items():
                fits[name] = fit._replace(ensemble=fit.ensemble.without_ids(id_keys))
            part._past = part._past[~np.isin(QueryColumns.unpack(part._past).keys, id_keys)]
