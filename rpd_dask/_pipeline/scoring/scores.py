"""Scoring that a restart resumes, and the scores as a dataset."""

import io
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from ..._base.model import Model
from ..._base.scorer import Explanation, largest_points, outlyingness_of
from ..._curves.containers import result_attrs
from ..._curves.curves import Curves
from ..._curves.measured import filled_points
from ..._dask.blocks import (
    Array,
    delayed_blocks,
    flatnonzero,
    from_blocks,
    is_lazy,
    map_rows,
    sparse_vector,
    take_rows,
    task,
)
from ..._dask.execution import compute
from ..._dask.sorting import max_scores_in_memory
from ..._errors import ClusterError, VersionMismatchError, ignore_skipped_groups
from ..._io.location import Location
from ..._outliers.multiview.updates import context_days, context_mask, score_in_context, view_names
from ..curve_source import CurveSource

Explain = Callable[[np.ndarray], np.ndarray]  # From positions to the columns of their reasons.


def _save_part(scores: np.ndarray, place: Location) -> None:
    buffer = io.BytesIO()
    np.save(buffer, scores)
    place.write(buffer.getvalue())


def _load_part(place: Location) -> np.ndarray:
    return np.asarray(np.load(io.BytesIO(place.read())), np.float64)


def compute_resumably(scores: Array, folder: Location) -> Array:
    """Compute flat scores, keeping each chunk in the folder and skipping those that are there.

    Many scores stay there, and the result reads them on demand.
    """
    if not is_lazy(scores):
        return np.asarray(scores)
    edges = np.cumsum((0, *scores.chunks[0]))
    names = [f"{start}-{stop}.npy" for start, stop in itertools.pairwise(edges)]
    done, blocks = set(folder.children()), zip(names, delayed_blocks(scores), strict=True)
    try:
        compute(
            "Scoring",
            *(task(_save_part, block, folder / name) for name, block in blocks if name not in done),
        )
    except VersionMismatchError:
        folder.remove()
        raise
    if not set(names) <= set(folder.children()):
        raise ClusterError(f"The workers do not share {folder}. Write to a shared disk or a URL.")
    if len(scores) <= max_scores_in_memory():
        return np.concatenate([_load_part(folder / name) for name in names])
    return from_blocks(
        [task(_load_part, folder / name) for name in names], scores.chunks[0], np.float64
    )


def _reasons(model: Model, flagged: Array, explain: Explain) -> dict[str, Array]:
    """Return for each flagged curve the point that adds most to its outlyingness, and any view."""
    blanks: dict[str, np.generic] = {"odd_point": np.int32(-1)}
    if view_names(model):
        blanks["odd_view"] = np.int8(-1)
        blanks |= dict.fromkeys(("odd_value", "odd_expected"), np.float32(np.nan))
    rows = flatnonzero(flagged) if model.explains else np.empty(0, np.intp)
    columns = explain(rows) if len(rows) else np.empty((0, len(blanks)))
    with np.errstate(over="ignore"):
        return {
            name: sparse_vector(column.astype(blank.dtype), rows, blank, flagged)
            for (name, blank), column in zip(blanks.items(), columns.T, strict=True)
        }


def explain_measured(model: Model, curves: Curves, wanted: np.ndarray) -> Explanation:
    """Explain with NaN as the contribution of a filled point, so that no reason quotes one."""
    found = model.explain(curves, wanted=wanted)
    if (filled := filled_points(curves)) is None:
        return found
    shares, filled = found.contribution, take_rows(filled, wanted)
    if not is_lazy(shares):
        (filled,) = compute("Reading curves", filled)
    return replace(found, contribution=np.where(filled, np.nan, shares))


def _explained(model: Model, curves: Curves, rows: np.ndarray) -> np.ndarray:
    found = explain_measured(model, curves, rows)
    if found.view is None or found.expected is None:
        columns = map_rows(largest_points, found.contribution, cost=1, dtype=np.intp)[:, None]
    else:
        columns = found.oddest(curves.subset(rows).values)
    return np.asarray(compute("Explaining", columns)[0])


