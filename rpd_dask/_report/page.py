"""The report: one offline page, whose size does not grow with the archive."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from .._base.model import Model
from .._curves.curves import Curves
from .._curves.labels import group_indices
from .._dask.blocks import rows_at
from .._outliers.multiview.updates import view_names
from .._summary_text import describe_input
from . import charts
from .fleet import FleetOverview
from .sampling import bands, sample_size, subsample

MAX_LISTED = 200
MIN_LISTED = 12
_MAX_TYPICAL = 8
_MAX_LABELS = 6
_LARGEST_PAGE = 4_950_000


class Reasons(NamedTuple):
    """The reasons why the listed curves are odd, where the model knows them."""

    shares: np.ndarray | None
    expected: np.ndarray | None
    views: np.ndarray | None


class TypeExamples(NamedTuple):
    """The curves of one type of outlier, and those of them that the report draws."""

    members: np.ndarray  # Ascending positions.
    examples: np.ndarray  # The positions to draw, the most typical first.
    point: int  # At which most of them are oddest.


@dataclass(frozen=True)
class ReportData:
    summary: dict[str, Any]
    model: Model
    curves: Curves
    codes: np.ndarray  # Of their groups.
    pictured: np.ndarray  # The positions of ``curves``, which ``depths`` and ``flagged`` are of.
    among: str | None  # Which curves they are, if that limits what the pictures show.
    points: Sequence[str]
    depths: np.ndarray
    flagged: np.ndarray
    listed: np.ndarray  # The positions to show, least deep first.
    reasons: Reasons
    types: list[TypeExamples]
    overviews: dict[str, charts.Chart]
    table: Callable[[np.ndarray], pd.DataFrame]
    measured: Callable[[np.ndarray], np.ndarray]  # The curves at some positions, with NaN as gaps.
    filled: Callable[[np.ndarray], np.ndarray] | None  # The same, if the model imputes the gaps.
    fleet: FleetOverview | None
    incidents: list[dict[str, Any]] | None  # The open ones, of a run that is monitored.


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__name__.rpartition(".")[0], ".")
    environment = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["thousands"] = "{:,}".format
    return environment.get_template("report.html.jinja")


def _labels(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table's first few labels as short text. They are the columns before the depth."""
    names = [name for name in table.columns[: table.columns.get_loc("depth")] if name != "gaps"]
    names = [name for name in names if name != "curve"] or names
    return table[names[:_MAX_LABELS]].astype(str).map(lambda text: str(text)[:120])


def _type_picture(
    found: ReportData, outlier_type: TypeExamples, spread: dict[int, np.ndarray], names: list[str]
) -> dict[str, object]:
    """Draw a type's examples on the bands of its most typical curve's group."""
    codes = found.codes[found.pictured.searchsorted(outlier_type.examples)]
    lines = found.measured(outlier_type.examples[codes == codes[0]])
    return {
        "size": len(outlier_type.members),
        "point": outlier_type.point,
        "group": names[codes[0]],
        "chart": charts.type_chart(lines, spread[codes[0]], found.points),
    }


def render(found: ReportData) -> str:
    names = [str(name)[:120] for name in found.model.groups.names]
    codes = found.codes
    depths, flagged, listed = found.depths, found.flagged, found.pictured.searchsorted(found.listed)
    scored = ~np.isnan(depths)
    groups = (
        group_indices(np.where(scored, codes, -1), len(names))
        if len(names) > 1
        else [np.flatnonzero(scored)]
    )
    featured = sorted(sorted(range(len(groups)), key=lambda k: -len(groups[k]))[:_MAX_TYPICAL])
    featured = [k for k in featured if len(groups[k])]
    exemplars = found.pictured.searchsorted([each.examples[0] for each in found.types])
    shown = sorted({*featured, *codes[listed].tolist(), *codes[exemplars].tolist()})
    size = sample_size(len(found.points) * max(1, len(shown)), 2000)
    samples = {k: subsample(groups[k], size) for k in shown}
    deepest = np.array([groups[k][depths[groups[k]].argmax()] for k in featured], np.intp)

    wanted = np.unique(np.concatenate([np.empty(0, np.intp), *samples.values()]))
    rows = rows_at(found.curves.values, wanted) if len(wanted) else np.empty((0, 0))

    def at(positions: np.ndarray) -> np.ndarray:
        return rows[np.searchsorted(wanted, positions)]

    spread = {k: bands(at(sample)) for k, sample in samples.items()}
    drawn = np.concatenate([found.listed, found.pictured[deepest]])
    table, lines = found.table(drawn), found.measured(drawn)
    filled = found.filled(drawn) if found.filled else lines
    labels, count = _labels(table), len(found.listed)
    typical = [
        {
            "group": names[k],
            "labels": " ".join(labels.iloc[count + i]),
            "chart": charts.curve_chart(
                lines[count + i], filled[count + i], spread[k], found.points, "line"
            ),
        }
        for i, k in enumerate(featured)
    ]
    gaps = table.get("gaps", np.isnan(lines).sum(axis=1))
    shares, expected, views = found.reasons
    # Our column is the last, whatever a user's labels are called.
    is_interim = table.iloc[:, -1] if view_names(found.model) else np.zeros(count, bool)
    type_of = np.full(count, -1)
    for number, each in enumerate(found.types):
        type_of[np.isin(found.listed, each.members)] = number
    odd = [
        {
            "labels": list(labels.iloc[i]),
            "depth": depths[row],
            "flagged": flagged[row],
            "type": type_of[i],
            "gaps": gaps[i],
            "interim": bool(is_interim[i]),
            "point": None if shares is None else int(shares[i].argmax()),
            "view": None if views is None else view_names(found.model)[int(views[i])],
            "chart": charts.curve_chart(
                lines[i], filled[i], spread[codes[row]], found.points, "line odd"
            )
            if expected is None
            else charts.beside_expected(lines[i], expected[i], found.points),
            "shares": None if shares is None else charts.bar_chart(shares[i], found.points),
        }
        for i, row in enumerate(listed)
    ]
    page = partial(
        _template().render,
        among=found.among,
        imputes=found.filled is not None,
        incidents=found.incidents,
        # Its ids differ in size, and their scores are no depths.
        by_id=bool(found.fleet and view_names(found.model)),
        period=found.fleet and found.fleet.period,
        summary=found.summary,
        read=describe_input(found.summary),
        parameters=json.dumps(found.summary["model"], indent=2)[:5000],
        points=found.points,
        columns=[str(name)[:60] for name in labels],
        typical=typical,
        odd=odd,
        types=[_type_picture(found, each, spread, names) for each in found.types],
        sampled=size if any(len(groups[k]) > size for k in shown) else None,
        **found.overviews,
    )
    if found.fleet is None:
        return page(fleet=None)
    room = _LARGEST_PAGE - len(page(fleet=None).encode(errors="replace"))
    return page(fleet=found.fleet, embedded=found.fleet.embedded(room))
