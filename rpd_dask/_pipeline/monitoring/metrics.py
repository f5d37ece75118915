"""metrics.prom, for Prometheus's textfile collector. No label grows with the ids."""

import re
import time
from typing import NamedTuple, Self

import numpy as np

from ..._io.location import Location
from ..._outliers.incidents.wording import KINDS
from ..folder.layout import METRICS
from ..folder.record import RunRecord
from .news import News

_HELP = {
    "open_incidents": "Incidents that are open and not muted.",
    "muted_incidents": "Incidents that are open and muted.",
    "curves": "Curves in the run.",
    "unscored_curves": "Curves that have no score.",
    "last_data_timestamp_seconds": "The start of the last day in the data.",
    "opened_incidents": "Incidents that the last call opened.",
    "closed_incidents": "Incidents that the last call closed.",
    "undelivered_messages": "1 if a message waits for the next call.",
    "last_success_timestamp_seconds": "When monitor last brought the results up to date.",
}


class CallGauges(NamedTuple):
    """The gauges of the last call of ``monitor``, which other commands leave as they are."""

    opened_incidents: int = 0
    closed_incidents: int = 0
    undelivered_messages: int = 0
    last_success_timestamp_seconds: int = 0

    @classmethod
    def of_call(cls, news: News, *, undelivered: bool) -> Self:
        return cls(len(news.opened), len(news.closed), int(undelivered), int(time.time()))

    @classmethod
    def read(cls, folder: Location) -> Self:
        place = folder / METRICS
        text = place.read().decode(errors="replace") if place.exists() else ""
        values = dict(re.findall(r"^rpd_dask_(\w+).* (\d+)$", text, re.MULTILINE))
        return cls._make(int(values.get(name, 0)) for name in cls._fields)


def metrics_text(folder: Location, record: RunRecord, call: CallGauges) -> bytes:
    """Return the content of metrics.prom.

    The folder is a label, as a collector keeps one of two equal series.
    """
    assert record.monitoring is not None
    still_open = record.monitoring.open_incidents
    kinds = [incident.kind for incident in still_open if not incident.muted]
    last_day = np.datetime64(record.monitoring.last_date, "s").astype(np.int64)
    gauges = {
        "muted_incidents": len(still_open) - len(kinds),
        "curves": record.findings.n_curves,
        "unscored_curves": record.findings.n_unscored,
        "last_data_timestamp_seconds": int(last_day),
        **call._asdict(),
    }
    escaped = str(folder).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    label = f'folder="{escaped}"'
    samples = {name: {label: value} for name, value in gauges.items()}
    samples["open_incidents"] = {f'{label},kind="{kind}"': kinds.count(kind) for kind in KINDS}
    lines = []
    for name, meaning in _HELP.items():
        lines += [f"# HELP rpd_dask_{name} {meaning}", f"# TYPE rpd_dask_{name} gauge"]
        lines += [f"rpd_dask_{name}{{{labels}}} {value}" for labels, value in samples[name].items()]
    return "\n".join([*lines, ""]).encode(errors="replace")
