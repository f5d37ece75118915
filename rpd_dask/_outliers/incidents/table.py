"""The ids' incidents as a table for people: joined where they are the fleet's, worded, ranked."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from . import config
from .records import ODD_DAYS, OPEN
from .wording import Wording, date_words, describe, main_channel

COLUMNS = ("id", "kind", "start", "opened", "closed", "excess", "severity", "reason", "ids")
_WORSENED = "worsened"  # A further column, for the log of events.
_MAX_NAMED = 50
_IN_COMMON = {
    "silent": "fell silent",
    "dead": "went to 0",
    "stuck": "got stuck",
    "repeated": "repeated an earlier day",
    "odd day": "had an odd day",
    "higher": "rose",
    "lower": "fell",
}


def incident_table(
    records: np.ndarray,
    last_day: int,
    names: Mapping[float, Hashable],
    wording: Wording,
    accepted: Collection[tuple[float, int]] = (),
) -> pd.DataFrame:
    """Return the table of incidents, with the most severe first.

    ``names`` has each key's id, or None for a single series. ``accepted`` has a key and a day for
    each state that was accepted as normal.
    """
    records = np.sort(records, order=["opened", "key", "cause"])
    singles, fleets = _split_off_fleets(records)
    rows = [_row(record, last_day, names, wording) for record in singles]
    rows += [_fleet_row(*each, last_day, names, wording) for each in fleets]
    table = pd.DataFrame(rows, columns=[*COLUMNS, _WORSENED], dtype=object)
    if accepted:  # Otherwise its close would read as a repair.
        closes = [([record["key"]], record["closed"]) for record in singles]
        closes += [(list(members["key"]), closed) for members, closed in fleets]
        is_accepted = [any((key, day) in accepted for key in keys) for keys, day in closes]
        table.loc[np.array(is_accepted, bool), "reason"] += ". It was accepted as normal"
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
    """Return the incidents of single ids, and the members and the last day of each of the fleet's.

    A member that outlasts the fleet's incident goes on as its own, from then.
    """
    records = records.copy()
    is_single = np.ones(len(records), bool)
    fleets = []
    opened = records["opened"].copy()
    for day, size in zip(*np.unique(opened, return_counts=True), strict=True):
        if size < config.FLEET_SHARES[0][0]:
            continue
        today = np.arange(size) + opened.searchsorted(day)
        today = today[is_single[today] & (records["opened"][today] == day)]
        for family in np.unique(_family(records[today])):
            first = today[_family(records[today]) == family]
            n_ids = records["n_ids"][first].max()
            shares = config.OUTAGE_SHARES if family < ODD_DAYS else config.FLEET_SHARES
            if any(len(first) >= max(n, share * n_ids) for n, share in shares):
                rows, closed = _members(records, is_single, first)
                fleets.append((records[rows], closed))
                is_single[rows] = records["closed"][rows] > closed
                records["opened"][rows] = closed
    return records[is_single], fleets


def _members(records: np.ndarray, free: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the rows of a fleet's incident, and the day from which under half were affected.

    The rows are ``first``, and those that joined later.
    """
    ends = np.sort(records["closed"][first])
    closed = int(ends[len(first) // 2])
    joins = free & (_family(records) == _family(records[first[0]]))
    joins &= (records["opened"] > records["opened"][first[0]]) & (records["opened"] < closed)
    joins &= np.abs(records["start"] - np.median(records["start"][first])) <= config.JOINING_DAYS
    return np.union1d(first, np.flatnonzero(joins)), closed


def _stake(record: np.void) -> float:
    """Return what is at stake, in days of a typical id's use."""
    channel = main_channel(record)
    expected = np.nan_to_num(record["expected"][channel])
    excess = np.nan_to_num(record["observed"][channel] - expected) * (record["days"] > 0)
    return float((abs(excess) + config.SEVERITY_FLOOR * abs(expected)) / record["size"][channel])


def _row(
    record: np.void, last_day: int, names: Mapping[float, Hashable], wording: Wording
) -> tuple:
    kind, reason = describe(record, last_day, wording)
    days = (record[name] for name in ("start", "opened", "closed"))
    if worsened := record["worsened"]:
        reason += f". It grew much worse by {date_words(worsened)}"
    sizes = wording.excess(record), _stake(record)
    return names[record["key"]], kind, *days, *sizes, reason, (), worsened or OPEN


def _fleet_row(
    members: np.ndarray,
    closed: int,
    last_day: int,
    names: Mapping[float, Hashable],
    wording: Wording,
) -> tuple:
    kind = pd.Series([describe(member, last_day, wording)[0] for member in members]).mode()[0]
    excesses = pd.Series([wording.excess(member) for member in members])
    excess = excesses.sum(min_count=1) if wording.adds_up else excesses.mean()
    if kind == "silent":
        excess = np.nan
    ids = tuple(sorted((names[key] for key in np.unique(members["key"])), key=str))
    opened = members["opened"].min()
    start = int(np.median(members["start"][members["opened"] == opened]))
    size = wording.of_excess(excess, closed == OPEN).replace(": ", ", with ")
    more = f" and {len(ids) - _MAX_NAMED:,} more" if len(ids) > _MAX_NAMED else ""
    reason = (
        f"{len(ids):,} of {max(len(ids), members['n_ids'].max()):,} ids "
        f"{_IN_COMMON.get(kind, f'changed together ({kind})')} on {date_words(start)}"
        f"{size * (kind != 'repeated')}: {', '.join(map(str, ids[:_MAX_NAMED]))}{more}"
    )
    return None, kind, start, opened, closed, excess, sum(map(_stake, members)), reason, ids, OPEN
