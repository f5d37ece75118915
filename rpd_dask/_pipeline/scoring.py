"""Scoring that a restart resumes, and the scores as a dataset."""

import io
import itertools

import numpy as np
import xarray as xr

from .._chunked.blocks import Array, blocks_of, is_lazy, map_rows, task
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._errors import ClusterError
from .._io.location import Location
from .._models.interface import Model
from .._models.parts import outlyingness_of


def _save_part(scores: np.ndarray, place: Location) -> None:
    buffer = io.BytesIO()
    np.save(buffer, scores)
    place.write(buffer.getvalue())


def resumable(scores: Array, folder: Location) -> np.ndarray:
    """Compute flat scores, keeping each chunk in the folder and skipping those that are there."""
    if not is_lazy(scores):
        return np.asarray(scores)
    edges = np.cumsum((0, *scores.chunks[0]))
    names = [f"{start}-{stop}.npy" for start, stop in itertools.pairwise(edges)]
    done, blocks = set(folder.children()), zip(names, blocks_of(scores), strict=True)
    compute(
        "Scoring",
        *(task(_save_part, block, folder / name) for name, block in blocks if name not in done),
    )
    result = np.empty(len(scores))
    for name, (start, stop) in zip(names, itertools.pairwise(edges), strict=True):
        try:
            result[start:stop] = np.load(io.BytesIO((folder / name).read()))
        except FileNotFoundError:
            raise ClusterError(
                f"The workers do not share {folder}. Write to a shared disk or a URL."
            ) from None
    return result


def _largest(contributions: np.ndarray, start: int) -> np.ndarray:
    return np.nan_to_num(contributions, nan=-np.inf).argmax(axis=1)


def odd_points(model: Model, curves: Curves, flagged: np.ndarray) -> np.ndarray:
    """For each flagged curve, the point that adds most to its outlyingness; -1 for the rest."""
    points = np.full(len(curves), -1, np.int32)
    if flagged.any() and model.explains:
        contributions = model.explain(curves, wanted=flagged).contribution
        (points[flagged],) = compute(
            "Explaining", map_rows(_largest, contributions, cost=1, dtype=np.intp)
        )
    return points


def scores_dataset(
    model: Model, curves: Curves, depths: np.ndarray, flagged: np.ndarray | None
) -> xr.Dataset:
    """``flagged`` is None for a model that has no threshold."""
    values = {"depth": depths, "outlyingness": outlyingness_of(depths)}
    if flagged is not None:
        values |= {"outlier": flagged, "odd_point": odd_points(model, curves, flagged)}
    return xr.Dataset({name: curves.per_curve(flat, name) for name, flat in values.items()})


def score_new(model: Model, data: xr.DataArray, parts: Location) -> xr.Dataset:
    """Score against a saved model and its threshold."""
    curves = model.prepare(data)
    depths = resumable(model.score(curves), parts)
    flagged = np.asarray(model.flag(curves, depths)) if model.is_detector else None
    return scores_dataset(model, curves, depths, flagged)
