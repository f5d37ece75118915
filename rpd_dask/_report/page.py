"""The report: one offline page, whose size does not grow with the archive."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from .._chunked.blocks import rows_at
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._curves.labels import members
from .._models.interface import Model
from .._text import what_was_read
from . import charts
from .sampling import bands, daily, sample_size, some

MOST_LISTED = 200
LEAST_LISTED = 12
_MOST_TYPICAL = 8
_MOST_LABELS = 6


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any]
    model: Model
    curves: Curves
    points: Sequence[str]
    depths: np.ndarray
    flagged: np.ndarray
    listed: np.ndarray  # The positions to show, least deep first.
    odd_points: np.ndarray  # Of all flagged curves; -1 if the method names none.
    dates: np.ndarray | None
    table: Callable[[np.ndarray], pd.DataFrame]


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
    """The labels come before the depth."""
    names = [name for name in table.columns[: table.columns.get_loc("depth")] if name != "gaps"]
    names = [name for name in names if name != "curve"] or names
    return table[names[:_MOST_LABELS]].astype(str).map(lambda text: str(text)[:120])


def render(found: Findings) -> str:
    names = [str(name)[:120] for name in found.model.groups.names]
    (codes,) = compute("Reading labels", found.model.groups.codes(found.curves))
    scored = ~np.isnan(found.depths)
    groups = (
        members(np.where(scored, codes, -1), len(names))
        if len(names) > 1
        else [np.flatnonzero(scored)]
    )
    featured = sorted(sorted(range(len(groups)), key=lambda k: -len(groups[k]))[:_MOST_TYPICAL])
    featured = [k for k in featured if len(groups[k])]
    shown = sorted({*featured, *codes[found.listed].tolist()})
    size = sample_size(len(found.points) * max(1, len(shown)), 2000)
    samples = {k: some(groups[k], size) for k in shown}
    deepest = np.array([groups[k][found.depths[groups[k]].argmax()] for k in featured], np.intp)

    wanted = np.unique(np.concatenate([found.listed, deepest, *samples.values()]))
    rows = rows_at(found.curves.values, wanted) if len(wanted) else np.empty((0, 0))

    def at(positions: np.ndarray) -> np.ndarray:
        return rows[np.searchsorted(wanted, positions)]

    spread = {k: bands(at(sample)) for k, sample in samples.items()}
    table = found.table(np.concatenate([found.listed, deepest]))
    labels, count = _labels(table), len(found.listed)
    typical = [
        {
            "group": names[k],
            "labels": " ".join(labels.iloc[count + i]),
            "chart": charts.curve_chart(at(row), spread[k], found.points, "line"),
        }
        for i, (k, row) in enumerate(zip(featured, deepest, strict=True))
    ]
    shares, expected, views = _reasons(found)
    odd = [
        {
            "labels": list(labels.iloc[i]),
            "depth": found.depths[row],
            "flagged": found.flagged[row],
            "gaps": table.get("gaps", np.zeros(count, int))[i],
            "point": None if shares is None else int(shares[i].argmax()),
            "view": None if views is None else found.model.view_names[int(views[i])],
            "chart": charts.curve_chart(at(row), spread[codes[row]], found.points, "line odd")
            if expected is None
            else charts.beside_expected(at(row), expected[i], found.points),
            "shares": None if shares is None else charts.bar_chart(shares[i], found.points),
        }
        for i, row in enumerate(found.listed)
    ]
    return _template().render(
        summary=found.summary,
        read=what_was_read(found.summary),
        parameters=json.dumps(found.summary["model"], indent=2)[:5000],
        points=found.points,
        columns=[str(name)[:60] for name in labels],
        typical=typical,
        odd=odd,
        sampled=size if any(len(groups[k]) > size for k in shown) else None,
        **(_overviews(found) if scored.any() else {}),
    )


def _reasons(found: Findings) -> tuple[np.ndarray | None, ...]:
    """For the listed curves: the contributions, the expected curves and the views, where known."""
    if not found.model.explains or not len(found.listed):
        return None, None, None
    wanted = np.zeros(len(found.curves), bool)
    wanted[found.listed] = True
    why, order = (
        found.model.explain(found.curves, wanted=wanted),
        np.argsort(np.argsort(found.listed)),
    )
    parts = compute("Explaining", why.contribution, why.expected, why.view)
    return tuple(None if part is None else np.nan_to_num(part[order]) for part in parts)


def _overviews(found: Findings) -> dict[str, charts.Chart]:
    overviews = {"histogram": charts.histogram(found.depths, found.flagged)}
    if found.dates is not None and not np.isnat(found.dates).all():
        days, least = daily(found.dates, found.depths)
        flagged = np.isin(days, found.dates[found.flagged].astype("datetime64[D]"))
        overviews["timeline"] = charts.timeline(days, least, flagged)
    if (known := found.odd_points[found.odd_points >= 0]).size >= 10:
        overviews["when"] = charts.bar_chart(
            np.bincount(known, minlength=len(found.points)), found.points
        )
    return overviews
