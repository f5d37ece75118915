"""Following ids from one day to the next, to open and close their incidents.

All that is known of an id's past is one record, so the work can stop after any day and go on later.
An id may have two incidents open: an *outage*, whose days are absent, flat or copies, and a
*change*, which is some odd days or a lasting departure.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.short_rows import nan_medians
from . import config
from .features import (
    ABSENT,
    BASE_LOAD,
    BASE_SHARE,
    FLAT,
    GAPPY,
    LEVEL,
    N_FEATURES,
    PEAK,
    REPEATED,
    SIGN,
    UNKNOWN,
    USUAL,
    push,
)
from .peers import FleetDay

NONE, ODD_DAYS, LASTING = -1, 3, 4  # An incident's cause. That of an outage is its days' status.
OPEN = np.iinfo(np.int32).max  # As the day of closing.
_AGES = np.arange(config.MEMORY)
_DAILY_RINGS = ("history", "means", "adjustments", "margins", "digests", "statuses")


def incident_dtype(features: int) -> np.dtype:
    channels = features // N_FEATURES
    return np.dtype(
        [
            ("key", "f8"),
            *((name, "i4") for name in ("cause", "start", "opened", "closed")),
            ("n_ids", "i4"),  # Of the fleet, when it opened.
            ("size", "f8", (channels,)),  # The mean reading of a typical id then.
            ("reference", "f8", (features,)),  # The days before it. This never changes.
            ("departure", "f8", (features,)),  # From that,
            ("scale", "f8", (features,)),  # and its unit.
            ("level", "f8"),  # The largest change of level, when it opened or last grew much worse,
            ("worsened", "i4"),  # and the day of that; 0 if it never has.
            ("window", "i4"),  # The recent days that showed it, and that must show its end.
            ("days", "i4"),  # That count in the next two:
            ("observed", "f8", (channels,)),  # the sum of their mean readings,
            ("expected", "f8", (channels,)),
            ("worst", "f8"),  # The largest margin of a flagged day,
            ("oddest", "f8", (3,)),  # and that day's point, reading and expected value.
        ]
    )


def blank_states(keys: np.ndarray, features: int) -> np.ndarray:
    """Rings have the latest day first. *Adjusted* is less the weekday's and the fleet's part."""
    channels, memory = features // N_FEATURES, config.MEMORY
    rings = [
        ("history", "f4", (features, memory)),  # Adjusted; NaN for a day that is no evidence.
        ("weeks", "f4", (features, config.KNOWN_WEEKS)),  # The medians of earlier sound weeks.
        ("means", "f8", (channels, memory)),  # The mean readings,
        ("adjustments", "f4", (2, channels, memory)),  # and what adjusted their level and sign.
        ("margins", "f4", (config.SCORE_DAYS,)),
        ("digests", "f8", (7,)),
    ]
    fields = [
        ("key", "f8"),
        ("statuses", "i1", (memory,)),  # A ring too.
        ("run", "i4"),  # Of days with today's status,
        ("surprise", "f8"),  # and how unlikely that is.
        ("settles", "i4"),  # The day up to which a flag only shows how an accepted state scores.
        ("weekly", "f8", (7, features)),  # Each weekday's part.
        ("common", "f8", (features,)),  # The part of the fleet's season,
        ("products", "f8", (features,)),  # and the sums that regress the id on the fleet.
        ("squares", "f8", (features,)),
        ("noise", "f8", (features,)),
        ("contrast", "f8", (channels,)),  # The mean logarithm of a day's peak over its base.
        ("changes", "f8", (len(config.WINDOWS), features)),  # Their mean size in each window.
        ("n_weekly", "i4", (7,)),  # The days that each of those means has seen.
        ("n_noise", "i4"),
        ("n_changes", "i4", (len(config.WINDOWS),)),
        ("outage", incident_dtype(features)),
        ("change", incident_dtype(features)),
    ]
    states = np.zeros(len(keys), np.dtype([*rings, *fields], align=True))
    for name, *_ in rings:
        states[name] = np.nan
    states["key"], states["statuses"] = keys, UNKNOWN
    states["settles"] = np.iinfo(np.int32).min
    states["outage"]["cause"] = states["change"]["cause"] = NONE
    return states


class Today(NamedTuple):
    """A row for each id, as in ``Days``."""

    statuses: np.ndarray
    digests: np.ndarray
    margins: np.ndarray
    oddest: np.ndarray
    features: np.ndarray


class Tracker:
    """Methods take ``rows``, the positions of some ids."""

    def __init__(self, records: np.ndarray) -> None:
        self._dtype = records.dtype
        # An array for each field, in which one day of a ring lies together for all ids.
        self.states = states = {name: records[name].copy() for name in records.dtype.names or ()}
        for name in _DAILY_RINGS:
            states[name] = np.moveaxis(np.moveaxis(states[name], -1, 0).copy(), 0, -1)
        self.outage, self.change = states["outage"], states["change"]
        self.history = states["history"]
        self.closed: list[np.ndarray] = []
        least = [feature.least_scale for feature in config.FEATURES.values()]
        self._least = np.tile(least, self.history.shape[1] // N_FEATURES)

    def records(self) -> np.ndarray:
        """As ``blank_states`` makes them."""
        records = np.zeros(len(self.history), self._dtype)
        for name, values in self.states.items():
            records[name] = values
        return records

    def incidents(self, *, with_open: bool) -> np.ndarray:
        still_open = [each[each["cause"] != NONE] for each in (self.outage, self.change)]
        return np.concatenate([self.change[:0], *self.closed, *(still_open if with_open else ())])

    def step(self, fleet: FleetDay, today: Today) -> None:
        statuses = self._note_statuses(today)
        loadings = self._loadings()
        self._note_values(fleet, today, statuses, loadings)
        odd = self._is_odd(fleet, today)
        was_absent = self.outage["cause"] == ABSENT
        has_ended = self._follow_outages(fleet, statuses, odd)
        usable = np.isin(statuses, (USUAL, REPEATED)) & (self.outage["cause"] == NONE)
        usable &= ~has_ended | was_absent  # A meter that revives at noon reads for half a day.
        self.history[~usable, :, 0] = np.nan
        odd &= (statuses >= GAPPY) & ~has_ended
        push(self.states["margins"], today.margins)
        self._expect_flags(
            long := has_ended & (self.outage["days"] > config.SHORT_OUTAGE), today.margins[long]
        )
        watched = usable & (self.change["cause"] != LASTING)
        earlier, *_ = (self._watch(fleet, watched, k) for k in range(len(config.WINDOWS)))
        self._open_odd(fleet, today, odd)
        self._follow_odd(fleet.day, odd)
        self._follow_lasting(fleet.day, np.flatnonzero(usable & (self.change["cause"] == LASTING)))
        self._add_today(self.outage, np.flatnonzero(self.outage["cause"] != NONE))
        self._add_today(self.change, np.flatnonzero(usable & (self.change["cause"] != NONE)))
        sound = np.flatnonzero(usable & (self.change["cause"] == NONE))
        self._learn(fleet, sound, today.features[sound], earlier[sound], loadings[sound])

    def step_so_far(self, fleet: FleetDay, today: Today) -> None:
        """On a day that has not ended, only a flag counts."""
        self._open_odd(fleet, today, self._is_odd(fleet, today) & (self.outage["cause"] == NONE))

    def accept(self, rows: np.ndarray, day: int) -> None:
        """Close their incidents, and take the present as usual."""
        states = self.states
        change = self.change[rows]
        has_outage = self.outage["cause"][rows] != NONE
        has_change = change["cause"] != NONE
        # After a refit, what was accepted may not have opened an incident by that day.
        is_unseen = ~has_outage & ~has_change
        status = np.where(has_outage, self.outage["cause"][rows], states["statuses"][rows, 0])
        is_out = has_outage | (is_unseen & (status <= REPEATED))
        states["statuses"][rows[is_out]] = status[is_out, None]
        states["surprise"][rows[is_out]] = 0
        is_changed = has_change | (is_unseen & ~is_out)
        ages = np.where(has_change, day - change["start"], 0)
        before = (ages[:, None] < _AGES) & is_changed[:, None]
        # Too few odd days to tell the new state: it is learned afresh.
        shifts = np.where(change["cause"][:, None] == LASTING, self._since_start(rows, day), np.nan)
        self.history[rows] += np.where(before[:, None], shifts[:, :, None], 0)
        self._expect_flags(rows[has_change], change["worst"][has_change])
        states["settles"][rows[is_changed]] = day + config.SETTLING_DAYS
        for incidents in (self.outage, self.change):
            self._close(incidents, rows[incidents["cause"][rows] != NONE], day)

    def _expect_flags(self, rows: np.ndarray, margins: np.ndarray) -> None:
        """The detector compares a day with those before, and flags a new state for a while."""
        self.states["margins"][rows] = np.fmax(margins, 0)[:, None]

    def _note_statuses(self, today: Today) -> np.ndarray:
        states, before = self.states, self.states["statuses"][:, 0]
        is_copy = (states["digests"] == today.digests[:, None]).any(axis=1)
        statuses = np.where((today.statuses == USUAL) & is_copy, REPEATED, today.statuses)
        statuses[(statuses == ABSENT) & (before == UNKNOWN)] = UNKNOWN  # It has not begun.
        states["run"] = np.where(statuses == before, states["run"] + 1, 1)
        states["surprise"][states["run"] == 1] = 0
        push(states["statuses"], statuses)
        push(
            states["digests"], np.where(statuses == ABSENT, states["digests"][:, 0], today.digests)
        )
        return statuses

    def _loadings(self) -> np.ndarray:
        """(ids, features): how far each id follows the fleet, by ridge regression toward 1."""
        prior = config.LOADING_PRIOR * self.states["noise"] ** 2 + 1e-12
        slopes = (self.states["products"] + prior) / (self.states["squares"] + prior)
        return np.asarray(slopes.clip(0, config.MAX_LOADING))

    def _note_values(
        self, fleet: FleetDay, today: Today, statuses: np.ndarray, loadings: np.ndarray
    ) -> None:
        states = self.states
        # Only the season adds up, so that a loading which changes leaves no trace of the weather.
        states["common"] += loadings * fleet.drift * (statuses != UNKNOWN)[:, None]
        common = states["common"] + loadings * fleet.weather
        adjustments = states["weekly"][:, fleet.weekday] + common
        if fleet.day % 7 == 0:
            rows = np.flatnonzero(self.change["cause"] != LASTING)
            weeks = states["weeks"][rows]
            push(weeks, nan_medians(self.history[..., -7:], config.MIN_RECENT)[rows])
            states["weeks"][rows] = weeks
        push(self.history, today.features - adjustments)
        levels, signs = _levels_and_signs(today.features).swapaxes(0, 1)
        is_whole = ~np.isin(statuses, (ABSENT, GAPPY, UNKNOWN))[:, None]
        push(states["means"], np.where(is_whole, np.exp(levels) * signs, np.nan))
        push(states["adjustments"], _levels_and_signs(adjustments))

    def _least_scales(self, rows: np.ndarray) -> np.ndarray:
        shares = np.ones((len(rows), len(self._least)))
        contrasts = (self.states["contrast"][rows] / config.FULL_CONTRAST).clip(
            config.LEAST_CONTRAST, 1
        )
        for feature in (LEVEL, BASE_LOAD, PEAK, BASE_SHARE):
            shares[:, feature::N_FEATURES] = contrasts
        return shares * self._least

    def _noise(self, rows: np.ndarray) -> np.ndarray:
        return np.maximum(self.states["noise"][rows], config.LEAST_NOISE * self._least_scales(rows))

    def _medians_between(
        self, rows: np.ndarray, near: np.ndarray | int, far: np.ndarray, least: int = 1
    ) -> np.ndarray:
        """(rows, features): of the days from ``near`` to before ``far`` days back."""
        chosen = (np.reshape(near, (-1, 1)) <= _AGES) & (far[:, None] > _AGES)
        return nan_medians(np.where(chosen[:, None], self.history[rows], np.nan), least)

    def _since_start(self, rows: np.ndarray, day: int) -> np.ndarray:
        """The median departure of the days of each one's change, as far as they are remembered."""
        medians = self._medians_between(rows, 0, day - self.change["start"][rows] + 1)
        return np.asarray(medians - self.change["reference"][rows])

    def _open(
        self, incidents: np.ndarray, rows: np.ndarray, cause: object, start: object, fleet: FleetDay
    ) -> None:
        """An incident of odd days that is open already goes on as this one."""
        new, odd = np.zeros(len(rows), incidents.dtype), self.change[rows]
        goes_on = odd["cause"] == ODD_DAYS
        new["key"], new["cause"], new["closed"] = self.states["key"][rows], cause, OPEN
        new["n_ids"] = np.where(goes_on, odd["n_ids"], fleet.n_ids)
        new["size"], new["scale"] = fleet.size, self._noise(rows)
        new["opened"] = np.where(goes_on, odd["opened"], fleet.day)
        new["start"] = np.minimum(np.asarray(start), new["opened"])
        new["worst"] = np.where(goes_on, odd["worst"], np.nan)
        ages = fleet.day - new["start"]
        new["reference"] = self._medians_between(rows, ages + 1, ages + 1 + config.REFERENCE_DAYS)
        self.change["cause"][rows[goes_on]] = NONE
        incidents[rows] = new
        for age in range(1, min(ages.max() + 1, config.MEMORY)):
            self._add_today(incidents, rows[ages >= age], age)

    def _add_today(self, incidents: np.ndarray, rows: np.ndarray, age: int = 0) -> None:
        """Or the day so far back. A day without readings adds only to what was expected."""
        usual = _levels_and_signs(incidents["reference"][rows])
        levels, signs = (usual + self.states["adjustments"][rows, ..., age]).swapaxes(0, 1)
        expected, observed = np.exp(levels) * signs.clip(-1, 1), self.states["means"][rows, :, age]
        counts = ~np.isnan(observed[:, :1]) | (incidents["cause"][rows, None] == ABSENT)
        incidents["days"][rows] += counts[:, 0]
        incidents["observed"][rows] += np.where(counts, observed, 0)
        incidents["expected"][rows] += np.where(counts, expected, 0)

    def _close(self, incidents: np.ndarray, rows: np.ndarray, day: int) -> None:
        if len(rows):
            incidents["closed"][rows] = day
            self.closed.append(incidents[rows])
            incidents["cause"][rows] = NONE

    def _follow_outages(self, fleet: FleetDay, statuses: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """Returns the mask of those that have ended."""
        states, outage = self.states, self.outage
        # A day that is absent does not bring a dead meter back.
        tells_nothing = (statuses == ABSENT) | ((statuses == GAPPY) & (outage["cause"] == REPEATED))
        ended = (outage["cause"] != NONE) & (statuses != outage["cause"]) & ~tells_nothing
        for row in np.flatnonzero(ended):
            if (days := fleet.day - outage["start"][row]) > config.SHORT_OUTAGE:
                states["statuses"][row, 1 : days + 1] = UNKNOWN
        self._close(outage, np.flatnonzero(ended), fleet.day)
        if not len(rows := np.flatnonzero((statuses <= REPEATED) & (outage["cause"] == NONE))):
            return np.asarray(ended)
        chances = _chances(states["statuses"][rows], states["run"][rows])
        states["surprise"][rows] -= np.log(chances)
        # A flag is enough, unless such days are known to be common.
        is_young = (states["statuses"][rows] != UNKNOWN).sum(axis=1) <= max(config.LEAST_CHANCES)
        is_flagged = odd[rows] & (is_young | (chances < config.COMMON_CHANCE))
        if len(rows := rows[(states["surprise"][rows] > config.SURPRISE) | is_flagged]):
            self._open(outage, rows, statuses[rows], fleet.day - states["run"][rows] + 1, fleet)
            outage["oddest"][rows, 1] = states["means"][rows, 0, 0]  # Where a flat one stands.
            is_since = (fleet.day - outage["start"][rows, None, None]) >= _AGES
            self.history[rows] = np.where(is_since, np.nan, self.history[rows])
        return np.asarray(ended)

    def _is_odd(self, fleet: FleetDay, today: Today) -> np.ndarray:
        """Flags that keep coming, as after a fault or once one is accepted, are no news."""
        lately = self.states["margins"]
        is_often = ((lately >= 0).sum(axis=1) >= config.OFTEN_FLAGGED) & (
            self.change["cause"] == NONE
        )
        needed = np.where(
            is_often, np.fmax.reduce(lately, 1) + config.OFTEN_MARGIN, config.ODD_MARGIN
        )
        has_settled = (self.states["statuses"] != UNKNOWN)[:, config.SETTLING_DAYS :].any(axis=1)
        is_judged = (has_settled | fleet.is_young) & (fleet.day > self.states["settles"])
        return np.asarray((today.margins - fleet.excused > needed) & is_judged)

    def _open_odd(self, fleet: FleetDay, today: Today, odd: np.ndarray) -> None:
        if len(rows := np.flatnonzero(odd & (self.change["cause"] == NONE))):
            self._open(self.change, rows, ODD_DAYS, fleet.day, fleet)
        worse = odd & ~(self.change["worst"] >= today.margins)
        self.change["worst"][worse] = today.margins[worse]
        self.change["oddest"][worse] = today.oddest[worse]

    def _follow_odd(self, day: int, odd: np.ndarray) -> None:
        """Odd days go on, even without a flag, while each day departs as they did."""
        if not len(rows := np.flatnonzero(self.change["cause"] == ODD_DAYS)):
            return
        own = self.change[rows]
        today, so_far = self.history[rows, :, 0] - own["reference"], own["departure"] / own["scale"]
        share = (today / own["scale"] * so_far).sum(axis=1) / (
            np.square(so_far).sum(axis=1) + 1e-12
        )
        goes_on = odd[rows] | ((share > 0.5) & (day - own["start"] < config.MAX_ODD_DAYS))
        moves = np.nan_to_num(today - own["departure"]) / (own["days"][:, None] + 1)
        self.change["departure"][rows[goes_on]] += moves[goes_on]
        self._close(self.change, rows[~goes_on], day)

    def _is_known(
        self, rows: np.ndarray, now: np.ndarray, sizes: np.ndarray, limit: float
    ) -> np.ndarray:
        """Whether a mild change leads to the state of some past week, and so is a season."""
        scales = self._scales(rows, 0)[:, :, None]
        distances = np.abs(self.states["weeks"][rows] - now[:, :, None]) / scales
        is_mild = (np.abs(sizes) / self._noise(rows)).max(axis=1) < config.STEEP
        return np.asarray(is_mild & (distances.max(axis=1) < limit).any(axis=1))

    def _watch(self, fleet: FleetDay, watched: np.ndarray, window: int) -> np.ndarray:
        """Compare the recent days with the earlier ones, whose medians it returns for all ids."""
        days, reach = config.WINDOWS[window]
        earlier = nan_medians(self.history[..., days:reach], config.MIN_EARLIER)
        rows = np.flatnonzero(watched & (self.change["cause"] != LASTING))
        recent = nan_medians(self.history[..., :days], days // 2 + 1)[rows]
        sizes = recent - earlier[rows]
        rows, recent, sizes = (each[~np.isnan(sizes[:, 0])] for each in (rows, recent, sizes))
        scales = self._learn_scales(rows, np.abs(sizes), window)
        clear = (np.abs(sizes) / scales).max(axis=1) > config.OPENING
        rows, recent, sizes, scales = (each[clear] for each in (rows, recent, sizes, scales))
        new = ~self._is_known(rows, recent, sizes, config.KNOWN_TO_OPEN)
        if new.any():
            self._open_lasting(fleet, rows[new], earlier[rows[new]], sizes[new], scales[new])
            self.change["window"][rows[new]] = days
        return earlier

    def _open_lasting(
        self,
        fleet: FleetDay,
        rows: np.ndarray,
        earlier: np.ndarray,
        sizes: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        # It began where the days since then lie most on its side, in its clearest feature.
        best = (np.abs(sizes) / scales).argmax(axis=1)
        departures = self.history[rows, best, : config.REFERENCE_DAYS]
        departures = departures - np.take_along_axis(earlier, best[:, None], 1)
        shares = (departures / np.take_along_axis(sizes, best[:, None], 1)).clip(0, 1)
        ages = np.nan_to_num(shares - 0.5).cumsum(axis=1).argmax(axis=1)
        self._open(self.change, rows, LASTING, fleet.day - ages, fleet)
        self.change["level"][rows] = np.abs(sizes[:, LEVEL::N_FEATURES]).max(axis=1)
        unknown = np.isnan(self.change["reference"][rows, 0])
        self.change["reference"][rows[unknown]], self.change["scale"][rows] = (
            earlier[unknown],
            scales,
        )

    def _scales(self, rows: np.ndarray, window: int) -> np.ndarray:
        """(rows, features): the mean size of the changes that this window has seen."""
        noise = self._noise(rows) * np.sqrt(config.WINDOWS[0][0] / config.WINDOWS[window][0])
        means, counts = (
            self.states["changes"][rows, window],
            self.states["n_changes"][rows, window, None],
        )
        scales = (counts * means + config.SCALE_PRIOR_DAYS * noise) / (
            counts + config.SCALE_PRIOR_DAYS
        )
        return np.maximum(scales, np.maximum(config.LEAST_NOISE * noise, self._least_scales(rows)))

    def _learn_scales(self, rows: np.ndarray, sizes: np.ndarray, window: int) -> np.ndarray:
        """Returns the scales as they were before today."""
        scales, means, counts = (
            self._scales(rows, window),
            self.states["changes"],
            self.states["n_changes"],
        )
        counts[rows, window] = np.minimum(counts[rows, window] + 1, config.SCALE_DAYS)
        moves = np.minimum(sizes, config.SCALE_CLIP * scales) - means[rows, window]
        means[rows, window] += moves / counts[rows, window, None]
        return scales

    def _follow_lasting(self, day: int, rows: np.ndarray) -> None:
        if not len(rows):
            return
        own = self.change[rows]
        ages, scales, lately = day - own["start"], own["scale"], self._since_start(rows, day)
        # Its size is the largest of its first weeks, so that a slow recovery is seen as one.
        lengths = [np.square(each / scales).sum(axis=1) for each in (lately, own["departure"])]
        has_grown = (ages < config.REFERENCE_DAYS) & (lengths[0] > lengths[1])
        sizes = np.where(has_grown[:, None], lately, own["departure"])
        self.change["departure"][rows] = sizes
        now = self._medians_between(rows, 0, np.minimum(ages + 1, own["window"]), config.MIN_RECENT)
        levels = np.abs(now - own["reference"])[:, LEVEL::N_FEATURES].max(axis=1)
        is_worse = levels > own["level"] + config.WORSE
        self.change["level"][rows[is_worse]] = levels[is_worse]
        self.change["worsened"][rows[is_worse]] = day
        # What is left of it, chiefly in its clearest features.
        units = sizes / scales
        weights = units * np.abs(units)
        left = ((now - own["reference"]) / scales * weights).sum(1) / (
            (units * weights).sum(1) + 1e-12
        )
        is_over = (left < config.CLOSING_SHARE) | (left * np.abs(units).max(1) < config.CLOSING)
        is_over |= self._is_known(rows, now, sizes, config.KNOWN_TO_CLOSE)
        is_over &= day > own["opened"]
        for k in np.flatnonzero(is_over):
            # Its days must not become a reference. After a long one, the season has moved on.
            is_long = ages[k] > config.REFERENCE_DAYS
            has_moved_on = is_long & (np.abs(units[k]) < config.OPENING / 2)
            usual = np.where(has_moved_on, now[k], own["reference"][k])
            self.history[rows[k], :, 1 : None if is_long else ages[k] + 1] = usual[:, None]
        self._close(self.change, rows[is_over], day)

    def _learn(
        self,
        fleet: FleetDay,
        rows: np.ndarray,
        features: np.ndarray,
        earlier: np.ndarray,
        loadings: np.ndarray,
    ) -> None:
        """From a sound day: its weekday's part, the noise, and how the id follows the fleet."""
        states, history, noise = self.states, self.history, self._noise(rows)
        today, counts = history[rows, :, 0], states["n_weekly"][rows, fleet.weekday, None] + 1
        limits = np.where(counts > 3, config.WEEKLY_CLIP * noise, np.inf)
        parts = (today - nan_medians(history[..., :7])[rows]).clip(-limits, limits)
        states["weekly"][rows, fleet.weekday] += parts / counts.clip(max=config.WEEKLY_DAYS)
        states["n_weekly"][rows, fleet.weekday] = counts[:, 0]

        errors = np.abs(today - nan_medians(history[..., 1:15], 7)[rows])
        known = ~np.isnan(errors[:, :1]) & (counts > 1)
        seen = np.minimum(states["n_noise"][rows, None] + known, config.NOISE_DAYS)
        limits = np.where(seen > 14, config.NOISE_CLIP * noise, np.inf)
        moves = (np.minimum(errors, limits) - states["noise"][rows]) / seen.clip(1)
        states["noise"][rows] += np.where(known, moves, 0)
        states["n_noise"][rows] = seen[:, 0]
        contrasts = features[:, PEAK::N_FEATURES] - features[:, BASE_LOAD::N_FEATURES]
        states["contrast"][rows] += (contrasts - states["contrast"][rows]) / seen.clip(1)

        changes = (today - earlier).clip(-limits, limits) + loadings * fleet.change
        known &= ~np.isnan(changes[:, :1])
        for name, term in (("products", changes * fleet.change), ("squares", fleet.change**2)):
            sums = states[name][rows]
            states[name][rows] = np.where(known, config.LOADING_DECAY * sums + term, sums)


def _levels_and_signs(features: np.ndarray) -> np.ndarray:
    """From (ids, features) to (ids, 2, channels). A mean reading is e^level times sign."""
    return np.stack([features[:, LEVEL::N_FEATURES], features[:, SIGN::N_FEATURES]], axis=1)


def _chances(statuses: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Of today's status, going by the ring's days before the run: all, or this weekday's."""
    known = (statuses != UNKNOWN) & (runs[:, None] <= _AGES)
    same = known & (statuses == statuses[:, :1])
    days, weeks, same_weeks = known.sum(axis=1), known[:, ::7].sum(axis=1), same[:, ::7].sum(axis=1)
    weekly = np.where(same_weeks >= weeks.clip(1, 2), same_weeks / weeks.clip(1), 0)
    least = np.select([days >= n for n in config.LEAST_CHANCES], [*config.LEAST_CHANCES.values()])
    # A meter that was accepted as dead is not missed once it is taken away.
    is_gone = (statuses[:, 0] == ABSENT) & (~known | (statuses <= FLAT)).all(axis=1)
    return np.asarray(np.max([same.sum(axis=1) / days.clip(1), weekly, least, is_gone], axis=0))
