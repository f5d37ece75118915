"""Steps that depend on the intervals between readings: a register's amounts, and means over time.

A later reading can change such a step. So the store keeps the readings, and an append makes
the steps around its own afresh, from old and new readings alike.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._options.definitions import ReadingOptions
from ..log import ReadingLog
from ..periods import DAY_MS, ResampleSpec, grid_times
from ..restatement import Restatement
from . import cumulative
from .aggregate import NO_VALUE
from .duplicates import without_corrected
from .spill import ReadingSpill
from .stored_readings import COLUMNS, READINGS_PER_BATCH, StoredReadings

BY_DAY = ResampleSpec("day", DAY_MS)  # How such readings wait.
_KEY = ["series", "ms"]
_LONGEST_BREAK = 300  # Days without any reading. After more, a year is probably mistyped.
_LONGEST_INTO_BREAK = 7  # Days.
_COUNTED = {
    cumulative.DIP: "register_dips",
    cumulative.RESET: "register_resets",
    cumulative.GLITCH: "register_glitches",
    cumulative.JUMP: "register_jumps",
}


def _grid_ms(options: ReadingOptions) -> int:
    return int(np.gcd(ResampleSpec.from_options(options).step_ms, DAY_MS))


def _longest_ms(options: ReadingOptions) -> float:
    """Return the longest interval between two readings that leaves no gap.

    A log of changes may be silent for any time, and so may a register under --missing zero.
    """
    if not options["cumulative"] or options["missing"] == "zero":
        return np.inf
    return cumulative.LONGEST_INTERVAL * ResampleSpec.from_options(options).step_ms


def _frames(spill: ReadingSpill, codes: np.ndarray | None = None) -> Iterator[pd.DataFrame]:
    """Yield frames with a row for each channel of each reading, in order of day."""
    channels = spill.channels
    for batch in spill.batches(READINGS_PER_BATCH):
        ids = batch.id if codes is None else codes[batch.id]
        series = ids.astype(np.int64)[:, None] * channels + np.arange(channels)
        ms = (batch.period.astype(np.int64) * DAY_MS + batch.ms).repeat(channels)
        yield pd.DataFrame({"series": series.ravel(), "ms": ms, "value": batch.values.ravel()})


def _tidy(readings: pd.DataFrame, options: ReadingOptions) -> pd.DataFrame:
    """Return the readings in order of series and time, without those that no step depends on."""
    if options["cumulative"]:
        distinct = readings.dropna().sort_values(list(COLUMNS)).drop_duplicates(list(COLUMNS))
        return cumulative.thin_readings(distinct, _grid_ms(options)) if len(distinct) else distinct
    # Beside other channels, an empty cell says that this one did not change.
    known = readings.dropna() if len(options["value"]) > 1 else readings
    return known.drop_duplicates(_KEY, keep="last").sort_values(_KEY)


def _unseen(new: pd.DataFrame, stored: StoredReadings, log: ReadingLog) -> pd.DataFrame:
    """Return the new readings at the times where any differs from the stored ones."""
    if not len(new) or not len(stored.days):
        return new
    old = stored.read(new["ms"].min() // DAY_MS, new["ms"].max() // DAY_MS)
    seen = new.merge(old.drop_duplicates(), "left", indicator=True)["_merge"] == "both"
    seen = new.assign(seen=seen.to_numpy()).groupby(_KEY)["seen"].transform("all")
    log.count("readings_already_stored", seen.sum())
    return new[~seen]


def _affected_days(
    days: tuple[int, int], series: np.ndarray, stored: StoredReadings, options: ReadingOptions
) -> tuple[int, int]:
    """Return the first and last day whose steps depend on the readings of these days.

    The steps of these days likewise depend on the readings of that span.
    """
    step_ms = ResampleSpec.from_options(options).step_ms
    reach = 2 * (cumulative.horizon_ms(step_ms) + step_ms) if options["cumulative"] else 0
    ends = []
    for day, way in zip(days, (-1, 1), strict=True):
        silent = series if np.isinf(_longest_ms(options)) else series[:0]
        farther = stored.nearest_day(day, way, silent) + way * -(-reach // DAY_MS)
        ends.append(stored.nearest_day(farther, way, silent))
    return ends[0], ends[1]


def _whole_periods(days: tuple[int, int], spec: ResampleSpec) -> tuple[int, int]:
    periods = spec.periods_of(np.array(days, "M8[D]")) + np.arange(2)
    first, end = spec.dates(periods).astype("M8[D]").astype(np.int64).tolist()
    return first, end - 1


def _histories(
    fresh: ReadingSpill, stored: StoredReadings, series: np.ndarray, days: tuple[int, int]
) -> Iterator[pd.DataFrame]:
    """Yield the old and new readings of these series, a few series at a time."""
    by_series = ReadingSpill(fresh.folder, ResampleSpec("year", DAY_MS), 2)  # For its long times.
    sizes = fresh.sizes()
    expected = sizes.total() or 1
    if len(stored.days):  # Without new readings, each series is taken to have one a minute.
        expected = max(sizes.values(), default=24 * 60 * len(series) or 1) * (days[1] - days[0] + 1)
    together = max(1, len(series) * READINGS_PER_BATCH // 4 // expected)
    for append, frames in enumerate((stored.batches(*days), _frames(fresh))):
        for frame in frames:
            rows = frame[frame["series"].isin(series)]
            numbers, ms, values = (rows[name].to_numpy() for name in COLUMNS)
            marked = np.column_stack([values, np.full(len(values), append)])
            by_series.add_placed(series.searchsorted(numbers) // together, ms, numbers, marked)
    for batch in by_series.batches(READINGS_PER_BATCH):
        value, append = batch.values.T
        columns = {"series": batch.id, "ms": batch.ms, "value": value, "append": append}
        yield pd.DataFrame(columns).astype(COLUMNS)


def time_means(readings: pd.DataFrame, grid_ms: int, after_breaks: np.ndarray) -> pd.DataFrame:
    """Return the mean over time of each step of each series.

    Each value is held until the next reading, and the last to the end of its step.
    No value is held for long into one of the days ``after_breaks``, whose year may be mistyped.
    """
    series, ms, values = (readings[name].to_numpy() for name in COLUMNS)
    firsts = ms // grid_ms
    following = np.roll(ms, -1)
    breaks = (np.searchsorted(after_breaks, times // DAY_MS, "right") for times in (ms, following))
    is_cut = np.not_equal(*breaks) & (following - ms > _LONGEST_INTO_BREAK * DAY_MS)
    is_held = (np.diff(series, append=-1) == 0) & ~is_cut
    ends = np.where(is_held, following, (firsts + 1) * grid_ms)
    owner, times = grid_times(firsts, (ends - 1) // grid_ms - firsts + 1, grid_ms)
    held = np.minimum(ends[owner], times + grid_ms) - np.maximum(ms[owner], times)
    held = np.where(np.isnan(values[owner]), 0, held)
    (starts,) = np.nonzero(np.append(True, (np.diff(times) != 0) | (np.diff(series[owner]) != 0)))
    known = np.add.reduceat(held, starts)
    shares = held / np.maximum(known, 1).repeat(np.diff(starts, append=len(held)))
    means = np.add.reduceat(np.nan_to_num(values)[owner] * shares, starts)
    found = {"series": series[owner][starts], "ms": times[starts]}
    return pd.DataFrame(found | {"value": np.where(known, means, np.nan)})


def _report(judged: pd.DataFrame, new: pd.DataFrame, names: Sequence[str], log: ReadingLog) -> None:
    """Count the dips, resets, glitches and jumps among the new readings, and warn of a jump.

    Earlier appends have told the rest.
    """
    odd = judged.assign(then=judged["value"].shift(-1), until=judged["ms"].shift(-1))
    odd = odd[odd["kind"] != cumulative.USE].join(new, "series")
    odd = odd[(odd["until"] >= odd["min"]) & (odd["ms"] <= odd["max"])]
    for kind, name in _COUNTED.items():
        counted = odd["then"] < odd["value"] if kind == cumulative.GLITCH else True
        log.count(name, ((odd["kind"] == kind) & counted).sum())
    for jump in odd[odd["kind"] == cumulative.JUMP][:1].itertuples():
        whose = f" of {names[jump.series]!r}" if names[jump.series] else ""
        log.warn(
            f"The register{whose} jumps from {jump.value:.10g} to {jump.then:.10g} after "
            f"{pd.Timestamp(jump.ms, unit='ms'):%Y-%m-%d %H:%M}, which no plausible use explains. "
            "Was the meter swapped? Steps with such a jump are gaps.",
            "register jumps",
        )


def steps_from_intervals(
    spill: ReadingSpill,
    ids: list[str],
    options: ReadingOptions,
    stored: StoredReadings,
    log: ReadingLog,
    restated: Restatement | None = None,
) -> tuple[ReadingSpill, Restatement | None]:
    """Make a spill of steps from one of readings by day. The new readings wait in ``stored``.

    Under a restatement, ``ids`` gains those that lose readings, and the second result tells which
    curves the steps replace.
    """
    spec = ResampleSpec.from_options(options)
    channels = spill.channels
    known = len(stored.ids) * channels
    touched = []
    if restated is not None:
        losing = np.unique(stored.discard(restated.first, restated.last) // channels)
        ids += sorted(set(np.array(list(stored.ids), object)[losing]) - set(ids))
        touched = [restated.first, restated.last]
    codes = stored.ids.codes_of(ids)
    fresh = ReadingSpill(spill.folder, BY_DAY, 1)
    steps = ReadingSpill(spill.folder, spec, channels)
    for frame in _frames(spill, codes):
        new = _unseen(_tidy(frame, options), stored, log)
        fresh.add(new["ms"].to_numpy(), new["series"].to_numpy(), new[["value"]].to_numpy())
    if fresh.runs:
        stored.pending = _frames(fresh)
    elif restated is None:
        return steps, None
    own_codes = pd.Index(codes)
    series = (np.sort(codes).astype(np.int64)[:, None] * channels + np.arange(channels)).ravel()
    old = series[series < known]
    touched += fresh.sizes()
    redone = _whole_periods(
        _affected_days((min(touched), max(touched)), old, stored, options), spec
    )
    new_days = np.array(sorted(fresh.sizes()), np.int64)
    after_breaks = stored.days_after_breaks(new_days, _LONGEST_BREAK)
    if not options["cumulative"] and len(suspect := np.intersect1d(after_breaks, new_days)):
        log.warn(
            f"There are no readings in the {_LONGEST_BREAK} days before "
            f"{suspect.astype('M8[D]')[0]}, so no value is held until then. Is a year mistyped?"
        )
    names = [name for name in stored.ids for _ in range(channels)]
    for history in _histories(fresh, stored, series, _affected_days(redone, old, stored, options)):
        readings = _tidy(without_corrected(history), options)
        if options["cumulative"]:
            judged = cumulative.judge_registers(readings, spec.step_ms, _longest_ms(options))
            new = history[history["append"] == 1].groupby("series")["ms"].agg(["min", "max"])
            _report(judged, new, names, log)
            longest = min(_longest_ms(options), _LONGEST_BREAK * DAY_MS)
            found = cumulative.step_amounts(judged, _grid_ms(options), longest)
        else:
            found = time_means(readings, _grid_ms(options), after_breaks)
        found = found[(found["ms"] // DAY_MS).between(*redone)]
        owners, channel = np.divmod(found["series"].to_numpy(), channels)
        values = np.full((len(found), channels), np.nan)
        values[np.arange(len(found)), channel] = found["value"].fillna(NO_VALUE)
        steps.add(found["ms"].to_numpy(), own_codes.get_indexer(owners), values)
    if not len(old) and fresh.sizes().total() > 2 * len(series) and not steps.runs:
        log.warn("No step lies between two readings of a register. Use a longer --step.")
    return steps, restated and restated.for_steps(redone, frozenset(ids))
