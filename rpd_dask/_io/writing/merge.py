"""Adding readings to curves that are stored already."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names
from ..curve_block import CurveBlock
from ..log import ReadingLog
from ..options import id_columns, is_long
from ..parsing.cells import warn_of_changing_label
from ..resample.aggregate import EXTREMES
from ..resample.spill import label_columns
from ..store.read import rows_on_days


def in_stored_order(block: CurveBlock, stored: xr.Dataset) -> CurveBlock:
    """Return the block with its points in the store's order, if they have the store's names."""
    if block.grid is None or "t" not in stored.coords:
        return block
    own, wanted = pd.Index(block.grid), stored.indexes["t"]
    if own.equals(wanted) or len(own) != len(wanted) or not own.is_unique:
        return block
    if (order := own.get_indexer(wanted)).min() < 0:
        return block
    cells = {name: array[..., order] for name, array in block.cells.items()}
    return replace(block, cells=cells, grid=block.grid[order])


def with_stored_places(block: CurveBlock, stored: xr.Dataset) -> CurveBlock:
    """Return the block with the coordinates, such as lat and lon, that the store has for its ids.

    A table has no such coordinates. An id that the store lacks gets NaN.
    """
    names = [
        str(name)
        for name, each in stored.coords.items()
        if each.dims == ("curve",) and each.dtype.kind == "f" and name not in block.labels
    ]
    if not names or "id" not in stored.coords:
        return block
    known = pd.DataFrame(block.labels_of(stored, ["id"]) | {n: stored[n].to_numpy() for n in names})
    by_id = known.groupby("id")
    fixed = [name for name in names if by_id[name].nunique().max() <= 1]
    own = by_id[fixed].first().reindex(block.labels["id"])
    return replace(block, labels=block.labels | {name: own[name].to_numpy() for name in fixed})


def require_same_form(block: CurveBlock, stored: xr.Dataset, source: str) -> None:
    """Refuse curves with other points, channels or labels than those before them."""
    labels = {str(n) for n, c in stored.coords.items() if c.dims == ("curve",)} - {"gaps"}
    grid = stored.t.to_numpy() if "t" in stored.coords else None
    _, channels, points = block.cells["value"].shape
    names = (
        [str(name).casefold() for name in stored.channel.to_numpy()]
        if "channel" in stored.dims
        else []
    )
    new_names = [name.casefold() for name in block.channels]
    units = block.attributes.get("value", {}).get("units"), stored["value"].attrs.get("units")
    if points != stored.sizes["t"]:
        problem = f"{points} points, not {stored.sizes['t']}"
    elif grid is not None and block.grid is not None and list(grid) != list(block.grid):
        problem = f"the points {format_names(block.grid, 5)}, not {format_names(grid, 5)}"
    elif channels != max(1, len(names)) or (set(names) & set(new_names) and names != new_names):
        wanted = format_names(names) if names else "one"
        problem = f"the values {format_names(block.channels)}, not {wanted}"
    elif all(units) and units[0] != units[1]:
        problem = f"the units {units[0]!r}, not {units[1]!r}"
    elif labels != set(block.labels):
        problem = (
            f"the labels {format_names(sorted(block.labels))}, not {format_names(sorted(labels))}"
        )
    else:
        return
    raise InputError(f"{source} does not match the curves before it: it has {problem}.")


def require_as_long(new: CurveBlock, old: CurveBlock) -> None:
    """Refuse new curves that lack points which the stored ones have.

    A curve on its own grid is replaced whole, as the store lacks its original readings.
    """
    shorter = ((old.cells["readings"] > 0) & (new.cells["readings"] == 0)).any(axis=(1, 2))
    if shorter.any():
        raise InputError(
            f"The new rows of {format_names(new.labels['id'][shorter])} cover less than the stored "
            "curves do. To change a curve, give all rows of its id, the earlier ones too."
        )


def _by_labels(options: ReadingOptions) -> bool:
    return options["time"] is not None or bool(id_columns(options))


def _key_names(block: CurveBlock, options: ReadingOptions) -> list[str]:
    """Return the names of the labels that tell one curve from another."""
    return [name for name in sorted(block.labels) if not is_long(options) or name in ("date", "id")]


def _keys(block: CurveBlock, options: ReadingOptions) -> pd.MultiIndex:
    """Return the key by which each curve is found in the store.

    Without a time or an id, only a row's whole content can tell that it was seen before.
    """
    columns = [block.labels[name] for name in _key_names(block, options)]
    if not _by_labels(options):
        columns.append(
            np.array(
                [row.tobytes() for row in np.nan_to_num(block.cells["value"], nan=np.inf)], object
            )
        )
    return pd.MultiIndex.from_arrays(columns)


def find_stored(block: CurveBlock, stored: xr.Dataset, options: ReadingOptions) -> np.ndarray:
    """Return the row of the store that each curve continues, or -1."""
    rows = np.full(len(block), -1)
    if not block.labels:
        return rows
    keys = _keys(block, options)
    if options["time"] is None:
        candidates = np.arange(stored.sizes["curve"])
    else:
        days = np.unique(block.labels["date"]).astype("M8[D]").astype(np.int64)
        candidates = rows_on_days(stored, days)
    for part in slices(len(candidates), max(1, 2**21 // stored.sizes["t"])):
        piece = stored.isel(curve=candidates[part])
        by_labels = _by_labels(options)
        theirs = _keys(
            replace(block, labels=block.labels_of(piece, _key_names(block, options)))
            if by_labels
            else block.from_dataset(piece),
            options,
        )
        once = ~theirs.duplicated()
        found = theirs[once].get_indexer(keys)
        if by_labels and (keys[found >= 0].has_duplicates or theirs[~once].isin(keys).any()):
            raise InputError(
                "Several rows have the same labels, so it is unclear which curve to change."
            )
        rows[found >= 0] = candidates[part][once][found[found >= 0]]
    return rows


def merge_readings(
    old: CurveBlock, new: CurveBlock, options: ReadingOptions, log: ReadingLog
) -> tuple[CurveBlock, np.ndarray]:
    """Return the same curves with both sets of readings, and which of them changed.

    Where both have readings in one step, their times tell whether the new ones are a second
    export, a part of the old ones, or late; ``docs/monitoring.md`` has the rule.
    """
    before, after = old.cells, new.cells
    both = (before["readings"] > 0) & (after["readings"] > 0)
    replaces, known, timed = both, np.zeros_like(both), options["time"] is not None
    if new.voided is not None:  # A step of more readings is from before the store kept them.
        replaces = (both & (after["readings"] >= before["readings"])) | new.voided
        known = both & ~replaces
    elif timed and options["overlap"] == "add":
        replaces = known
    elif "first" in before and options["overlap"] == "auto":
        starts, ends = after["first"] - before["first"], before["last"] - after["last"]
        extra, same_span = after["readings"] - before["readings"], (starts == 0) & (ends == 0)
        repeats = (starts == 0) | (ends == 0) | (both & same_span & (extra == 0)).any()
        replaces = both & (starts <= 0) & (ends <= 0) & (extra >= 0) & repeats
        replaces |= both & same_span & (before["first"] < before["last"])
        known = both & ~replaces & (np.minimum(starts, ends) == 0) & ~same_span
        if (
            options["agg"] in ("sum", "count")
            and (known | (replaces & ~np.isclose(after["value"], before["value"]))).any()
        ):
            log.warn(
                "Some new readings were taken to repeat or correct stored ones. If they were "
                "all additional, they need --overlap add."
            )
        is_added = both & ~replaces & ~known
        touches = (after["first"] == before["last"]) | (after["last"] == before["first"])
        if options["agg"] == "sum" and (is_added & touches).any():
            log.warn(
                "The new readings begin or end at the time of a stored one, which is now in its "
                "sum twice. Export whole steps, and restate these days with --replace-dates."
            )
    adds = both & ~replaces & ~known
    replaces = replaces | _withdrawn(old, new, options, log)
    takes = replaces | (before["readings"] == 0)
    cells = {name: np.where(takes, after[name], before[name]) for name in before}
    if adds.any():
        readings = before["readings"] + after["readings"]
        total = before["value"] + after["value"]
        if options["agg"] in EXTREMES:
            total = EXTREMES[options["agg"]](before["value"], after["value"])
        elif options["agg"] == "mean":
            total = (
                before["value"] * before["readings"] + after["value"] * after["readings"]
            ) / np.maximum(readings, 1)
        sums = {"value": total, "readings": readings}
        if "first" in before:
            sums["first"] = np.minimum(before["first"], after["first"])
            sums["last"] = np.maximum(before["last"], after["last"])
        cells = {name: np.where(adds, sums[name], cells[name]) for name in cells}
    # The same readings, summed in another order, are no change.
    same = np.isclose(cells["value"], before["value"], rtol=1e-13, atol=0, equal_nan=True)
    same &= cells["readings"] == before["readings"]
    if new.voided is None:
        log.count("readings_already_stored", after["readings"][same].sum())
    log.count("points_corrected", (replaces & ~same).sum())
    log.count("points_added_to", adds.sum())
    labels = old.labels | _merged_labels(old, new, list(label_columns(options)), log)
    changed = [labels[name] != old.labels[name] for name in label_columns(options)]
    return replace(old, labels=labels, cells=cells), np.any([~same.all(axis=(1, 2)), *changed], 0)


def _withdrawn(
    old: CurveBlock, new: CurveBlock, options: ReadingOptions, log: ReadingLog
) -> np.ndarray | bool:
    """Return the mask of the stored readings that an empty cell now strikes out."""
    if new.blank is None or not (emptied := new.blank & (old.cells["readings"] > 0)).any():
        return False
    if options["overlap"] == "replace":
        return np.asarray(emptied)
    log.warn(
        "Some cells are empty where the store has a reading, which stays. "
        "To withdraw such readings, give --overlap replace."
    )
    return False


def _merged_labels(
    old: CurveBlock, new: CurveBlock, names: list[str], log: ReadingLog
) -> dict[str, np.ndarray]:
    """Return each curve's labels that come with its earliest reading; on a tie, the new ones."""
    starts = [(each.cells["readings"] > 0).any(axis=1).argmax(axis=1) for each in (old, new)]
    newer = starts[1] <= starts[0] if new.voided is None else np.zeros(len(new), bool)
    lacking = ((old.cells["readings"] > 0) & (new.cells["readings"] == 0)).any(axis=(1, 2))
    for name in names:
        both = np.stack([old.labels[name], new.labels[name]], axis=1)
        differ = (both[:, 0] != both[:, 1]) & (both != "").all(axis=1) & (lacking | ~newer)
        for first, second in both[differ][:1]:
            warn_of_changing_label(name, first, second, log)
    return {
        name: np.where(
            (new.labels[name] != "") & (newer | (old.labels[name] == "")),
            new.labels[name],
            old.labels[name],
        )
        for name in names
    }
