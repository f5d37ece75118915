"""The report's part on a fleet, as compact data from which the page draws its rows."""

import json
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

HISTORY = 28  # Periods.
_HALF_LIFE = 7
_MAX_ALERTS, _LEADING_ALERTS = 2000, 5  # Of each kind.
_LONGEST_ID, _LONGEST_REASON = 120, 300


class PeriodStatus(IntEnum):
    """The state of an id in one period. ``fleet.js`` names them in this order."""

    ABSENT, USUAL, OUTLIER, SILENT, UNSCORED = range(5)


_TROUBLE = np.array([0, 0, 1, 1, 0.5])


class EmbeddedJson(NamedTuple):
    data: Markup
    n_ids: int
    n_alerts: int


@dataclass(frozen=True)
class FleetOverview:
    alerts: pd.DataFrame
    ids: pd.Index
    dates: list[str]
    states: np.ndarray  # (ids, dates)
    period: str
    has_incident: np.ndarray  # (ids,): an open one

    def ranked(self) -> np.ndarray:
        """Return the positions of the ids, from the most troubled on.

        Open incidents come first. Other trouble counts half for each seven periods back.
        """
        weights = 0.5 ** (np.arange(len(self.dates))[::-1] / _HALF_LIFE)
        by_name = np.argsort(self.ids.astype(str))
        trouble = _TROUBLE[self.states[by_name]] @ weights
        return by_name[np.lexsort([-trouble, ~self.has_incident[by_name]])]

    def embedded(self, room: int) -> EmbeddedJson:
        """Return the page's data as JSON, within ``room`` bytes.

        The ids with the least trouble are the first to go.
        """
        order, alerts = self.ranked(), self.alerts.iloc[:, :4].fillna("").astype(str)
        # A few of each kind come first, so that many of one cannot crowd out the others.
        alerts = alerts.groupby("kind", sort=False).head(_MAX_ALERTS)
        later = alerts.groupby("kind").cumcount().to_numpy() >= _LEADING_ALERTS
        alerts = alerts.iloc[np.argsort(later, kind="stable")]
        alerts = alerts.assign(
            id=alerts.id.str[:_LONGEST_ID], reason=alerts.reason.str[:_LONGEST_REASON]
        )
        ids = self.ids[order].astype(str).str[:_LONGEST_ID].tolist()
        strips = [row.tobytes().decode() for row in _packed(self.states[order])]
        codes, histories = pd.factorize(np.array(strips, object))
        while True:
            kept = codes[: len(ids)]
            data = _script_safe(
                {
                    "dates": self.dates,
                    "alerts": alerts.to_numpy().tolist(),
                    "ids": ids,
                    "withIncident": int(self.has_incident.sum()),
                    "histories": histories[: kept.max(initial=-1) + 1].tolist(),
                    "historyOf": kept.tolist(),
                }
            )
            size = len(data.encode(errors="replace"))
            if size <= room or not ids:
                return EmbeddedJson(data, len(ids), len(alerts))
            ids = ids[: int(len(ids) * min(0.98, room / size))]
            if len(ids) < len(alerts):
                alerts = alerts.groupby("kind", sort=False).head(len(ids))


def _packed(states: np.ndarray) -> np.ndarray:
    """Encode the states as letters, with two periods to a letter."""
    even = np.pad(states, ((0, 0), (0, states.shape[1] % 2)))
    return ord("a") + len(PeriodStatus) * even[:, ::2] + even[:, 1::2]


def _script_safe(data: object) -> Markup:
    """Return JSON with no "<", so that a label cannot end the script element that holds it."""
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    return Markup(text.replace("<", "\\u003c"))
