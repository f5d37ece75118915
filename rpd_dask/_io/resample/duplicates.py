"""Readings that share an id and a time: overlapping files, repeated rows and clock changes."""

import numpy as np
import pandas as pd

from ..._options.definitions import ReadingOptions
from ..frequency import count_readings, expected_readings
from ..log import ReadingLog
from ..periods import (
    DAY_MS,
    HOUR_MS,
    ResampleSpec,
    when_clocks_go_back,
)
from .spill import Readings

_MANY_VALUES = 8


def resolve_file_overlaps(
    instants: np.ndarray, files: np.ndarray, options: ReadingOptions, log: ReadingLog
) -> np.ndarray:
    """Return the mask of the readings to keep.

    Where files repeat an id and time, those are all readings or only the last file's.
    """
    codes, distinct = pd.factorize(instants)
    last_file = np.zeros(len(distinct), files.dtype)
    np.maximum.at(last_file, codes, files)
    repeated = files < last_file[codes]
    if options["overlap"] != "add":
        log.count("readings_superseded", repeated.sum())
        return np.asarray(~repeated)
    if repeated.any():
        advice = " If each file is a series of its own, give --id-from-file."
        log.warn(
            f"Several files have readings at the same times, combined by {options['agg']}."
            + ("" if options["id_from_file"] else advice)
        )
    return np.ones(len(files), bool)


def _steady(
    records: Readings, rows: np.ndarray, earlier: np.ndarray, exact: np.ndarray, spec: ResampleSpec
) -> np.ndarray:
    """Return the mask of the curves whose times keep a pace, and occur twice at most.

    They may occur more often as copies, if the values vary too much to agree by chance.
    """
    size, once = rows.max() + 1, earlier == 0
    cells = count_readings(rows[once], records.ms[once], size, spec.step_ms, spec.points)
    readings, first, last = (cells[k].reshape(size, -1) for k in ("readings", "first", "last"))
    steady = expected_readings(readings, first, last, spec.step_ms).max(axis=1) > 0
    if (earlier > 1).any():
        distinct = pd.Series(records.values[once, 0]).groupby(rows[once]).nunique()
        are_copies = distinct.reindex(range(size), fill_value=0).to_numpy() > _MANY_VALUES
        are_copies[rows[~once & ~exact]] = False
        steady[rows[(earlier > 1) & ~are_copies[rows]]] = False
    return np.asarray(steady)


def _in_doubled_hour(stamps: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Tell which repeated times lie, with all the others of their group, in one doubled hour."""
    times = pd.Series(stamps.view(np.int64)).groupby(groups)
    close = (times.transform("max") - times.transform("min")).to_numpy() < HOUR_MS
    return np.asarray(close & when_clocks_go_back(stamps))


def _unexplained(records: Readings, rows: np.ndarray, spec: ResampleSpec) -> np.ndarray:
    """Return the rows of the curves whose repeated times are not all within one doubled hour."""
    stamps = spec.dates(records.period) + records.ms.astype("m8[ms]")
    return np.unique(rows[~_in_doubled_hour(stamps, [rows])])


def without_corrected(readings: pd.DataFrame) -> pd.DataFrame:
    """Return the readings without those whose series and time a later ``append`` has too."""
    if readings["append"].nunique() > 1:
        latest = readings.groupby(["series", "ms"])["append"].transform("max")
        earlier = readings[readings["append"] < latest]
        ms, series = earlier["ms"].to_numpy(), earlier["series"].to_numpy()
        doubled = _in_doubled_hour(ms.view("M8[ms]"), [series, ms // DAY_MS])
        readings = readings.drop(earlier.index[~doubled])
    return readings.drop(columns="append")


def resolve_duplicates(
    records: Readings, rows: np.ndarray, options: ReadingOptions, log: ReadingLog
) -> tuple[Readings, np.ndarray]:
    """Return the records and their rows, without the repeats that would inflate a meter's sums."""
    present = ~np.isnan(records.values).all(axis=1)
    records, rows, spec = records[present], rows[present], ResampleSpec.from_options(options)
    table = pd.DataFrame(records.values).assign(at=rows * spec.length_ms + records.ms)
    exact, earlier = table.duplicated().to_numpy(), table.groupby("at").cumcount().to_numpy()
    metered = np.zeros(len(rows), bool)
    if options["agg"] == "sum":
        metered = _steady(records, rows, earlier, exact, spec)[rows]
        differing = metered & (earlier > 0) & ~exact
        if len(unclear := _unexplained(records[differing], rows[differing], spec)):
            metered &= ~np.isin(rows, unclear)
            log.warn(
                "Some times have two different values, which were summed. If one corrects the "
                "other, remove the wrong one. For several meters, give --id or --duplicates keep."
            )
    copies = exact if options["duplicates"] == "drop" else exact & metered
    log.count("duplicates_dropped", copies.sum())
    if options["duplicates"] is None and len(_unexplained(records[copies], rows[copies], spec)):
        log.warn(
            "Rows that repeat another's id, time and value were counted once. "
            "If every row counts, give --duplicates keep."
        )
    if (exact & ~copies).any():
        log.warn(
            "In curves that look like a log of events, rows that repeat another's id, time and "
            "value were all summed. Give --duplicates drop if they are copies, or --duplicates "
            "keep if every row counts."
        )
    if (doubled := (earlier > 0) & ~exact & metered).any():
        log.count("doubled_readings_averaged", doubled.sum())
        pairs = table["at"].isin(table["at"][doubled]).to_numpy()
        records.values[pairs] = table[pairs].groupby("at").transform("mean")
    return records[~copies & ~doubled], rows[~copies & ~doubled]
