"""The ids' incidents as a table for people: joined where they are the fleet's, worded, ranked."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._text import MONTHS, pluralize
from . import config
from .features import (
    ABSENT,
    BASE_LOAD,
    BASE_SHARE,
    FLAT,
    LEVEL,
    N_FEATURES,
    PEAK,
    REPEATED,
    ROUGHNESS,
    SIGN,
    WAVES,
)
from .tracker import LASTING, ODD_DAYS, OPEN

COLUMNS = ("id", "kind", "start", "opened", "closed", "excess", "severity", "reason", "ids")
_WORSENED = "worsened"  # A further column, for the log of events.
OUTAGES = ("silent", "dead", "stuck", "repeated")
_CHANGES = ("higher", "lower", "base load", "peak", "reversed", "time shift", "shape", "noise")
KINDS = (*OUTAGES, "odd day", *_CHANGES)
_MAX_NAMED = 50
_CLEAR = 3.0  # Scales: a feature that has moved so far is worth a word.
_POSITIVE = 0.9  # A day's mean over its mean size. Below this, some readings are negative.
_LARGE = 0.3  # So is a level whose logarithm has moved so far, however noisy it is.


class Wording(NamedTuple):
    """What the sentences need to know of the curves."""

    points: Sequence[str]  # The name of each, with the channels end to end.
    channels: Sequence[str]  # Empty for a single one.
    unit: str | None

    @property
    def points_a_day(self) -> int:
        return len(self.points) // max(1, len(self.channels))

    def value(self, number: float, unit: str | None = None) -> str:
        text = f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:.3g}"
        return f"{text} {unit or self.unit or ''}".strip()

    def each_point(self, number: float) -> str:
        """Only an energy needs its span: a power or a count is plain without."""
        span = " an hour" if self.points_a_day == 24 else " a reading"
        return self.value(number) + (span if (self.unit or "").endswith("Wh") else "")

    def total(self, excess: float) -> str:
        """A sum of readings. That of powers is an energy."""
        if re.fullmatch("[kMG]?W", self.unit or ""):
            return self.value(excess * 24 / self.points_a_day, f"{self.unit}h")
        return self.value(excess)


def incident_table(
    records: np.ndarray, last_day: int, names: Mapping[float, Hashable], wording: Wording
) -> pd.DataFrame:
    """The most severe first. ``names`` has the id of each key, or None for a single series."""
    records = np.sort(records, order=["opened", "key", "cause"])
    singles, fleets = _split_off_fleets(records)
    rows = [_row(record, last_day, names, wording) for record in singles]
    rows += [_fleet_row(*each, last_day, names, wording) for each in fleets]
    table = pd.DataFrame(rows, columns=[*COLUMNS, _WORSENED], dtype=object)
    for name in ("start", "opened", "closed", _WORSENED):
        days = table[name].to_numpy(np.int64)
        dates = np.where(days == OPEN, np.datetime64("NaT", "D"), days.astype("M8[D]"))
        table[name] = dates.astype("M8[s]")
    table = table.astype({"kind": str, "excess": float, "severity": float, "reason": str})
    table["excess"] = table.excess.map("{:.6g}".format).astype(float)  # It is an estimate.
    # Whatever is still open needs a look before anything that is over.
    sizes = np.log10(1 + table.severity)
    table["severity"] = np.where(table.closed.isna(), 1 + sizes, sizes / (1 + sizes)).round(3)
    return table.sort_values("severity", ascending=False, kind="stable", ignore_index=True)


def _family(records: np.ndarray) -> np.ndarray:
    return np.minimum(records["cause"], ODD_DAYS)


def _split_off_fleets(records: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, int]]]:
    """The incidents that are one id's; and of each of the fleet's, its members and its last day.

    A member that outlasts the fleet's incident goes on as its own, from then.
    """
    records, is_single, fleets = records.copy(), np.ones(len(records), bool), []
    opened = records["opened"].copy()
    for day, size in zip(*np.unique(opened, return_counts=True), strict=True):
        if size < config.FLEET_SHARES[0][0]:
            continue
        today = np.arange(size) + opened.searchsorted(day)
        today = today[is_single[today] & (records["opened"][today] == day)]
        for family in np.unique(_family(records[today])):
            first = today[_family(records[today]) == family]
            n_ids = records["n_ids"][first].max()
            if any(len(first) >= max(n, share * n_ids) for n, share in config.FLEET_SHARES):
                rows, closed = _members(records, is_single, first)
                fleets.append((records[rows], closed))
                is_single[rows] = records["closed"][rows] > closed
                records["opened"][rows] = closed
    return records[is_single], fleets


def _members(records: np.ndarray, free: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, int]:
    """With those that joined it later; and the day from which under half were still affected."""
    ends = np.sort(records["closed"][first])
    closed = int(ends[len(first) // 2])
    joins = free & (_family(records) == _family(records[first[0]]))
    joins &= (records["opened"] > records["opened"][first[0]]) & (records["opened"] < closed)
    joins &= np.abs(records["start"] - np.median(records["start"][first])) <= config.JOINING_DAYS
    return np.union1d(first, np.flatnonzero(joins)), closed


def _channel(record: np.void) -> int:
    """The one that departs most."""
    if len(record["observed"]) == 1:
        return 0
    if record["cause"] == LASTING:
        return int(np.abs(record["departure"] / record["scale"]).argmax() // N_FEATURES)
    return int(
        np.nan_to_num(np.abs(record["observed"] - record["expected"]) / record["size"]).argmax()
    )


def _excess_and_size(record: np.void, wording: Wording) -> tuple[float, float]:
    """The second is in days of a typical id's use."""
    k = _channel(record)
    excess, expected = record["observed"][k] - record["expected"][k], record["expected"][k]
    at_stake = np.nan_to_num(abs(excess)) + config.SEVERITY_FLOOR * np.nan_to_num(abs(expected))
    is_known = record["days"] > 0
    return excess * wording.points_a_day if is_known else np.nan, at_stake / record["size"][k]


