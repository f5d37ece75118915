"""Completing and checking the reading options. A store keeps them, so an append needs none."""

import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

from .._errors import InputError
from .._options.definitions import ReadingOptions
from .._options.option import option_fields, select_options
from .._text import format_names
from .._validation import MAX_POINTS, check_choice
from .periods import ResampleSpec

FILE_COLUMN = "(file)"  # Added to each table by --id-from-file.
# These shape the stored curves. The other options describe one file.
_FIXED = ("period", "step", "tz", "agg", "missing", "cumulative")
_NEED_TIME = (
    *("agg", "hour", "period", "step", "tz", "value"),
    *("source_tz", "cumulative", "duplicates", "hour_ending"),
)
_COLUMNS = ("time", "hour", "value", "id", "label", "argument")


def flag_of(keyword: str) -> str:
    return option_fields(ReadingOptions)[keyword].flag


def _listed(names: Sequence[str] | str | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def time_columns(options: ReadingOptions) -> list[str]:
    return _listed(options["time"])


def time_and_hour_columns(options: ReadingOptions) -> list[str]:
    return [*time_columns(options), *_listed(options["hour"])]


def id_columns(options: ReadingOptions) -> list[str]:
    """Return the names of the columns whose texts, joined, make an id."""
    return [FILE_COLUMN] * options.get("id_from_file", False) + _listed(options.get("id"))


def is_long(options: Mapping[str, object]) -> bool:
    """Tell whether a curve's readings are spread over rows."""
    by_argument = options.get("argument") is not None and bool(options.get("value"))
    return options.get("time") is not None or by_argument


def uses_intervals(options: ReadingOptions) -> bool:
    """Tell whether a step's value depends on the readings before and after it."""
    return options["cumulative"] or options["agg"] == "time-mean"


def resolve_options(
    options: Mapping[str, object], stored: Mapping[str, object] | None = None
) -> ReadingOptions:
    """Return every option, checked: as given, or else as stored, or else its default."""
    stated = select_options(ReadingOptions, options)
    merged = {**(stored or {}), "overlap": "auto", **stated}
    if "id" in stated and "id_from_file" not in stated:  # A later export may have a column of ids.
        merged["id_from_file"] = merged.get("id_from_file", False) and bool(
            (stored or {}).get("id")
        )
    if merged.get("agg") == "count":
        merged.setdefault("missing", "zero")  # No event is a count of 0, not a gap.
    if merged.get("cumulative"):
        merged.setdefault("agg", "sum")
    for keyword, option in option_fields(ReadingOptions).items():
        value = merged.setdefault(keyword, option.default)
        if option.choices and value is not None:
            check_choice(option.flag, value, *option.choices)
        if isinstance(value, Iterable) and not isinstance(value, str):
            if not option.repeatable:
                raise InputError(f"{option.flag} takes one value, not {format_names(value)}.")
            merged[keyword] = list(map(str, value))
        elif option.repeatable and not option.usually_one:
            merged[keyword] = [] if value is None else [str(value)]
        elif keyword in _COLUMNS and value is not None:
            merged[keyword] = str(value)
    result = cast("ReadingOptions", merged)
    kept = cast("list[str]", (stored or {}).get("label") or [])
    if is_long(result) and set(result["label"]) < set(kept):  # --by may have added some.
        result["label"] = kept
    needing_time = [name for name in _NEED_TIME if name != "value" or not is_long(result)]
    if result["argument"] is not None and result["time"] is not None:
        raise InputError("--argument takes the place of --time. Give only one.")
    if result["time"] is not None:
        _check_timed(result)
    elif misplaced := [name for name in needing_time if stated.get(name, False) is not False]:
        raise InputError(
            f"{flag_of(misplaced[0])} is for tables with a time column. Name that with --time."
        )
    if stored:
        _require_compatible(result, cast("ReadingOptions", {"cumulative": False, **stored}))
    return result


def _check_timed(options: ReadingOptions) -> None:
    spec, step, values = ResampleSpec.from_options(options), options["step"], options["value"]
    if not spec.divides():
        raise InputError(f"--step {step} does not divide a {options['period']} into equal parts.")
    if (length := spec.points * max(1, len(values))) > MAX_POINTS:
        raise InputError(
            f"--step {step} gives a curve {length:,} points; "
            f"the limit is {MAX_POINTS:,}. Use a longer step."
        )
    if len({name.casefold() for name in values}) < len(values):
        raise InputError("--value names a column twice.")
    for flag, zone in (("--tz", options["tz"]), ("--source-tz", options["source_tz"])):
        try:
            zoneinfo.ZoneInfo("UTC" if zone is None else zone)
        except (KeyError, ValueError, OSError):
            raise InputError(f"{flag} takes a zone such as Europe/Prague, not {zone!r}.") from None
    counts = options["agg"] == "count"
    clashes = {
        "--source-tz needs --tz, the zone to convert to.": (
            options["source_tz"] and not options["tz"]
        ),
        "--along is for curves that are given whole. Leave out --along or --time.": (
            options["along"] is not None
        ),
        "--label names a column that holds the times, the ids or the readings.": (
            {*options["label"]} & {*values, *time_columns(options), *id_columns(options)}
        ),
        "--cumulative needs readings, and --agg count has none.": options["cumulative"] and counts,
        "--cumulative gives one amount for each step. Leave out --agg.": (
            options["cumulative"] and options["agg"] in ("max", "min", "time-mean")
        ),
    }
    for message in filter(clashes.get, clashes):
        raise InputError(message)


def _require_compatible(options: ReadingOptions, stored: ReadingOptions) -> None:
    same_step = (
        ResampleSpec.from_options(options).step_ms == ResampleSpec.from_options(stored).step_ms
    )
    for name in _FIXED:
        if options.get(name) != stored.get(name) and not (name == "step" and same_step):
            raise InputError(
                f"The store was made with --{name} {stored.get(name)}, and cannot take "
                f"curves made with {options.get(name)}. Leave the option out."
            )
    by_columns = has_column_for_each_id(stored)  # That gives ids without --id.
    for name, columns in {"time": time_columns, "id": id_columns}.items():
        if bool(columns(options)) != bool(columns(stored)) and not (name == "id" and by_columns):
            raise InputError(f"The store was made without --{name}. Leave the option out.")


def has_column_for_each_id(options: ReadingOptions) -> bool:
    return options["time"] is not None and not options["value"] and options["agg"] != "count"
