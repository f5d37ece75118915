"""Parts of a run's summary in words, for the commands and the report alike.

Standard library only, so that the command starts fast.
"""

import datetime
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._text import WEEKDAYS, format_names

if TYPE_CHECKING:
    import numpy as np


def point_names(grid: "np.ndarray", options: Mapping[str, object]) -> list[str]:
    """Name each point by its clock time if the curves came from timestamps, else by its label."""
    if grid.dtype.kind == "m":
        return _duration_names(grid)
    if options.get("time") is None:
        return [
            f"{p:.10g}" if isinstance(p, float) else re.sub(r"T00:00:00[.0]*$", "", str(p))
            for p in grid
        ]
    names = []
    for hours in grid:
        day, seconds = divmod(round(hours * 3600), 86_400)
        clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}" + (
            f":{seconds % 60:02d}" if seconds % 60 else ""
        )
        date = datetime.date(2001, 1, 1) + datetime.timedelta(day)  # Not a leap year.
        days = {"week": WEEKDAYS[day % 7][:3], "month": f"day {day + 1}", "year": f"{date:%m-%d}"}
        long_step = options["period"] in ("month", "year") and not (grid % 24).any()
        names.append(f"{days.get(str(options['period']), '')} {'' if long_step else clock}".strip())
    return names


def _duration_names(durations: "np.ndarray") -> list[str]:
    """Name the durations in the largest unit of which each is a whole number."""
    milliseconds = durations.astype("m8[ns]").astype("int64") / 1e6
    units = {"d": 86_400_000, "h": 3_600_000, "min": 60_000, "s": 1000}
    unit = next((name for name, size in units.items() if not (milliseconds % size).any()), "ms")
    return [f"{count:.10g} {unit}" for count in milliseconds / units.get(unit, 1)]


def format_p_values(pvalue: float, method: str, by_shuffles: float | None) -> str:
    if method == "permutation":
        return f"p = {pvalue:.3g} by permutation"
    extra = "" if by_shuffles is None else f", permutation p = {by_shuffles:.3g}"
    return f"p = {pvalue:.3g} by chi-squared{extra}"


_REPAIRS = {
    "missing_value_codes": "codes for missing values",
    "bad_cells": "unreadable cells",
    "duplicates_dropped": "repeated rows dropped",
    "doubled_readings_averaged": "readings of a doubled hour averaged",
    "stamps_moved": "stamps moved by seconds",
    "sums_scaled": "partial sums scaled up",
    "register_resets": "register resets",
    "register_glitches": "register glitches made gaps",
    "register_jumps": "register jumps made gaps",
    "register_dips": "small steps back of a register",
    "readings_left_out": "readings on days that not every period has",
    "blank_rows": "blank rows skipped",
    "repeated_headers": "repeated headers skipped",
    "rows_without_time": "rows without a time left out",
    "remark_rows": "totals or notes left out",
    "empty_values": "empty values",
    "duplicate_timestamps": "duplicate timestamps aggregated",
    "readings_already_stored": "readings stored already",
    "readings_superseded": "readings repeated by a later file",
    "points_corrected": "stored points replaced",
    "curves_removed": "stored curves removed",
    "points_added_to": "stored points added to",
}


def describe_input(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on the latest input, and on the gaps in all curves."""
    if "input" not in summary:
        return []
    read, curves = summary["input"], summary["curves"]
    repairs = "".join(
        f"; {read[key]:,} {words}" for key, words in _REPAIRS.items() if read.get(key)
    )
    files = (
        re.split(r"[/\\]", read["files"][0])[-1]
        if len(read["files"]) == 1
        else f"{len(read['files'])} files"
    )
    files = "memory" if re.fullmatch(r"<\w+>", files) else files
    gaps = {
        f"filled ({curves['points_filled']:,} points)": curves["filled"],
        "left unscored": curves["unscored"],
        "dropped": curves["dropped"],
    }
    treated = "".join(f", {count:,} {words}" for words, count in gaps.items() if count)
    labels = f" Labels: {format_names(read['label_columns'])}." if read.get("label_columns") else ""
    return [
        f"Read {read['rows']:,} rows from {files}{repairs}.{labels}",
        f"Curves: {curves['complete']:,} complete{treated}.",
    ]