def _row(
    record: np.void, last_day: int, names: Mapping[float, Hashable], wording: Wording
) -> tuple:
    kind, reason = _describe(record, last_day, wording)
    days = (record[name] for name in ("start", "opened", "closed"))
    worsened = record["worsened"] or OPEN
    if record["worsened"]:
        reason += f". It grew much worse by {_date(worsened)}"
    return (
        names[record["key"]],
        kind,
        *days,
        *_excess_and_size(record, wording),
        reason,
        (),
        worsened,
    )


def _fleet_row(
    members: np.ndarray,
    closed: int,
    last_day: int,
    names: Mapping[float, Hashable],
    wording: Wording,
) -> tuple:
    kind = pd.Series([_describe(each, last_day, wording)[0] for each in members]).mode()[0]
    excesses, sizes = np.transpose([_excess_and_size(each, wording) for each in members])
    ids = tuple(sorted((names[key] for key in np.unique(members["key"])), key=str))
    opened = members["opened"].min()
    start = int(np.median(members["start"][members["opened"] == opened]))
    what = {"silent": "fell silent", "dead": "went to 0", "repeated": "repeated an earlier day"}
    more = f" and {len(ids) - _MAX_NAMED:,} more" if len(ids) > _MAX_NAMED else ""
    reason = (
        f"{len(ids):,} of {max(len(ids), members['n_ids'].max()):,} ids "
        f"{what.get(kind, f'departed together ({kind})')} on {_date(start)}: "
        f"{', '.join(map(str, ids[:_MAX_NAMED]))}{more}"
    )
    return None, kind, start, opened, closed, excesses.sum(), sizes.sum(), reason, ids, OPEN


def _date(day: int) -> str:
    date = np.datetime64(int(day), "D").item()
    return f"{date.day} {MONTHS[date.month - 1]} {date.year}"


