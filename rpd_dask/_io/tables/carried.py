"""A long table's other columns, carried along as labels of its curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._options.table import ReadingOptions
from ..location import Location
from .block import OUR_NAMES
from .cells import Codebook, variable_name
from .log import ReadingLog
from .options import is_long
from .spill import Spill
from .timing import Timing


def carried_names(options: ReadingOptions) -> dict[str, str]:
    """Each label's column. With a column a meter, ``label`` only names those that are none."""
    if not is_long(options) or not (options["value"] or options["agg"] == "count"):
        return {}
    names: dict[str, str] = {}
    for column in dict.fromkeys(options["label"]):
        names[variable_name(column, [*OUR_NAMES, "id", "date", "weekday", *names])] = column
    return names


class CarriedLabels(Spill):
    """A curve takes the label of its earliest row that has one."""

    def __init__(self, folder: Location, options: ReadingOptions) -> None:
        self.columns = carried_names(options)
        self._books = [Codebook() for _ in self.columns]
        super().__init__(folder, Timing.of(options), len(self.columns))

    def coded(self, cells: Sequence[pa.Array]) -> np.ndarray:
        """A column of codes for each label."""
        codes = [book.codes(column) for book, column in zip(self._books, cells, strict=True)]
        return np.column_stack(codes)

    def take_over_labels(self, other: "CarriedLabels", table: int, ids: np.ndarray) -> None:
        pairs = zip(self._books, other._books, strict=True)
        self.take_over(other, table, ids, [book.codes_of(own) for book, own in pairs])

    def of_curves(
        self, periods: np.ndarray, ids: np.ndarray, log: ReadingLog
    ) -> dict[str, np.ndarray]:
        """For the ``part`` that holds these curves."""
        if not self.columns:
            return {}
        records = self.records()
        records = records[np.lexsort([-records.file, records.ms])]
        curves = pd.Index((periods.astype(np.int64) << 32) + ids)
        rows = curves.get_indexer((records.period.astype(np.int64) << 32) + records.id)
        labels = {}
        for number, (name, column) in enumerate(self.columns.items()):
            book, codes = self._books[number], records.values[:, number].astype(np.intp)
            given = (rows >= 0) & (codes != book.get("", -1))
            chosen = np.full(len(curves), -1)
            present, first = np.unique(rows[given], return_index=True)
            chosen[present] = codes[given][first]
            if (chosen[rows[given]] != codes[given]).any():
                log.warn(f"The label {column!r} changes within some curves. Each took its first.")
            labels[name] = np.array([*book, ""], object)[chosen]
        return labels
