"""Lasting changes: an id's last week beside its earlier ones, its peers, and last year."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import config
from .features import N_FEATURES, SIGN
from .history import LAST_YEAR, History, contrasts, levels, medians, softened, weeks_back
from .peers import Panel, Peers, explained, followed, of_peers, panel_places, scales_of, unexplained
from .records import LASTING


def open_fields(features: int) -> list[tuple[str, str, tuple[int, ...]]]:
    """Return the fields that an incident needs only while it is open."""
    shape = (config.N_PEERS, features)
    return [
        ("peers", "f8", shape),  # Those of its id, as they were before it.
        ("slopes", "f4", shape),
        ("peer_references", "f4", shape),
        ("established", "f4", (features,)),  # Its departure at the end of its first days.
    ]


def _ids_last(field: np.ndarray) -> np.ndarray:
    return np.moveaxis(field, 0, -1)


def score(changes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the size of each change of (..., features, ids), in its clearest few features."""
    squares = np.sort(np.square(changes / scales), axis=-2)[..., -config.CLEAREST :, :]
    return np.asarray(np.sqrt(squares.mean(axis=-2)))


def _have_fallen(changes: np.ndarray) -> np.ndarray:
    return np.asarray((levels(changes) < 0).all(axis=0))


def _before(state: np.ndarray, soft: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Return the earlier state from which ``state`` departs by ``departures``.

    ``soft`` is the same state, softened.
    """
    weights = np.exp(levels(state - soft)).repeat(N_FEATURES, axis=0)
    growth = np.expm1(-departures) * np.exp((soft - state).clip(max=50))
    is_logarithm = np.arange(len(state))[:, None] % N_FEATURES < SIGN
    return np.asarray(
        state
        + np.where(is_logarithm, np.log1p(growth.clip(-0.99)), -departures / weights.clip(0.1))
    )


class PlacedPeers(NamedTuple):
    """The peers of some ids, as (peers, features, ids)."""

    places: np.ndarray  # In the panel.
    slopes: np.ndarray

    def take(self, ids: np.ndarray | slice) -> "PlacedPeers":
        return PlacedPeers(self.places[..., ids], self.slopes[..., ids])


class Baseline:
    """What holds for a week: each id's earlier state and its scales, and where its peers are."""

    def __init__(
        self, day: int, history: History, peers: Peers, panel: Panel, noise: np.ndarray
    ) -> None:
        self.history = history
        self.peers = peers
        self.panel = panel
        self.panel_keys = panel.history.keys
        self.placed = PlacedPeers(peers.places(self.panel_keys), peers.slopes)
        last_year = history.weeks[weeks_back(day, LAST_YEAR), 0]
        self.in_first_year = np.isnan(last_year).mean(axis=0) > 0.5
        self._noise = noise
        self.scales = np.empty_like(history.recent)
        self.recent = np.empty_like(history.recent)
        self.renew(slice(None))
        self.panel_recent = panel.soft(panel.history.recent)
        self.panel_weeks = panel.soft(panel.history.weeks)

    def renew(self, ids: np.ndarray | slice) -> None:
        """Recompute the softened state and the scales of ids whose recent state has changed."""
        recent = self.history.recent[:, ids]
        self.recent[:, ids] = softened(recent, self.history.sizes[:, ids])
        spreads = self.peers.spreads[:, ids]
        scales = scales_of(spreads, self._noise[:, ids], contrasts(recent), self.panel.spreads)
        self.scales[:, ids] = scales * np.where(
            self.in_first_year[ids], config.FIRST_YEAR_SCALES, 1
        )


@dataclass
class Comparison:
    """The comparison of all ids with their baseline on one day.

    Features are softened, unless they come from the history.
    """

    day: int
    baseline: Baseline
    is_sound: np.ndarray  # (weeks, ids): a ring, which is false during a lasting incident

    def __post_init__(self) -> None:
        self.history = self.baseline.history
        self.panel = self.baseline.panel
        self.last_week = self.history.last_week(self.day)
        self.now = softened(self.last_week, self.history.sizes)

    def _soft(self, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return softened(values, self.history.sizes[:, ids])

    def _by_peers(self, panel_changes: np.ndarray, ids: np.ndarray | slice) -> np.ndarray:
        return explained(panel_changes, *self.baseline.placed.take(ids))

    def _peers_of(self, records: np.ndarray) -> PlacedPeers:
        places = panel_places(_ids_last(records["peers"]), self.panel.history.keys)
        return PlacedPeers(places, _ids_last(records["slopes"]))

    @cached_property
    def by_peers(self) -> np.ndarray:
        """How far each id would have moved from its recent state, if it had followed its peers."""
        return self._by_peers(self.panel.now - self.baseline.panel_recent, slice(None))

    @cached_property
    def departures(self) -> np.ndarray:
        change = self.now - self.baseline.recent
        return unexplained(change, self.by_peers) if self.panel.is_usual else change

    @cached_property
    def scores(self) -> np.ndarray:
        return score(self.departures, self.baseline.scales)

    def scores_after_precedents(
        self, ids: np.ndarray, departures: np.ndarray, starts: np.ndarray, peers: PlacedPeers
    ) -> np.ndarray:
        """Return what is left of these departures, if an id was in such a state before they began.

        That counts at this time last year. Until that is known, any sound week stands in for it.
        """
        scores = score(departures, self.baseline.scales[:, ids])
        in_first_year = self.baseline.in_first_year[ids]
        ages = np.arange(1, config.WEEKS)
        places = weeks_back(self.day, ages)
        # A fall that lasts may repeat an earlier one, as when a home stands empty again.
        may_repeat = (self.day - starts >= config.SEASON_DAYS) & _have_fallen(departures)
        stands_in = self.is_sound[:, ids][places] | may_repeat
        is_season = np.abs(ages[:, None] - config.YEAR) <= config.SEASON
        counts = np.where(in_first_year, stands_in, is_season)
        counts &= self.day - 7 * ages[:, None] < starts - 7
        counts &= ~np.isnan(self.history.weeks[:, 0, ids][places])
        for some in (in_first_year, ~in_first_year):  # Apart, as the others need few weeks.
            if (weeks := counts[:, some].any(axis=1)).any():
                left = config.PRECEDENT * np.abs(
                    self._change_since(places[weeks], ids[some], peers.take(some))
                )
                left = np.fmin(left, np.abs(departures[:, some]))
                left = score(left, self.baseline.scales[:, ids[some]])
                scores[some] = np.where(counts[weeks][:, some], left, scores[some]).min(axis=0)
        return scores

    def _change_since(self, places: np.ndarray, ids: np.ndarray, peers: PlacedPeers) -> np.ndarray:
        """Return the part of the change since these weeks that the peers do not explain.

        The result is (weeks, features, ids).
        """
        change = self.now[:, ids] - self._soft(self.history.weeks[..., ids][places], ids)
        if not self.panel.is_usual:
            return change
        panel_change = self.panel.now - self.baseline.panel_weeks[places]
        by_peers = explained(panel_change, *peers)
        # To be as a year ago is enough. To be as in another season is not, unless the peers are.
        in_first_year = self.baseline.in_first_year[ids]
        return np.where(in_first_year, change - by_peers, unexplained(change, by_peers))

    def is_return(self, ids: np.ndarray) -> np.ndarray:
        """Tell which ids have risen to a state that they held for weeks, and had dropped from.

        A season that ebbed away excuses nothing, or a leak in summer would pass for winter.
        """
        places = weeks_back(self.day, range(1, config.WEEKS))
        weeks = self._soft(self.history.weeks[..., ids][places], ids)
        is_near = score(weeks - self.now[:, ids], self.baseline.scales[:, ids]) < config.NORMAL
        is_near &= self.is_sound[:, ids][places]
        is_near[: config.DROP_WEEKS] = False
        rises = levels(self.now - self.baseline.recent)[:, ids]
        columns = np.arange(len(ids))
        last = is_near.argmax(axis=0)
        drops = (
            levels(weeks)[last, :, columns] - levels(weeks)[last - config.DROP_WEEKS, :, columns]
        )
        had_dropped = ((rises > 0) & ~((1 - config.CLOSING_SHARE) * rises > drops.T)).all(axis=0)
        return np.asarray(had_dropped & (is_near.sum(axis=0) >= config.NORMAL_WEEKS))

    def new_changes(self, is_watched: np.ndarray, is_rising: np.ndarray) -> np.ndarray:
        """Return the ids whose last week departs by more than anything explains."""
        is_dipping = self.panel.is_dipping & _have_fallen(self.now - self.baseline.recent)
        bars = np.where(is_rising | is_dipping, config.WARY_OPENING, config.OPENING)
        ids = np.flatnonzero(is_watched & (self.scores > bars))
        return ids[self._are_unexplained(ids, self.departures[:, ids], bars[ids])]

    def _are_unexplained(
        self, ids: np.ndarray, departures: np.ndarray, bars: np.ndarray | float
    ) -> np.ndarray:
        if not len(ids):
            return np.zeros(0, bool)
        starts = np.full(len(ids), self.day)
        left = self.scores_after_precedents(ids, departures, starts, self.baseline.placed.take(ids))
        least = config.UNEXPLAINED_SHARE * score(departures, self.baseline.scales[:, ids])
        return np.asarray((left > np.maximum(bars, least)) & ~self.is_return(ids))

    def further_changes(
        self, records: np.ndarray, ids: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ids that have changed in another way, soon after these incidents opened.

        Their recent weeks do not show those yet. Also returns how they depart from them.
        """
        scales = self.baseline.scales[:, ids]
        change = self.now[:, ids] - self._soft(records["reference"].T, ids)
        first = records["established"].T
        further = unexplained(change, self.moved_with_peers(records)) - first
        units = first / scales
        along = (further / scales * units).sum(axis=0) / (np.square(units).sum(axis=0) + 1e-12)
        across = score(further - along * first, scales)
        is_other = across > np.maximum(config.OPENING, config.ACROSS * score(further, scales))
        is_other &= across > config.CLOSING_SHARE * score(first, scales)
        # A level that goes on in its direction also changes the shape, more and more.
        level_units = np.stack([levels(units), levels(further / scales)])
        goes_on = (level_units.prod(axis=0) > 0) & (
            np.abs(level_units).min(axis=0) > config.CLOSING
        )
        is_other &= ~goes_on.any(axis=0)
        is_other &= self.day - records["opened"] > config.FIRST_DAYS
        ids = ids[is_other]
        further = further[:, is_other]
        is_new = self._are_unexplained(ids, further, config.OPENING)
        return ids[is_new], further[:, is_new]

    def ages(self, ids: np.ndarray) -> np.ndarray:
        """Return how long ago each change began, going by its clearest feature."""
        change = (self.now - self.baseline.recent)[:, ids]
        best = (np.abs(self.departures[:, ids]) / self.baseline.scales[:, ids]).argmax(axis=0)
        days = self._soft(self.history.adjusted(self.day, range(config.RECENT[0] + 7), ids), ids)
        columns = np.arange(len(ids))
        shares = (days - self.baseline.recent[:, ids])[:, best, columns] / change[best, columns]
        return np.asarray(np.nan_to_num(shares.clip(0, 1) - 0.5).cumsum(axis=0).argmax(axis=0))

    def slow_rises(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the ids whose level has crept above last year's and their peers'.

        Also returns the (features, ids) by which their last weeks depart.
        """

        def yearly(history: History, ids: np.ndarray | slice) -> np.ndarray:
            ages = np.arange(1, config.SLOW_WEEKS)
            latest, earlier = (weeks_back(self.day, ages + lag) for lag in (0, config.YEAR))
            weeks = history.weeks[..., ids]
            pairs = softened(weeks[np.stack([latest, earlier])], history.sizes[:, ids])
            return np.asarray(pairs[0] - pairs[1])

        changes = yearly(self.history, ids)
        by_peers = self._by_peers(yearly(self.panel.history, slice(None)), ids)
        rises = np.minimum(changes, changes - by_peers)
        needed = config.SLOW_SCALES * levels(self.baseline.scales[:, ids])
        has_risen = (levels(rises) > np.maximum(config.SLOW_RISE, needed)).all(axis=0).any(axis=0)
        last_year = weeks_back(self.day, np.arange(1, config.SLOW_WEEKS) + config.YEAR)
        has_risen &= self.is_sound[:, ids][last_year].all(axis=0)
        return ids[has_risen], medians(rises[..., has_risen])

    def begin(self, records: np.ndarray, ids: np.ndarray, departures: np.ndarray | None) -> None:
        """Fill in new records. Given ``departures``, the reference is what those leave of now."""
        baseline = self.baseline
        records["scale"] = baseline.scales[:, ids].T
        records["peers"] = np.moveaxis(baseline.peers.others[..., ids], -1, 0)
        records["slopes"] = np.moveaxis(baseline.peers.slopes[..., ids], -1, 0)
        panel_reference = self.panel.history.recent
        if departures is None:
            records["reference"] = self.history.recent[:, ids].T
            # The peers may share an outage, and then tell nothing of its cost.
            records["slopes"] *= self.panel.is_usual & (records["cause"] == LASTING)[:, None, None]
            departures = self.departures[:, ids]
        else:
            states = self.last_week[:, ids], self.now[:, ids]
            records["reference"] = _before(*states, departures).T
            panel_reference = self.panel.history.last_week(self.day)
        references = of_peers(self.panel.soft(panel_reference), baseline.placed.places[..., ids])
        records["peer_references"] = np.moveaxis(references, -1, 0)
        records["departure"] = departures.T
        records["change"] = self.last_week[:, ids].T - records["reference"]
        records["level"] = np.abs(levels(departures)).max(axis=0)

    def moved_with_peers(self, records: np.ndarray) -> np.ndarray:
        """Return how far each id would have moved from its reference, had it followed its peers.

        The result is (features, records).
        """
        places, slopes = self._peers_of(records)
        changes = of_peers(self.panel.now, places) - _ids_last(records["peer_references"])
        return followed(changes, slopes)

    def factors(self, records: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return the level that is expected now over the reference's, as (records, channels)."""
        references = records["reference"].T
        weights = np.exp(levels(references - self._soft(references, ids)).astype(np.float64))
        growth = np.expm1(levels(self.moved_with_peers(records)), dtype=np.float64)
        return np.asarray(np.nan_to_num(1 + growth / weights.clip(0.1), nan=1).clip(0).T)

    def follow(self, records: np.ndarray, ids: np.ndarray, is_latest: np.ndarray) -> np.ndarray:
        """Bring open changes up to date, and tell which are over.

        Only the latest of an id's changes can grow, as the others would count it too.
        """
        change = self.now[:, ids] - self._soft(records["reference"].T, ids)
        by_peers = self.moved_with_peers(records)
        self._note_growth(records, ids, unexplained(change, by_peers), is_latest)
        departures = change - by_peers
        scales = records["scale"].T
        # What is left of it, chiefly in its clearest features.
        units = records["departure"].T / scales
        weights = units * np.abs(units) / ((np.abs(units) ** 3).sum(axis=0) + 1e-12)
        share = (departures / scales * weights).sum(axis=0)
        is_over = share < config.CLOSING_SHARE
        is_over |= share * score(records["departure"].T, scales) < config.CLOSING
        is_over |= score(change, scales) < config.CLOSING
        is_over |= self._has_proved_a_season(records, ids, departures)
        return np.asarray(is_over & (self.day > records["opened"]))

    def _note_growth(
        self, records: np.ndarray, ids: np.ndarray, departures: np.ndarray, is_latest: np.ndarray
    ) -> None:
        """Note how far each change grew in its first weeks, and the day of any later worsening."""
        scales = records["scale"].T
        is_new = self.day - records["opened"] <= config.FIRST_DAYS
        records["established"][is_new] = departures.T[is_new]
        is_early = is_latest & (self.day - records["start"] < config.RECENT[0])
        # It is described anew once a whole week shows it, and then only if it grows clearly.
        is_revised = score(departures, scales) > config.GROWTH * score(
            records["departure"].T, scales
        )
        is_revised |= (self.day - records["start"] == 6) & (
            score(departures, scales) > config.OPENING
        )
        is_revised &= is_early
        records["departure"][is_revised] = departures.T[is_revised]
        records["change"][is_revised] = (self.last_week[:, ids].T - records["reference"])[
            is_revised
        ]
        level = np.abs(levels(departures)).max(axis=0)
        may_worsen = is_latest & ~is_new
        is_worse = may_worsen & (level > records["level"] + config.WORSE)
        records["worsened"][is_worse] = self.day
        moves = is_worse | ~may_worsen
        records["level"][moves] = np.fmax(level, records["level"])[moves]

    def _has_proved_a_season(
        self, records: np.ndarray, ids: np.ndarray, departures: np.ndarray
    ) -> np.ndarray:
        scores = score(departures, self.baseline.scales[:, ids])
        # Its peers of today may be those that share its fault.
        left = self.scores_after_precedents(
            ids, departures, records["start"], self._peers_of(records)
        )
        is_old = self.day - records["start"] >= config.SEASON_DAYS
        bar = np.where(is_old & self.baseline.in_first_year[ids], config.OPENING, config.CLOSING)
        return np.asarray(left < np.minimum(bar, config.SEASON_SHARE * scores))

    def leads_back(self, records: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Tell for which incidents the id's latest change is a step toward their reference."""
        references = self._soft(records["reference"].T, ids)
        states = self.now[:, ids], self.baseline.recent[:, ids]
        now, before = (np.square((x - references) / records["scale"].T).sum(axis=0) for x in states)
        return np.asarray(now < before)
