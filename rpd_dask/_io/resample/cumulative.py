"""Registers, which count up for ever, turned into the amount of each step."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._options.definitions import ReadingOptions
from ..log import ReadingLog, Registers
from .spec import DAY_MS, ResampleSpec
from .spill import ReadingSpill

BY_DAY = ResampleSpec("day", DAY_MS)  # How readings wait until they are differenced.
_LONGEST_INTERVAL = 1.2  # In steps. Beyond it, nothing tells how the amount was spread.
_READINGS_PER_BATCH = 2**20
_COLUMNS = ["series", "ms", "value"]


def _broken(series: np.ndarray, values: np.ndarray, log: ReadingLog) -> np.ndarray:
    """Which intervals hold a reset, or false readings of about zero."""
    rises, same = np.diff(values), series[1:] == series[:-1]
    falls = same & (rises < 0)
    log.count("register_resets", falls.sum())
    (moves,) = np.nonzero(~same | (rises != 0))
    before, after = moves[:-1], moves[1:]
    collapsed = falls[before] & (values[before + 1] < values[before] / 2)
    recovered = collapsed & same[after] & (values[after + 1] >= values[before])
    for start, end in zip(before[recovered], after[recovered], strict=True):
        falls[start : end + 1] = True
    return np.asarray(falls | ~same)


def _amounts(
    readings: pd.DataFrame, grid_ms: int, longest_ms: float, log: ReadingLog
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The amounts between grid times; and, for each series, the readings that its next one needs.

    The register is read at each grid time, along a straight line between its readings.
    """
    series, ms, values = (readings[name].to_numpy() for name in _COLUMNS)
    spans = np.diff(ms)
    broken = _broken(series, values, log) | (spans > longest_ms)
    stretch = np.concatenate([[0], np.cumsum(broken)])
    rises = np.where(broken | (spans == 0), 0, np.diff(values))
    # Each reading answers for the grid times from its own up to the next reading's.
    ends = np.append(np.where(broken, ms[:-1] + 1, ms[1:]), ms[-1] + 1)
    starts = -(-ms // grid_ms)
    counts = -(-ends // grid_ms) - starts
    owner = np.repeat(np.arange(len(ms)), counts)
    times = (np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]) * grid_ms
    slopes = np.append(rises / np.maximum(spans, 1), 0)
    # What was counted between two readings of one clock time belongs to a doubled hour.
    skipped = np.where(~broken & (spans == 0), np.diff(values), 0)
    skipped = np.concatenate([[0], np.cumsum(skipped)])
    levels = values[owner] + slopes[owner] * (times - ms[owner])
    (whole,) = np.nonzero(np.diff(stretch[owner]) == 0)
    amounts = (np.diff(levels) - np.diff(skipped[owner]))[whole]
    found = pd.DataFrame({"series": series[owner][whole], "ms": times[whole], "value": amounts})

    (lasts,) = np.nonzero(np.append(series[1:] != series[:-1], True))
    on_grid = pd.DataFrame({"series": series[owner], "ms": times, "value": levels})
    on_grid = on_grid[np.isin(stretch[owner], stretch[lasts])].groupby("series").tail(1)
    return found, pd.concat([on_grid, readings.iloc[lasts]]).drop_duplicates()


def difference_registers(
    spill: ReadingSpill,
    ids: Sequence[str],
    options: ReadingOptions,
    held: Registers,
    log: ReadingLog,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Times, id codes and amounts. ``held`` has each id's last readings, and is updated."""
    step_ms, channels = ResampleSpec.from_options(options).step_ms, spill.channels
    # With --missing zero, a register may be silent for as long as it likes.
    longest = np.inf if options["missing"] == "zero" else _LONGEST_INTERVAL * step_ms
    stored = pd.DataFrame(
        [
            (code * channels + channel, ms, value)
            for code, name in enumerate(ids)
            for channel, ms, value in held.get(name, ())
        ],
        columns=_COLUMNS,
    ).astype({"series": np.int64, "ms": np.int64, "value": np.float64})
    waiting, carried = stored, stored[:0]
    for batch in spill.batches(_READINGS_PER_BATCH):
        ms = batch.period.astype(np.int64) * DAY_MS + batch.ms
        series = (batch.id.astype(np.int64)[:, None] * channels + np.arange(channels)).ravel()
        columns = series, ms.repeat(channels), batch.values.ravel()
        new = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))).dropna()
        starts = waiting["series"].map(new.groupby("series")["ms"].min())
        readings = pd.concat([waiting[waiting["ms"] < starts], carried, new]).drop_duplicates()
        waiting = waiting[starts.isna()]
        if len(readings):
            grid_ms = int(np.gcd(step_ms, DAY_MS))
            found, carried = _amounts(readings.sort_values(_COLUMNS), grid_ms, longest, log)
            codes, channel = np.divmod(found["series"].to_numpy(), channels)
            values = np.full((len(found), channels), np.nan)
            values[np.arange(len(found)), channel] = found["value"]
            yield found["ms"].to_numpy(), codes, values
    both = pd.concat([stored, carried]).drop_duplicates().sort_values(_COLUMNS)
    held |= {name: [] for name in ids}
    for series, ms, value in both.groupby("series").tail(2).itertuples(index=False):
        held[ids[series // channels]].append((int(series % channels), int(ms), float(value)))