def _describe(record: np.void, last_day: int, wording: Wording) -> tuple[str, str]:
    """The kind and the reason."""
    k, is_open, start = _channel(record), record["closed"] == OPEN, _date(record["start"])
    days = (last_day + 1 if is_open else record["closed"]) - record["start"]
    was = "has been" if is_open else "was"
    span = f"since {start}" if is_open else f"from {start}"
    excess = _excess_and_size(record, wording)[0]
    amount = f": {wording.total(abs(excess))} {'more' if excess > 0 else 'less'} than expected"
    amount = "" if np.isnan(excess) else amount + (" so far" if is_open else "")
    length = pluralize(max(1, days), "day")
    if record["cause"] == ABSENT:
        return (
            "silent",
            f"There {'have been' if is_open else 'were'} no usable readings {span}, for {length}",
        )
    if record["cause"] == REPEATED:
        return "repeated", f"Each day {was} an exact copy of an earlier one {span}, for {length}"
    if record["cause"] == FLAT:
        value = record["oddest"][1]
        return (
            "stuck" if value else "dead",
            f"The reading {was} {wording.value(value)} {span}{amount}",
        )
    if record["cause"] == ODD_DAYS:
        when = f"On {start}" if days <= 1 else f"On {length} from {start}, at worst"
        point, observed, expected = record["oddest"]
        if not point >= 0:
            return "odd day", f"{when}, the curve was odd{amount}"
        reading = f"{wording.value(observed)} at {wording.points[int(point)]}"
        return "odd day", f"{when}, it read {reading}, where {wording.value(expected)} was expected"
    kind, subject, how = _lasting(record, k, wording)
    subject += f" of {wording.channels[k]}" if wording.channels else ""
    is_about_use = kind in ("higher", "lower", "base load", "reversed")
    return kind, f"{subject} {was} {how} {span}{amount * is_about_use}"


def _lasting(record: np.void, channel: int, wording: Wording) -> tuple[str, str, str]:
    """The kind, what has changed, and how."""
    own = slice(channel * N_FEATURES, (channel + 1) * N_FEATURES)
    departure, reference = record["departure"][own], record["reference"][own]
    units = departure / record["scale"][own]

    def ratio(feature: int) -> str:
        change = np.expm1(departure[feature])
        return (
            f"{change + 1:,.1f} times as high"
            if change > 2
            else f"{abs(change):.0%} {side(change)}"
        )

    def side(change: float) -> str:
        return "higher" if change > 0 else "lower"

    gain = (record["observed"] - record["expected"])[channel] / max(1, record["days"])
    by_gain = f"{wording.each_point(abs(gain))} {side(gain)}"
    signs = reference[SIGN], reference[SIGN] + departure[SIGN]
    if signs[0] * signs[1] < -0.1 and abs(departure[LEVEL]) < _LARGE:
        return "reversed", "The sign", "reversed"
    if min(signs) < _POSITIVE and np.abs(units[:BASE_LOAD]).max() > _CLEAR:  # Ratios mislead.
        return side(gain), "The level", by_gain
    # Use that is added around the clock lifts the base by as much as the mean.
    base, level = (np.exp(reference[f]) * np.expm1(departure[f]) for f in (BASE_LOAD, LEVEL))
    is_clear = abs(units[BASE_LOAD]) > _CLEAR and units[BASE_SHARE] * np.sign(base) > 1
    if is_clear and base * level > 0 and abs(base) > 0.7 * abs(level):
        return "base load", "The base load", by_gain
    if abs(units[LEVEL]) > max(_CLEAR, np.abs(units).max() / 3) or abs(departure[LEVEL]) > _LARGE:
        return side(departure[LEVEL]), "The level", ratio(LEVEL)
    if hours := _time_shift(reference[WAVES:], departure[WAVES:]):
        shift = f"about {pluralize(abs(hours), 'hour')} {'late' if hours > 0 else 'early'}"
        return "time shift", "The daily pattern", shift
    if (clearest := int(np.abs(units).argmax())) == ROUGHNESS:
        return "noise", "The noise", ratio(ROUGHNESS)
    if clearest == PEAK:
        return "peak", "The daily peak", ratio(PEAK)
    if clearest in (BASE_LOAD, BASE_SHARE):
        return "base load", "The base load", ratio(BASE_LOAD)
    return "shape", "The shape of the day", "different"


def _time_shift(waves: np.ndarray, departure: np.ndarray) -> int:
    """The hours by which the day has moved, if that explains its change of shape; else 0."""
    before, change = (each[::2] + 1j * each[1::2] for each in (waves, departure))
    hours = np.arange(-11, 13)
    moved = before * np.exp(2j * np.pi * hours[:, None] * [1, 2] / 24)
    misfits = np.linalg.norm(moved - before - change, axis=1)
    return int(hours[misfits.argmin()]) if misfits.min() < np.linalg.norm(change) / 3 else 0
