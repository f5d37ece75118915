"""outliers.csv, written afresh or from the lines of the earlier file."""

import google_crc32c
import numpy as np

from ..._io.export import to_safe_csv, write_table
from ..._io.store.format import open_store
from ..._io.store.staging import SCORES
from ..folder.drafts import Drafts
from ..folder.layout import OUTLIERS
from ..scoring.ranking import Ranking, with_short_scores

_END = b"\r\n"
_MAX_REUSED = 2**28  # Bytes.


def draft_outlier_list(drafts: Drafts, ranking: Ranking, patched: np.ndarray | None) -> int | None:
    """Draft outliers.csv, and return its checksum if it is small enough for an update to reuse.

    If the published list is of the published scores, ``patched`` has the rows that have new ones.
    """
    content = None if patched is None else _from_earlier_lines(drafts, ranking, patched)
    draft = drafts.new(OUTLIERS)
    if content is not None:
        draft.write(content)
    else:
        write_table(ranking.outlier_tables(), draft)
        with draft.open() as file:
            content = file.read(_MAX_REUSED)
    return google_crc32c.value(content) if len(content) < _MAX_REUSED else None


def _from_earlier_lines(drafts: Drafts, ranking: Ranking, patched: np.ndarray) -> bytes | None:
    """Return outliers.csv with the lines of the earlier file, which are slow to write again.

    It is None if they cannot be trusted, as when someone has edited the file.
    """
    file = drafts.folder / OUTLIERS
    alerts = drafts.finished.alerts
    if alerts is None or ranking.types is not None or not file.exists():  # Types may change.
        return None
    if google_crc32c.value(content := file.read()) != alerts.latest.get("checksum"):
        return None
    listed = Ranking(open_store(drafts.folder / SCORES, "scores"), ranking.archive).outliers()
    stays = ~np.isin(listed, patched)
    outliers = ranking.outliers()
    is_new = ~np.isin(outliers, listed[stays])
    table = with_short_scores(ranking.table(outliers[is_new]).drop(columns="outlier"))
    old = content.split(_END)
    new = to_safe_csv(table, header=True).split(_END)
    # A label with a line break, or another header, leaves the lines in doubt.
    if (len(old), len(new), old[0]) != (len(listed) + 2, len(table) + 2, new[0]):
        return None
    lines = np.empty(len(outliers), object)
    lines[is_new] = new[1:-1]
    lines[~is_new] = np.array(old[1:-1], object)[stays]
    return _END.join([new[0], *lines, b""])
