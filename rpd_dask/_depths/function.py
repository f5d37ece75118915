"""Depth in one call."""

from typing import Any

from .._errors import InputError
from .grouped import GroupedDepth
from .projection import ProjectionDepth


def depth(curves: Any, reference: Any = None, *, by: Any = None, **params: Any) -> Any:
    """The regularized projection depth of each curve, in (0, 1].

    Parameters
    ----------
    curves : array, DataFrame, Dask array or DataArray
        One curve a row. The result is of the same kind, and lazy if ``curves`` is.
    reference : optional
        The sample to measure against; by default, ``curves`` themselves.
    by : str or array-like, optional
        A coordinate's name, or a label for each curve. Each group is then its own reference.
    **params
        Passed to :class:`ProjectionDepth`.
    """
    model: Any = ProjectionDepth(**params)
    if by is not None and not isinstance(by, str):
        if reference is not None:
            raise InputError("With a reference, by= must name a coordinate that both samples have.")
        return GroupedDepth(model).fit_score(curves, groups=by)
    model = model if by is None else GroupedDepth(model, by)
    return (
        model.fit_score(curves) if reference is None else model.fit(reference).score_samples(curves)
    )