def scores_dataset(
    model: Model,
    curves: Curves,
    depths: Array,
    flagged: Array | None,
    explain: Explain | None = None,
) -> xr.Dataset:
    """Return the scores with their labels. Without a threshold, ``flagged`` is None.

    ``explain`` is for curves whose reasons depend on others.
    """
    inverse = depths.map_blocks(outlyingness_of) if is_lazy(depths) else outlyingness_of(depths)
    values = {"depth": depths, "outlyingness": inverse}
    if flagged is not None:
        explain = explain or partial(_explained, model, curves)
        values |= {"outlier": flagged, **_reasons(model, flagged, explain)}
    labelled = cast("xr.DataArray", curves.per_curve(depths, "depth"))
    scores = labelled.to_dataset().assign(
        {
            name: (labelled.dims, flat.reshape(curves.shape), result_attrs(name, {}))
            for name, flat in values.items()
        }
    )
    scores.depth.attrs = labelled.attrs
    if "odd_view" in scores:
        codes = list(range(len(view_names(model))))
        scores.odd_view.attrs = {"flag_values": codes, "flag_meanings": " ".join(view_names(model))}
    return scores


def with_context(model: Model, archive: CurveSource, rows: np.ndarray) -> tuple[Curves, np.ndarray]:
    """Return these curves among all that their scores depend on, and the mask that finds them."""
    read = rows
    if reach := context_days(model):
        days = archive.days_at(rows)
        first = np.nanmin(days, initial=np.inf) - reach
        near = archive.rows_between(first, np.nanmax(days, initial=-np.inf) + reach)
        mask = context_mask(
            model,
            np.column_stack([archive.keys_at(near), archive.days_at(near)]),
            np.column_stack([archive.keys_at(rows), days]),
            lambda chosen: archive.is_whole_and_varying(near[chosen]),
            has_ids="id" in archive.data.coords,
        )
        # This is their union, which np.union1d would take seconds to find among millions.
        read = np.sort(np.concatenate([rows, near[mask & ~np.isin(near, rows)]]), kind="stable")
    return archive.curves_at(model, read), np.isin(read, rows)


def blank_scores(model: Model, archive: CurveSource, rows: np.ndarray) -> xr.Dataset:
    """Return the scores of curves that are not judged yet."""
    curves = model.prepare(archive.some(rows))
    return scores_dataset(model, curves, np.full(len(rows), np.nan), np.zeros(len(rows), bool))


def score_with_saved_model(model: Model, archive: CurveSource, parts: Location) -> xr.Dataset:
    """Score all the curves against a saved model and its threshold."""
    curves = model.query(archive.lazy())
    depths = compute_resumably(model.score(curves), parts)
    if len(archive.held_back):
        depths = np.array(compute("Scoring", depths)[0])
        depths[archive.held_back] = np.nan
    flagged = model.flag(curves, depths) if model.is_detector else None
    return scores_dataset(model, curves, depths, flagged)


def score_rows(model: Model, archive: CurveSource, parts: Location, rows: np.ndarray) -> xr.Dataset:
    """Score some rows against a saved detector, reading only the curves that they depend on."""
    with ignore_skipped_groups():  # The alerts name them.
        scores = score_in_context(model, *with_context(model, archive, rows))
    (depths,) = compute("Scoring", compute_resumably(scores, parts))
    del scores  # The context is far larger than the rows.
    curves = archive.curves_at(model, rows)

    def explain(flagged: np.ndarray) -> np.ndarray:
        context, wanted = with_context(model, archive, rows[flagged])
        return _explained(model, context, np.flatnonzero(wanted))

    return scores_dataset(model, curves, depths, model.flag(curves, depths), explain)
