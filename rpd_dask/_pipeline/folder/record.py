"""The record of a run: what it found, and how it came about. summary.json is its serialization."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, NotRequired, Self, TypedDict, TypeVar

from ..._options.definitions import ReadingOptions
from ..._text import label_text

FORMAT_KEY = "rpd_dask_format"
SUMMARY_FORMAT = 1
WHOLE_FLEET = ""  # As an id, which is also that of a single series.

Json = dict[str, Any]
_Part = TypeVar("_Part")


def id_text(name: object) -> str:
    return WHOLE_FLEET if name is None else label_text(name)


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the scores of all the curves show, and which model gave them."""

    version: str
    n_curves: int
    n_points: int
    n_scored: int
    n_unscored: int
    n_outliers: int | None
    interim: str | None
    input: Json | None = None
    curves: Json | None = None
    model: Json
    groups: int | None = None
    skipped_groups: dict[str, str] | None = None
    thresholds: dict[str, float] | None = None
    threshold: float | None = None
    rule: str | None = None
    reason: str | None = None
    least_deep: list[Json]
    outlier_types: list[int] | None = None


@dataclass(frozen=True)
class Provenance:
    """Where the curves are, how they were read, and the commands that make the run again."""

    source: str
    ingested: bool
    options: ReadingOptions
    reproduce: list[str]
    not_reproducible: str | None = None
    reproduces_from_own_curves: bool | None = None
    as_of: str | None = None  # The latest that any command gave, which the data stays at or beyond.
    holds_back: bool | None = None  # Whether later days wait to be judged.


@dataclass(frozen=True)
class UpdateCounts:
    """What the latest update did."""

    curves_scored: int = 0
    outliers: int = 0
    refit: bool = False
    drift: bool = False


class AlertScope(TypedDict):
    """The curves that alerts are about, so that a later command finds the same ones again."""

    after_revision: int  # The curves that a later append changed,
    dates: list[str]  # and those of the periods that start on these dates.
    after: NotRequired[int]  # The last period before this update, if it had an as_of.
    first: bool  # Whether this is a whole run's, and not an update's.


class Latest(TypedDict):
    """What the next command needs to know of this one."""

    scope: AlertScope
    put_off: list[str]
    period: NotRequired[int]  # The last that the data had reached.
    checksum: int | None  # Of outliers.csv.


@dataclass(frozen=True)
class Alerts:
    """The rows of alerts.csv, and their counts."""

    latest: Latest
    n_alerts: int
    alert_counts: dict[str, int]
    alerts: list[Json]


@dataclass(frozen=True)
class Incident:
    """A row of incidents.csv. Its dates are text, which sorts as they do."""

    id: int | str | None
    kind: str
    start: str
    opened: str
    closed: str | None
    excess: float | None
    severity: float
    reason: str
    muted: bool
    ids: list[str]
    incident: str  # Its key.

    @property
    def members(self) -> list[str]:
        """The ids that it is about, as text."""
        return self.ids or [id_text(self.id)]

    def is_muted_by(self, muted: set[str]) -> bool:
        return id_text(self.id) in muted or muted.issuperset(self.members)


@dataclass(frozen=True)
class Monitoring:
    """The incidents of a run that is monitored."""

    last_date: str
    muted: dict[str, str | None]
    n_incidents: int
    n_open_incidents: int
    incidents: list[Incident]
    n_events: int | None = None  # None before there was a log.

    @property
    def open_incidents(self) -> list[Incident]:
        return [incident for incident in self.incidents if incident.closed is None]


@dataclass(frozen=True)
class RunRecord:
    findings: Findings
    provenance: Provenance
    alerts: Alerts | None  # None for a run from before there were alerts.
    monitoring: Monitoring | None = None
    update: UpdateCounts | None = None
    suggestion: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def alert_scope(self) -> AlertScope | None:
        return self.alerts.latest["scope"] if self.alerts else None

    def to_json(self) -> Json:
        """Return the content of summary.json, in which the keys of the parts stand side by side."""
        summary = {FORMAT_KEY: SUMMARY_FORMAT, **to_json(self.findings), "warnings": self.warnings}
        summary |= to_json(self.provenance)
        if self.update:
            summary["update"] = to_json(self.update)
        if self.suggestion:
            summary["suggestion"] = self.suggestion
        if self.alerts:
            summary |= to_json(self.alerts)
        if self.monitoring:
            summary |= to_json(self.monitoring)
            summary["incidents"] = [dict(vars(row)) for row in self.monitoring.incidents]
        return summary

    @classmethod
    def from_json(cls, summary: Json) -> Self:
        alerts = monitoring = update = None
        if "latest" in summary:
            alerts = from_json(Alerts, summary)
        if "incidents" in summary:
            incidents = [from_json(Incident, row) for row in summary["incidents"]]
            monitoring = from_json(Monitoring, summary | {"incidents": incidents})
        if "update" in summary:
            update = from_json(UpdateCounts, summary["update"])
        return cls(
            from_json(Findings, summary),
            from_json(Provenance, summary),
            alerts,
            monitoring,
            update,
            summary.get("suggestion"),
            summary.get("warnings", []),
        )


def to_json(part: Any) -> Json:
    """Return the fields of a dataclass, less the optional ones that are None."""
    return {
        item.name: getattr(part, item.name)
        for item in fields(part)
        if item.default is MISSING or getattr(part, item.name) is not None
    }


def from_json(kind: type[_Part], content: Json) -> _Part:
    """Make a dataclass from its keys. One that an earlier release did not write is None."""
    names = kind.__dataclass_fields__  # type: ignore[attr-defined]
    return kind(**{name: content.get(name) for name in names})
