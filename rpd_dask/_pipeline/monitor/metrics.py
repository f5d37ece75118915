"""metrics.prom, for Prometheus's textfile collector. No label grows with the ids."""

import time
from typing import Any

import numpy as np

from ..._outliers.incidents.table import KINDS
from .notify import News


def metrics_text(summary: dict[str, Any], news: News, *, undelivered: bool) -> bytes:
    still_open = [row for row in summary["incidents"] if row["closed"] is None]
    kinds = [row["kind"] for row in still_open if not row["muted"]]
    last_day = int(np.datetime64(summary["last_date"], "s").astype(np.int64))
    gauges: list[tuple[str, str, dict[str, float] | float]] = [
        (
            "open_incidents",
            "Incidents that are open and not muted.",
            {f'{{kind="{kind}"}}': kinds.count(kind) for kind in KINDS},
        ),
        ("muted_incidents", "Incidents that are open and muted.", len(still_open) - len(kinds)),
        ("opened_incidents", "Incidents that the last call opened.", len(news.opened)),
        ("closed_incidents", "Incidents that the last call closed.", len(news.closed)),
        ("curves", "Curves in the run.", summary["n_curves"]),
        ("unscored_curves", "Curves that have no score.", summary["n_unscored"]),
        ("undelivered_messages", "1 if a message waits for the next call.", int(undelivered)),
        ("last_data_timestamp_seconds", "The start of the last day in the data.", last_day),
        ("last_success_timestamp_seconds", "When results were last published.", int(time.time())),
    ]
    lines = []
    for name, meaning, values in gauges:
        lines += [f"# HELP rpd_dask_{name} {meaning}", f"# TYPE rpd_dask_{name} gauge"]
        samples = values if isinstance(values, dict) else {"": values}
        lines += [f"rpd_dask_{name}{labels} {value}" for labels, value in samples.items()]
    return "\n".join([*lines, ""]).encode()
