"""The values that a model hands to the layers above."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .._chunked.blocks import Array, is_lazy
from .._curves import attributes
from .._curves.curves import Curves, Labels
from .._curves.grouping import By, keys_of, labels_by, labels_from
from .._curves.labels import encode, factorize, map_labels
from .._errors import InputError


@dataclass(frozen=True)
class Threshold:
    """Curves that score below ``depth`` are outliers."""

    depth: float
    rule: str
    reason: str


@dataclass(frozen=True)
class FenceScale:
    """A decreasing map of depths, under which those of ordinary curves are about Gaussian."""

    oddness: Callable[[np.ndarray], np.ndarray]
    depth_at: Callable[[float], float]


def outlyingness_of(depths: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / depths - 1


ON_DEPTH = FenceScale(np.negative, np.negative)
ON_OUTLYINGNESS = FenceScale(outlyingness_of, lambda outlyingness: 1 / (1 + outlyingness))


@dataclass(frozen=True)
class ReferenceGroups:
    """The sets of curves that are each their own reference. An ungrouped model has one."""

    names: pd.Index = field(default_factory=lambda: pd.Index([""]))
    named: bool = False
    by: By | None = None
    skipped: Mapping[Hashable, str] = field(default_factory=dict)  # Why each was not fitted.
    holidays: str | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def keys(self) -> list[str]:
        return keys_of(self.by)

    def labels(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Each curve's label: from ``groups`` if given, and else from the keys in ``by``."""
        if groups is not None:
            return labels_from(curves, groups, "groups")
        if self.by is None:
            raise InputError(
                "Name a coordinate with by=, or pass groups= with a label for each curve."
            )
        return labels_by(curves, self.by, self.holidays)

    def codes(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Each curve's place in ``names``, or -1; lazy if the labels are."""
        if not self.named:
            return np.zeros(len(curves), np.int8)
        labels, code = self.labels(curves, groups), partial(encode, names=self.names)
        return map_labels(code, labels, np.intp)

    def unknown(self, labels: np.ndarray) -> list[Hashable]:
        """Those of the labels that the fit never saw."""
        names = factorize(labels)[1]
        return [name for name in names if name not in self.names and name not in self.skipped]


@dataclass(frozen=True)
class Explanation:
    """What makes each curve odd, a row each. Its contributions add up to its outlyingness."""

    direction: Array
    contribution: Array
    expected: Array | None = None
    view: Array | None = None  # A place in ``view_names``, or NaN.
    view_names: tuple[str, ...] = ()

    @classmethod
    def from_columns(cls, columns: Array) -> "Explanation":
        """From the two side by side, as one task returns them."""
        length = columns.shape[1] // 2
        return cls(columns[:, :length], columns[:, length:])

    def labelled(self, curves: Curves) -> xr.Dataset:
        template = curves.template()
        of_points = {"direction": self.direction, "contribution": self.contribution}
        of_curves = {"outlyingness": self.contribution.sum(1)}
        if self.expected is not None and self.view is not None:
            names = np.array([*self.view_names, ""])
            name = partial(_named, names)
            of_points["expected"] = self.expected
            of_curves["view"] = (
                self.view.map_blocks(name, meta=names[:0])
                if is_lazy(self.view)
                else name(self.view)
            )
        taken = {*of_points, *of_curves} & {*template.dims, *template.coords}
        template = template.rename({name: f"{name}_" for name in taken})
        leading = template.dims[: len(curves.shape)]
        variables = {k: (template.dims, v.reshape(template.shape)) for k, v in of_points.items()}
        variables |= {k: (leading, v.reshape(curves.shape)) for k, v in of_curves.items()}
        found = xr.Dataset(variables, template.coords, attributes.of_result("", template.attrs))
        for key in variables:
            found[key].attrs = attributes.of_result(key, {})
        if "expected" in found:
            found["expected"].attrs = attributes.of_curve(template.attrs)
        return found


def _named(names: np.ndarray, places: np.ndarray) -> np.ndarray:
    return names[np.nan_to_num(places, nan=-1).astype(np.intp)]
