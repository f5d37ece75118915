"""outliers.csv. An update takes over the earlier lines, which are slow to write again."""

from dataclasses import dataclass

import google_crc32c
import numpy as np

from .._io.location import Location
from .._io.results import csv_of, write_table
from .ranking import Ranking

_END = b"\r\n"
_MOST_REUSED = 2**28  # Bytes.


@dataclass(frozen=True)
class EarlierList:
    file: Location
    checksum: int | None  # Of the file as it was written; someone may have edited it since.
    positions: np.ndarray  # Of the curve on each line.
    rescored: np.ndarray


def _with_earlier_lines(ranking: Ranking, earlier: EarlierList) -> bytes | None:
    if earlier.checksum is None or not earlier.file.exists():
        return None
    if google_crc32c.value(content := earlier.file.read()) != earlier.checksum:
        return None
    outliers, held = ranking.outliers(), ~np.isin(earlier.positions, earlier.rescored)
    is_new = ~np.isin(outliers, earlier.positions[held])
    table = ranking.table(outliers[is_new]).drop(columns="outlier")
    old, new = content.split(_END), csv_of(table, header=True).split(_END)
    # A label with a line break, or another header, leaves the lines in doubt.
    if (len(old), len(new), old[0]) != (len(held) + 2, len(table) + 2, new[0]):
        return None
    lines = np.empty(len(outliers), object)
    lines[is_new], lines[~is_new] = new[1:-1], np.array(old[1:-1], object)[held]
    return _END.join([new[0], *lines, b""])


def write_outliers(ranking: Ranking, draft: Location, earlier: EarlierList | None) -> int | None:
    """Returns the checksum, if the file is small enough for a later update to take over."""
    if earlier is not None and (content := _with_earlier_lines(ranking, earlier)) is not None:
        draft.write(content)
    else:
        write_table(ranking.outlier_tables(), draft)
        with draft.open() as file:
            content = file.read(_MOST_REUSED)
    return google_crc32c.value(content) if len(content) < _MOST_REUSED else None
