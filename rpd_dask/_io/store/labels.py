"""A store's labels as codes. Text is slow to decode, and a command asks for ids many times."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._dask.resources import thread_map

_ROWS_PER_BLOCK = 2**16


class LabelCodes:
    """The codes of a store's labels, for which each block of rows is decoded once.

    A code is a place in ``names``; a missing label has -1.
    """

    def __init__(self, labels: xr.Variable) -> None:
        self.names = pd.Index([], object)
        self._labels = labels
        self._blocks: dict[int, np.ndarray] = {}

    def codes_at(self, rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.empty(0, np.int32)
        numbers = rows // _ROWS_PER_BLOCK
        is_used = np.bincount(numbers) > 0
        used = np.flatnonzero(is_used).tolist()
        new = [number for number in used if number not in self._blocks]
        for number, (codes, names) in zip(new, thread_map(self._factorize, new), strict=True):
            self.names = self.names.append(names[~names.isin(self.names)])
            places = np.append(self.names.get_indexer(names), -1).astype(np.int32)
            self._blocks[number] = places[codes]
        joined = np.concatenate([self._blocks[number] for number in used])
        skipped = np.cumsum(~is_used) * _ROWS_PER_BLOCK
        return np.asarray(joined[rows - skipped[numbers]])

    def _factorize(self, number: int) -> tuple[np.ndarray, pd.Index]:
        start = number * _ROWS_PER_BLOCK
        labels = self._labels[start : start + _ROWS_PER_BLOCK].to_numpy()
        codes, names = pd.factorize(labels.astype(object))
        return codes.astype(np.int32), pd.Index(names, object)
