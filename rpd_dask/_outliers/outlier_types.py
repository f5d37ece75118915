"""Sorting flagged curves into a few types, by the direction in which each departs."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import silhouette_score
from sklearn.metrics.pairwise import cosine_distances, cosine_similarity

from .._base.model import Model
from .._curves.curves import Curves, Labels
from .._dask.blocks import Array, is_lazy, map_rows, rows_at, take_rows
from .._dask.execution import compute, persist
from .._dask.resources import memory_budget
from .._depth.grouped import GroupedDepth
from .._depth.projection import ProjectionDepth
from .._errors import InputError, ignore_skipped_groups

MAX_TYPES = 8
_SAMPLE_SIZE = 1500
_SAMPLE_VALUES = 2**23
_CUTS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48)  # Stray curves use up branches of the tree.
_MIN_SHARE = 0.005  # Of the sample, in a branch that may found a type.
_MAX_COSINE = 0.8  # Between two types' centres. Closer ones are one type, split by its noise.
_MIN_SILHOUETTE = 0.25  # A few random directions reach nearly this by chance.
_MIN_COSINE_OF_A_PAIR = 0.25  # Two curves have no silhouette.


class OutlierTypes(NamedTuple):
    """The type of each flagged curve, from 0 by falling size, and its cosine with that type."""

    types: np.ndarray
    cosines: np.ndarray


def find_types(
    model: Model, curves: Curves, groups: Labels | None, flagged: np.ndarray
) -> OutlierTypes:
    """Sort the curves at the ascending positions ``flagged`` into types. This computes."""
    if len(flagged) < 2:
        return OutlierTypes(np.zeros(len(flagged), np.intp), np.ones(len(flagged)))
    whitened = _whitened(model, curves, groups, flagged)
    if is_lazy(whitened) and whitened.nbytes <= memory_budget():
        (whitened,) = persist("Sorting outliers", whitened)
    size = min(len(flagged), _SAMPLE_SIZE, _SAMPLE_VALUES // whitened.shape[1])
    sampled = np.random.default_rng(0).permutation(len(flagged))[:size]
    centres = _centres(np.nan_to_num(rows_at(whitened, sampled)))
    nearest = map_rows(partial(_nearest, centres), whitened, cost=centres.size, columns=2)
    codes, cosines = compute("Sorting outliers", nearest)[0].T
    _, first, codes, sizes = np.unique(
        codes, return_index=True, return_inverse=True, return_counts=True
    )
    return OutlierTypes(np.argsort(np.lexsort((first, -sizes)))[codes], cosines)


def _whitened(model: Model, curves: Curves, groups: Labels | None, flagged: np.ndarray) -> Array:
    """Return the flagged curves' unit offsets. Any depth but a refined one borrows a scatter."""
    labels = model.groups.labels(curves, groups) if model.groups.named else None
    if not model.is_refined:
        if len(flagged) > len(curves) / 2:
            raise InputError(
                "Most of these curves are flagged, so they cannot show what is usual. Pass the "
                "usual curves too, or fit the detector with ProjectionDepth(refine=True)."
            )
        missing = "impute" if model.imputes else "omit"
        if not (model.imputes and model.groups.named):  # Each group fills in its own way.
            curves = model.transformed(curves)
        curves = replace(curves, unchecked=[])
        depth = ProjectionDepth(missing=missing, refine=True)
        model = Model(depth if labels is None else GroupedDepth(depth))
        with ignore_skipped_groups():
            model.fit(curves, labels)
    if labels is not None:
        (labels,) = compute("Reading labels", take_rows(labels[:, None], flagged)[:, 0])
    with ignore_skipped_groups():
        return model.whitened(curves.subset(flagged), labels)


def _nearest(centres: np.ndarray, block: np.ndarray, start: int) -> np.ndarray:
    cosines = np.nan_to_num(block) @ centres.T
    return np.column_stack([cosines.argmax(axis=1), cosines.max(axis=1)])


def _centres(sample: np.ndarray) -> np.ndarray:
    """Return the types' centres, from the cut of a tree of clusters with the best silhouette."""
    if len(sample) == 2 and sample[0] @ sample[1] < _MIN_COSINE_OF_A_PAIR:
        return sample
    distances = cosine_distances(sample)
    best = _branch_centres(sample, np.zeros(len(sample), np.intp))
    best_silhouette = _MIN_SILHOUETTE
    for count in _CUTS:
        if count >= len(sample):
            break
        tree = AgglomerativeClustering(count, metric="precomputed", linkage="average")
        centres = _branch_centres(sample, tree.fit_predict(distances))
        codes = (sample @ centres.T).argmax(axis=1)
        if len(set(codes)) < 2 or np.triu(cosine_similarity(centres), 1).max() > _MAX_COSINE:
            continue
        silhouette = silhouette_score(distances, codes, metric="precomputed")
        if silhouette > best_silhouette:
            best = centres
            best_silhouette = silhouette
    return best


def _branch_centres(sample: np.ndarray, branches: np.ndarray) -> np.ndarray:
    """Return the unit mean of each of the largest branches."""
    sizes = np.bincount(branches)
    largest = np.argsort(-sizes, kind="stable")[:MAX_TYPES]
    kept = largest[sizes[largest] >= _MIN_SHARE * len(sample)]
    sums = (kept[:, None] == branches) @ sample
    return sums / np.linalg.norm(sums, axis=1, keepdims=True).clip(1e-300)
