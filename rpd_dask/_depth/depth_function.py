"""Depth in one call."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Unpack, cast

from .._base.model import Model
from .._curves.curves import CurvesLike, Labels, PerCurve
from .._curves.grouping import By, are_keys
from .._errors import InputError
from .._options.definitions import ProjectionOptions
from .._options.keywords import accepts_options
from .grouped import GroupedDepth
from .projection import ProjectionDepth


@accepts_options(ProjectionOptions, defaults=True)
def depth(
    curves: CurvesLike,
    reference: CurvesLike | None = None,
    *,
    dim: Hashable | None = None,
    by: Labels | None = None,
    holidays: str | None = None,
    missing: str = "raise",
    **options: Unpack[ProjectionOptions],
) -> PerCurve:
    """Return the regularized projection depth of each curve. :class:`ProjectionDepth` tells more.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    reference : the same, optional
        The sample to measure against; by default, ``curves`` themselves.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.
    by : str, list of str or array-like, optional
        One or several keys, as for :class:`GroupedDepth`; or a label for each curve. Each group
        is then its own reference.
    holidays : str, optional
        A region, such as ``"US"`` or ``"DE-BY"``, whose public holidays count as Sundays.
    missing : {"raise", "omit", "impute"}, default "raise"
        With ``"omit"``, a curve with NaN or infinity is left out of the fit and has NaN depth.
        With ``"impute"``, it is scored on what it has.
    **options

    Returns
    -------
    array, Series, Dask array or DataArray
        Above 0 and at most 1; low for odd curves. Of the same kind as ``curves``, and lazy if
        those are.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D4", n=100, m=1)  # The last is out of phase.
    >>> int(rpd.depth(curves).argmin("curve"))
    99
    """
    each = ProjectionDepth(missing=missing, dim=dim, **options)
    prepared = Model(each).prepare(curves if reference is None else reference)
    if by is not None and not are_keys(by, prepared):
        if reference is not None:
            raise InputError("With a reference, by= must name a coordinate that both samples have.")
        return GroupedDepth(each).fit_score(prepared, groups=by)
    model = each if by is None else GroupedDepth(each, cast("By", by), holidays=holidays)
    if reference is None:
        return model.fit_score(prepared)
    return model.fit(prepared).score_samples(curves)
