"""Results in the kind of container that the curves came in, where that is not a DataArray."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._chunked.blocks import Array, is_lazy, task


@dataclass(frozen=True)
class Container:
    """Plain arrays, as for a table that has no index."""

    columns: pd.Index | None = None  # The names of the points, in a table.

    def per_curve(self, flat: Array, name: str) -> Any:
        return flat

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        return values

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        return row


@dataclass(frozen=True)
class Frame(Container):
    index: pd.Index | None = None

    def per_curve(self, flat: Array, name: str) -> Any:
        return pd.Series(flat, self.index, name=name)

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        return pd.DataFrame(values, self.index, names)

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        return pd.Series(row, self.columns, name=name)


def _indexed(values: np.ndarray, part: pd.DataFrame, names: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, part.index, names)


@dataclass(frozen=True)
class DaskFrame(Frame):
    """``index`` is empty, and has only the type and the name."""

    parts: Sequence[Delayed] = ()
    lengths: tuple[int, ...] = ()
    divisions: tuple[object, ...] = ()

    def per_curve(self, flat: Array, name: str) -> Any:
        return self.per_column(flat[:, None], np.array([name], object))[name]

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        import dask.dataframe as dd

        lazy = values if is_lazy(values) else da.from_array(values, name=False)
        blocks = lazy.rechunk((self.lengths, -1)).to_delayed().ravel()
        parts = [task(_indexed, *pair, names) for pair in zip(blocks, self.parts, strict=True)]
        meta = pd.DataFrame(np.empty((0, len(names)), values.dtype), self.index, names)
        return dd.from_delayed(parts, meta, self.divisions, verify_meta=False)


@dataclass(frozen=True)
class FunctionalData(Container):
    """scikit-fda gives plain arrays for curves' values too."""

    sample: Any = None

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        matrix = row.reshape(self.sample.dim_codomain, -1).T[None]
        return self.sample.copy(data_matrix=matrix, sample_names=(name,))
