"""``--as-of``: the last day that should be complete, which only the scheduler may know."""

from dataclasses import replace

from ..._errors import InputError
from ..._io.periods import date_text, day_number
from ..._options.definitions import UpdateOptions
from ..curve_source import CurveSource
from ..driver import Appended
from ..folder.drafts import Drafts
from ..folder.layout import as_of_source
from ..folder.record import Provenance

_MAX_DAYS_BEYOND_DATA = 300


def as_of_day(options: UpdateOptions) -> int | None:
    date = options.get("as_of")
    return None if date is None else day_number(date, "--as-of")


def with_as_of(
    drafts: Drafts, archive: CurveSource, provenance: Provenance, options: UpdateOptions
) -> Appended:
    """Return the curves as this call judges them.

    The last date never goes back, except in a refit. So to repeat an old task, as a backfill
    does, revises its own days and withdraws nothing that came later.
    """
    if (day := as_of_day(options)) is None:
        provenance = replace(provenance, holds_back=None)
        return Appended(as_of_source(archive, provenance), provenance)
    asked = replace(provenance, as_of=date_text(day), holds_back=True)
    judged = as_of_source(archive, asked)
    if (periods := judged.periods) is None or "curve" not in archive.data.dims:
        raise InputError("--as-of needs curves with dates, as from a table with --time.")
    reached = _last_period(drafts)
    if reached is not None and periods.last < reached and not options.get("refit"):
        return Appended(as_of_source(archive, provenance), provenance)
    if periods.last < periods.table.index[0]:
        first = periods.dates(periods.table.index[0])
        raise InputError(f"--as-of {asked.as_of} leaves nothing to judge: the data begins {first}.")
    latest = periods.dates(max(periods.evident, reached or periods.evident) + 1)
    if day - latest.astype(int) > _MAX_DAYS_BEYOND_DATA:
        raise InputError(
            f"--as-of {asked.as_of} is long after the data, which ends before {latest}. "
            "Is the year mistyped?"
        )
    return Appended(judged, asked)


def _last_period(drafts: Drafts) -> int | None:
    """Return the last period that the published results have judged, if they tell."""
    earlier = drafts.earlier
    if earlier and earlier.monitoring:
        return day_number(earlier.monitoring.last_date, "last_date")
    return earlier.alerts.latest.get("period") if earlier and earlier.alerts else None
