"""Following ids from one day to the next, to open and close their incidents.

All that is known of the past is in a few arrays, so the work can stop after any day and go on
later. An id may have an outage, a run of odd days and any number of lasting changes open at once.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.recfunctions import repack_fields

from . import config
from .changes import Baseline, Comparison, open_fields
from .features import (
    ABSENT,
    FLAT,
    GAPPY,
    REPEATED,
    USUAL,
    is_any,
    mean_readings,
)
from .history import ById, History, contrasts, days_back, medians, softened
from .odd_days import NEVER, Flags
from .outages import Statuses, has_ended
from .peers import Panel, Peers, weekly_noise
from .records import LASTING, ODD_DAYS, OPEN, SLOW, add_day, incident_dtype, usual_means


def _aged(least: np.ndarray | int, most: np.ndarray) -> np.ndarray:
    """Return the mask of (ages, ids) of the days that lie between these ages."""
    ages = np.arange(config.DAYS)[:, None]
    return np.asarray((ages >= least) & (ages <= most))


class Today(NamedTuple):
    """A value for each id, as in ``Days``, with the ids along the last axis."""

    statuses: np.ndarray
    digests: np.ndarray
    margins: np.ndarray
    oddest: np.ndarray
    readings: np.ndarray
    features: np.ndarray
    is_closed: np.ndarray  # Whether it is a holiday or a closure, on which low use is expected.


@dataclass
class Notes(ById):
    """What else is known of each id."""

    means: np.ndarray  # (days, channels, ids): a ring of the mean readings
    noises: np.ndarray  # (weeks, features, ids): the latest first
    is_sound: np.ndarray  # (weeks, ids): a ring, false during a lasting incident
    readings: np.ndarray  # That a point was the mean of, when it last reported.
    is_settled: np.ndarray  # Whether its last change has run its course.
    closed: np.ndarray  # The last day of a closure,
    accepted: np.ndarray  # and the last on which its state was accepted.

    @classmethod
    def blank(cls, keys: np.ndarray, features: int) -> Self:
        channels = len(mean_readings(np.zeros((features, 0))))
        return cls(
            keys,
            means=np.full((config.DAYS, channels, len(keys)), np.nan),
            noises=np.full((config.NOISE_WEEKS.stop, features, len(keys)), np.nan, np.float32),
            is_sound=np.ones((config.WEEKS, len(keys)), bool),
            readings=np.ones(len(keys), np.float32),
            is_settled=np.ones(len(keys), bool),
            closed=np.full(len(keys), NEVER, np.int32),
            accepted=np.full(len(keys), NEVER, np.int32),
        )

    def noise(self) -> np.ndarray:
        """Return the noise of the weeks before any change being judged, as (features, ids)."""
        earlier = medians(self.noises[config.NOISE_WEEKS], 2)
        return np.where(np.isnan(earlier), medians(self.noises), earlier)


_PARTS = {"history": History, "peers": Peers, "statuses": Statuses, "flags": Flags, "notes": Notes}


class Tracker:
    """Follows some ids from day to day, and opens and closes their incidents.

    ``open`` has the records of the open incidents, and ``ids`` stands for positions of ids.
    """

    history: History
    peers: Peers
    statuses: Statuses
    flags: Flags
    notes: Notes

    def __init__(self, keys: np.ndarray, panel: Panel, saved: dict[str, np.ndarray]) -> None:
        """Begin with these keys, and with any ids whose state ``arrays`` has saved."""
        features = len(panel.spreads)
        self.panel = panel
        self._closed_dtype = incident_dtype(features)
        dtype = np.dtype([*self._closed_dtype.descr, *open_fields(features)])
        self.open = saved.get("open", np.empty(0, dtype))
        self.closed: list[np.ndarray] = []
        self._baseline: Baseline | None = None
        new = np.setdiff1d(keys, saved.get("history.keys", []))
        for name, kind in _PARTS.items():
            part = kind.blank(new, features)  # type: ignore[attr-defined]
            if saved:
                part = kind(*(saved[f"{name}.{field}"] for field in vars(part))).joined(part)
            setattr(self, name, part)
        self.keys = self.history.keys

    def arrays(self) -> dict[str, np.ndarray]:
        parts = {name: vars(getattr(self, name)) for name in _PARTS}
        fields = {f"{name}.{k}": v for name, part in parts.items() for k, v in part.items()}
        return fields | {"open": self.open}

    def incidents(self, *, with_open: bool) -> np.ndarray:
        records = np.concatenate([self.open[: None if with_open else 0], *self.closed])
        return repack_fields(records[list(self._closed_dtype.names or ())])

    def step(self, day: int, today: Today) -> None:
        """Take in one day, and open and close incidents. The panel must have taken it in first."""
        means = mean_readings(today.features)
        statuses = self.statuses.add(day, today.statuses, today.digests, (means == 0).all(axis=0))
        is_measured = ~is_any(statuses, ABSENT, GAPPY) & ~today.is_closed
        self.notes.means[day % config.DAYS] = np.where(is_measured, means, np.nan)
        is_evidence = is_any(statuses, USUAL, REPEATED) | ((statuses == FLAT) & (means[0] == 0))
        np.copyto(self.notes.readings, today.readings, where=is_any(statuses, USUAL, FLAT))
        is_evidence &= ~today.is_closed
        self.notes.closed[today.is_closed] = day
        was_closed = day - self.notes.closed < config.RECENT[0]
        self.history.add(day, np.where(is_evidence, today.features, np.nan), was_closed)
        if day % 7 == 0:
            self._begin_week(day)
        comparison = self._compare(day)
        is_odd = self._is_odd(day, today)
        has_revived = self._follow_outages(day, statuses, is_odd, today, comparison)
        is_out = self._has(ABSENT, FLAT, REPEATED)
        is_watched = is_evidence & ~is_out & ~has_revived
        self._open_changes(day, is_watched, comparison)
        self._follow_odd_days(day, today, is_odd & (statuses >= GAPPY) & ~has_revived, comparison)
        self._follow_changes(day, is_watched, comparison)
        margins = np.where(today.is_closed, np.nan, today.margins)
        self.flags.add(day, margins, ~is_out & ~self._has(LASTING))
        self.notes.is_sound[day // 7 % config.WEEKS] &= ~self._has(LASTING, SLOW, FLAT)
        self._add_costs(day, is_watched, comparison)

    def step_so_far(self, day: int, today: Today) -> None:
        """Follow a day that has not ended, on which only a flag counts."""
        is_odd = self._is_odd(day, today) & ~self._has(ABSENT, FLAT, REPEATED, LASTING)
        self._open_odd_days(day, today, is_odd, self._compare(day - 1))

    def accept(self, ids: np.ndarray, day: int) -> None:
        """Close the incidents of these ids, and take their present state as usual."""
        status = self.statuses.days[day % config.DAYS].copy()
        is_outage = self.open["cause"] <= REPEATED
        status[self._ids[is_outage]] = self.open["cause"][is_outage]
        is_out = status[ids] <= REPEATED
        self.statuses.take_as_usual(ids[is_out], status[ids[is_out]])
        # After a refit, what was accepted may not have opened an incident by that day.
        changed = ids[~is_out | self._has(ODD_DAYS, LASTING, SLOW)[ids] | (status[ids] == FLAT)]
        starts = np.full(len(self.keys), day)
        is_state = ~is_any(self.open["cause"], ABSENT, REPEATED)
        np.minimum.at(starts, self._ids[is_state], self.open["start"][is_state])
        self.history.replace(day, changed, ~_aged(0, np.minimum(day - starts[changed], 6)))
        self._set_recent(changed, self.history.last_week(day)[:, changed])
        self.flags.settles[changed] = day + config.SETTLING_DAYS
        self.notes.means[..., changed] = np.nan
        self.notes.accepted[ids] = day
        self._close(np.isin(self._ids, ids), day)

    @property
    def _ids(self) -> np.ndarray:
        """The id of each open incident."""
        return self.keys.searchsorted(self.open["key"])

    def _has(self, *causes: int) -> np.ndarray:
        """Return the mask of the ids that have an open incident with one of these causes."""
        mask = np.zeros(len(self.keys), bool)
        mask[self._ids[is_any(self.open["cause"], *causes)]] = True
        return mask

    def _successors(self) -> np.ndarray:
        """Return, for each open incident, the place of its id's next lasting change, or -1."""
        rows = np.flatnonzero(self.open["cause"] >= LASTING)
        rows = rows[np.argsort(self.open["key"][rows], kind="stable")]
        is_followed = np.diff(self.open["key"][rows]) == 0
        successors = np.full(len(self.open), -1)
        successors[rows[:-1][is_followed]] = rows[1:][is_followed]
        return successors

    def _begin_week(self, day: int) -> None:
        panel = self.panel.history
        is_new = np.isnan(self.peers.spreads[0]) & ~np.isnan(self.history.recent[0])
        if self.panel.chooses_peers(day):
            self.peers = Peers.choose(self.history, panel, day)
        elif is_new.any():
            chosen = Peers.choose(self.history.take(np.flatnonzero(is_new)), panel, day)
            self.peers = self.peers.take(np.flatnonzero(~is_new)).joined(chosen)
        noise = weekly_noise(self.history, self.peers, panel, day)
        self.notes.noises = np.concatenate([noise[None], self.notes.noises[:-1]])
        self.notes.is_sound[day // 7 % config.WEEKS] = True
        self._baseline = None

    def _compare(self, day: int) -> Comparison:
        if self._baseline is None or self._baseline.panel_keys is not self.panel.history.keys:
            self._baseline = Baseline(day, self.history, self.peers, self.panel, self.notes.noise())
        return Comparison(day, self._baseline, self.notes.is_sound)

    def _set_recent(self, ids: np.ndarray, states: np.ndarray) -> None:
        self.history.recent[:, ids] = states
        if self._baseline:
            self._baseline.renew(ids)

    def _open(
        self,
        ids: np.ndarray,
        cause: np.ndarray | int,
        ages: np.ndarray,
        day: int,
        comparison: Comparison,
        departures: np.ndarray | None = None,
    ) -> np.ndarray:
        """Open incidents that began so many days ago, and return their records."""
        records = np.zeros(len(ids), self.open.dtype)
        records["key"] = self.keys[ids]
        records["cause"] = cause
        records["opened"] = day
        records["closed"] = OPEN
        records["n_ids"] = self.panel.n_ids
        records["worst"] = np.nan
        # A run of odd days goes on as what it has proved to be. An absence is a fault of its own.
        earlier = np.flatnonzero((self.open["cause"] == ODD_DAYS) & np.isin(self._ids, ids))
        places = ids.searchsorted(self._ids[earlier])
        goes_on = records["cause"][places] != ABSENT
        for name in ("opened", "n_ids", "worst"):
            records[name][places[goes_on]] = self.open[name][earlier[goes_on]]
        records["start"] = np.minimum(day - ages, records["opened"])
        records["size"] = self.panel.size
        records["readings"] = self.notes.readings[ids]
        records["is_daily"] = ~self.statuses.has_curves[ids]
        comparison.begin(records, ids, departures)
        means = self.notes.means[..., ids]
        records["weekdays"] = self._usual_means(records, ids, day, departures is None)
        factors = comparison.factors(records, ids)
        for before in range(max(records["start"].min(), day - config.DAYS + 1), day):
            add_day(records, before, means[before % config.DAYS].T, factors)
        self.open = np.concatenate([np.delete(self.open, earlier[goes_on]), records])
        return self.open[len(self.open) - len(ids) :]

    def _usual_means(
        self, records: np.ndarray, ids: np.ndarray, day: int, were_usual: bool
    ) -> np.ndarray:
        """Return each weekday's mean reading before new incidents, or else in their references."""
        ages = day - records["start"]
        ages = np.where(records["cause"] == LASTING, ages.clip(config.RECENT[0]), ages)
        means = usual_means(self.notes.means[..., ids], day, ages)
        states = records["reference"].T + self.history.weekdays[..., ids]
        in_references = np.stack([mean_readings(state) for state in states]).transpose(2, 0, 1)
        return np.where(~np.isnan(means) & were_usual, means, in_references)

    def _close(self, is_over: np.ndarray, day: int) -> None:
        if is_over.any():
            self.open["closed"][is_over] = day
            self.closed.append(self.open[is_over])
            # Its days must not set what is expected during the next one.
            days = days_back(day, range(config.DAYS))
            ages, rows = _aged(1, day - self.open["start"][is_over]).nonzero()
            self.notes.means[days[ages], :, self._ids[is_over][rows]] = np.nan
            self.open = self.open[~is_over]

    def _add_costs(self, day: int, is_watched: np.ndarray, comparison: Comparison) -> None:
        if not len(self.open):
            return
        ids = self._ids
        causes = self.open["cause"]
        observed = self.notes.means[day % config.DAYS][:, ids].T
        factors = comparison.factors(self.open, ids)
        # A later change of the same id takes over what goes beyond the earlier one.
        expected = self.open["weekdays"][:, day % 7] * factors
        successors = self._successors()
        observed[successors >= 0] = expected[successors[successors >= 0]]
        observed[(causes > REPEATED) & ~is_watched[ids]] = np.nan
        add_day(self.open, day, observed, factors)
        silent = causes == ABSENT  # What it would have used tells how much is at stake.
        self.open["expected"][silent] += self.open["weekdays"][silent, day % 7]

    def _follow_outages(
        self,
        day: int,
        statuses: np.ndarray,
        is_odd: np.ndarray,
        today: Today,
        comparison: Comparison,
    ) -> np.ndarray:
        """Close and open outages, and return the mask of the meters that have come back to life."""
        causes = self.open["cause"]
        is_over = (causes <= REPEATED) & has_ended(causes, statuses[self._ids])
        ids = self._ids[is_over]
        has_revived = np.zeros(len(self.keys), bool)
        has_revived[ids[causes[is_over] != ABSENT]] = True
        if len(ids):
            starts = self.open["start"][is_over]
            for id, start in zip(ids, starts, strict=True):
                self.statuses.forget_outage(day, id, start)
            # A meter that revives at noon reads for half a day.
            self.history.replace(day, ids, _aged(np.where(has_revived[ids], 0, 1), day - starts))
            references = self.open["reference"][is_over].T
            self._set_recent(ids, np.where(day - starts < config.DAYS, references, np.nan))
            is_long = day - starts > config.SHORT_OUTAGE
            self.flags.expect(ids[is_long], today.margins[ids[is_long]])
            self._close(is_over, day)
        is_suspect = (statuses <= REPEATED) & ~self._has(ABSENT, FLAT, REPEATED)
        is_suspect &= ~today.is_closed | (statuses != FLAT)
        ids = np.flatnonzero(is_suspect)
        if len(ids) and len(ids := self.statuses.beginning(day, ids, is_odd)):
            records = self._open(ids, statuses[ids], self.statuses.run[ids] - 1, day, comparison)
            records["oddest"][:, 1] = self.notes.means[day % config.DAYS, 0, ids]  # If it is flat.
        return has_revived

    def _is_odd(self, day: int, today: Today) -> np.ndarray:
        is_running = self._has(ODD_DAYS)
        is_odd = self.flags.are_news(day, today.margins - self.panel.excused, is_running)
        if is_odd.any():
            _, observed, expected = today.oddest
            least = config.ODD_AMOUNT * np.exp(self.history.sizes) * contrasts(self.history.recent)
            is_odd &= ~(np.abs(observed - expected) < least.min(axis=0))
            is_odd &= ~today.is_closed | (observed > expected + least.min(axis=0))
            if self.panel.n_days > 2 * config.SETTLING_DAYS:
                is_odd &= self.statuses.has_been_known(day, config.SETTLING_DAYS)
        return is_odd

    def _open_odd_days(
        self, day: int, today: Today, is_odd: np.ndarray, comparison: Comparison
    ) -> None:
        if len(ids := np.flatnonzero(is_odd & ~self._has(ODD_DAYS))):
            records = self._open(ids, ODD_DAYS, np.zeros(len(ids), int), day, comparison)
            records["departure"] = 0
        ids = self._ids
        is_worse = (self.open["cause"] == ODD_DAYS) & is_odd[ids]
        is_worse &= ~(self.open["worst"] >= today.margins[ids])
        self.open["worst"][is_worse] = today.margins[ids[is_worse]]
        self.open["oddest"][is_worse] = today.oddest.T[ids[is_worse]]

    def _follow_odd_days(
        self, day: int, today: Today, is_odd: np.ndarray, comparison: Comparison
    ) -> None:
        """Open, extend and close runs of odd days.

        Odd days go on, even without a flag, while each day departs as they did.
        """
        if is_odd.any():
            is_odd = is_odd & ~self._is_under_change(day, comparison)
        self._open_odd_days(day, today, is_odd, comparison)
        if not len(rows := np.flatnonzero(self.open["cause"] == ODD_DAYS)):
            return
        records = self.open[rows]
        ids = self._ids[rows]
        departures = self._todays_departures(day, records, ids)
        so_far = records["departure"] / records["scale"]
        shares = (departures / records["scale"] * so_far).sum(1) / (
            np.square(so_far).sum(1) + 1e-12
        )
        goes_on = is_odd[ids] | ((shares > 0.5) & (day - records["start"] < config.MAX_ODD_DAYS))
        moves = np.nan_to_num(departures - records["departure"]) / (records["days"][:, None] + 1)
        self.open["departure"][rows] += moves
        # Else they would be told again, as a change of the week.
        self.history.replace(day, ids[~goes_on], _aged(1, day - records["start"][~goes_on]))
        self._close(np.isin(np.arange(len(self.open)), rows[~goes_on]), day)

    def _todays_departures(self, day: int, records: np.ndarray, ids: np.ndarray) -> np.ndarray:
        states = np.stack([self.history.adjusted(day, range(1), ids)[0], records["reference"].T])
        today, reference = softened(states, self.history.sizes[:, ids])
        return np.asarray((today - reference).T)

    def _is_under_change(self, day: int, comparison: Comparison) -> np.ndarray:
        """Return the mask of the ids whose day shows no more than a change that is open."""
        rows = np.flatnonzero(self.open["cause"] == LASTING)
        records = self.open[rows]
        ids = self._ids[rows]
        today = np.abs(self._todays_departures(day, records, ids) / records["scale"]).max(axis=1)
        size = np.abs(records["departure"] / records["scale"]).max(axis=1)
        mask = np.zeros(len(self.keys), bool)
        is_fresh = day - np.maximum(records["opened"], records["worsened"]) < config.SCORE_DAYS
        mask[ids[~(today > 2 * size) | is_fresh]] = True
        return mask

    def _open_changes(self, day: int, is_watched: np.ndarray, comparison: Comparison) -> None:
        has_change = self._has(LASTING, SLOW)
        self.notes.is_settled |= ~has_change | (comparison.scores < config.SETTLED)
        ids = comparison.new_changes(is_watched & self.notes.is_settled, self._has(SLOW))
        rows = np.flatnonzero((self.open["cause"] >= LASTING) & np.isin(self._ids, ids))
        if len(rows):
            recovering = self._ids[rows][comparison.leads_back(self.open[rows], self._ids[rows])]
            ids = np.setdiff1d(ids, recovering)
        if len(ids):
            self._open_lasting(ids, comparison.ages(ids), day, comparison)
        is_latest = (self.open["cause"] == LASTING) & (self._successors() < 0)
        rows = np.flatnonzero(is_latest & (is_watched & ~self.notes.is_settled)[self._ids])
        if len(rows):
            rows = rows[np.argsort(self.open["key"][rows])]
            ids, departures = comparison.further_changes(self.open[rows], self._ids[rows])
            if len(ids):
                ages = np.full(len(ids), config.MIN_DAYS - 1)
                self._open_lasting(ids, ages, day, comparison, departures)
        if day % 7 == 0:
            is_free = is_watched & ~self._has(LASTING, SLOW) & ~np.isnan(comparison.scores)
            is_free &= day - self.notes.accepted > 7 * config.WEEKS
            ids, departures = comparison.slow_rises(np.flatnonzero(is_free))
            if len(ids):
                ages = np.full(len(ids), 7 * (config.SLOW_WEEKS - 1))
                self._open(ids, SLOW, ages, day, comparison, departures)

    def _open_lasting(
        self,
        ids: np.ndarray,
        ages: np.ndarray,
        day: int,
        comparison: Comparison,
        departures: np.ndarray | None = None,
    ) -> None:
        records = self._open(ids, LASTING, ages, day, comparison, departures)
        self.flags.forget(day, ids, records["start"])
        self.notes.is_settled[ids] = False

    def _follow_changes(self, day: int, is_watched: np.ndarray, comparison: Comparison) -> None:
        rows = np.flatnonzero((self.open["cause"] >= LASTING) & is_watched[self._ids])
        if not len(rows):
            return
        records = self.open[rows]
        is_over = comparison.follow(records, self._ids[rows], self._successors()[rows] < 0)
        self.open[rows] = records
        if is_over.any():  # Its days must not become a reference.
            ids = self._ids[rows[is_over]]
            ages = day - records["start"][is_over]
            now = comparison.last_week[:, ids]
            self.history.replace(day, ids, _aged(1, ages), now)
            is_long = ages >= config.RECENT[0]
            self._set_recent(ids[is_long], now[:, is_long])
            self._close(np.isin(np.arange(len(self.open)), rows[is_over]), day)
        if len(worse := records["key"][records["worsened"] == day]):  # Its odd days were that.
            self._close((self.open["cause"] == ODD_DAYS) & np.isin(self.open["key"], worse), day)
