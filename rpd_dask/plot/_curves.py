"""Plots of the curves themselves."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from sklearn.base import clone

from .._chunked.blocks import rows_at
from .._curves.curves import Curves, as_curves
from .._curves.labels import factorize, members
from .._depths import any_depth
from .._depths.grouped import GroupedDepth
from .._errors import InputError
from .._outliers.boxplot import FunctionalBoxplot
from .._report.sampling import bands, sample_size, some
from ._axes import (
    BLACK,
    BLUE,
    PALETTE,
    VERMILION,
    abscissa,
    flat,
    legend,
    note,
    note_sample,
    plain,
    prepared,
)

_MOST_GROUPS = 21  # Seven colours in three dashes.


def _draw(ax: Axes, x: np.ndarray, rows: np.ndarray, colours: Any, **style: Any) -> None:
    for row, colour in zip(rows, colours, strict=False):
        ax.plot(x, row, color=colour, **style)
        style.pop("label", None)


def curves(
    data: Any, depths: Any = None, *, ax: Axes | None = None, channel: Any = None, most: int = 500
) -> Axes:
    """Curves coloured by depth, with the deepest one and the band that holds the deeper half.

    ``depths`` defaults to projection depth. Beyond ``most`` curves, a random sample is drawn,
    together with the least deep.
    """
    ax, sample = prepared(ax), as_curves(data, channel=channel)
    depths = (
        any_depth.fit_score(any_depth.resolve(None), sample)
        if depths is None
        else flat(sample.labels(depths, "depths"))
    )
    (scored,) = np.nonzero(~np.isnan(depths))
    lowest = scored[np.argsort(depths[scored])[: max(1, most // 50)]]
    shown = np.union1d(some(scored, most), [*lowest, np.nanargmax(depths)])
    shown = shown[np.argsort(depths[shown])]
    x, rows = abscissa(ax, sample), rows_at(sample.values, shown)
    colours = ScalarMappable(Normalize(depths[shown[0]], depths[shown[-1]]), colormaps["viridis"])
    _draw(ax, x, rows, colours.to_rgba(depths[shown]), linewidth=0.6, alpha=0.6)
    central = rows[depths[shown] >= np.median(depths[scored])]
    edges = central.min(axis=0), central.max(axis=0)
    _draw(
        ax,
        x,
        np.array(edges),
        [BLACK] * 2,
        linestyle="--",
        linewidth=1.2,
        label="band of the deeper half",
    )
    ax.plot(x, rows[-1], color=VERMILION, linewidth=2.5, label="median (deepest curve)")
    ax.figure.colorbar(colours, ax=ax, label="depth")
    note_sample(ax, len(shown), len(scored))
    legend(ax)
    return ax


def outlier(
    data: Any, model: Any, which: int | None = None, *, ax: Axes | None = None, groups: Any = None
) -> Axes:
    """One curve against the usual bands, over bars that show what makes it odd.

    ``model`` is a fitted :class:`ProjectionDepth`, :class:`GroupedDepth` or
    :class:`OutlierDetector`. ``which`` is a position in ``data``; by default, the least deep.
    """
    depth = getattr(model, "depth_", model)
    ax, sample = prepared(ax), depth._query_input(data)
    passed = {} if groups is None else {"groups": groups}
    if which is None:
        which = int(np.nanargmin(flat(any_depth.score(depth, sample, **passed))))
    peers = np.arange(len(sample))
    if isinstance(depth, GroupedDepth):
        codes = flat(depth._codes(sample, groups))
        if codes[which] < 0:
            raise InputError(f"The group of {sample.describe(which)} was not fitted.")
        depth, peers = list(depth.models_.values())[codes[which]], peers[codes == codes[which]]
    if not hasattr(depth, "explain"):
        raise InputError(f"{type(depth).__name__} has no explain; ProjectionDepth has.")
    drawn = some(peers, sample_size(sample.values.shape[1], 2000))
    rows = rows_at(sample.values, [which % len(sample), *drawn])
    shares = depth.explain(Curves.bare(rows[:1], sample.grid)).contribution.data.ravel()
    x, spread = abscissa(ax, sample), bands(rows[1:])
    ax.fill_between(
        x, spread[0], spread[4], color=BLUE, alpha=0.14, linewidth=0, label="90% of the curves"
    )
    ax.fill_between(x, spread[1], spread[3], color=BLUE, alpha=0.25, linewidth=0, label="50%")
    ax.plot(x, rows[0], color=VERMILION, linewidth=2, label=plain(_name(sample, which)))
    note_sample(ax, len(drawn), len(peers))
    legend(ax, loc="upper left", ncols=3, columnspacing=1)
    _share_strip(ax, x, shares)
    return ax


def _name(sample: Curves, position: int) -> str:
    labels = [value for name, value in sample.labels_at(position).items() if name != "gaps"]
    dated = np.datetime64 | datetime.date
    if not any(isinstance(label, str | dated) for label in labels):
        return f"curve {position}"
    texts = (str(pd.Timestamp(label) if isinstance(label, dated) else label) for label in labels)
    return " ".join(text.removesuffix(" 00:00:00") for text in texts)


def _share_strip(ax: Axes, x: np.ndarray, shares: np.ndarray) -> None:
    """The bars take the bottom of the axes, on a scale of their own."""
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - 0.45 * (high - low), high + 0.12 * (high - low))  # And room for the legend.
    strip = ax.inset_axes((0, 0, 1, 0.26), sharex=ax)
    colours = [VERMILION if share == shares.max() else "0.6" for share in shares]
    strip.bar(x, shares, 0.8 * np.abs(np.diff(x)).min() if len(x) > 1 else 0.8, color=colours)
    strip.axhline(0, color="0.4", linewidth=0.6)
    strip.spines[["top", "right"]].set_visible(False)
    strip.tick_params(labelbottom=False, labelsize="small")
    strip.set_ylabel("contribution", fontsize="small")


def deepest_by_group(data: Any, by: Any, depth: Any = None, *, ax: Axes | None = None) -> Axes:
    """The deepest curve of each group; of the 21 largest, if there are more.

    ``by`` is a coordinate's name, or a label for each curve. ``depth`` defaults to
    :class:`ProjectionDepth` with ``u=0.5``.
    """
    model = GroupedDepth(any_depth.resolve(depth, u=0.5))
    ax, sample = prepared(ax), model._as_curves(data)
    codes, names = factorize(sample.labels(by, "by"))
    largest = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_GROUPS])
    kept = np.isin(codes, largest)
    subset = sample.subset(kept)
    depths = flat(model.fit_score(subset, groups=names[codes[kept]]))
    fitted = [
        (k, rows)
        for k, rows in enumerate(members(codes[kept], len(names)))
        if np.isfinite(depths[rows]).any()
    ]
    best = rows_at(subset.values, [rows[np.nanargmax(depths[rows])] for _, rows in fitted])
    x = abscissa(ax, sample)
    for i, ((code, _), row) in enumerate(zip(fitted, best, strict=True)):
        ax.plot(x, row, ("-", "--", ":")[i // 7], color=PALETTE[i % 7], label=plain(names[code]))
    if len(fitted) < len(names):
        note(ax, f"{len(fitted)} of {len(names):,} groups")
    legend(ax)
    return ax


def boxplot(
    data: Any, detector: FunctionalBoxplot | None = None, *, ax: Axes | None = None, most: int = 100
) -> Axes:
    """The functional boxplot: median, central band, fences and up to ``most`` flagged curves.

    A copy of ``detector`` is fitted to the data.
    """
    detector = clone(detector or FunctionalBoxplot())
    ax, sample = prepared(ax), detector._as_curves(data)
    (flagged,) = np.nonzero(flat(detector.fit_predict(sample)) == -1)
    x, (middle, width) = abscissa(ax, sample), detector._band()
    ax.fill_between(
        x, detector.lower_, detector.upper_, color=BLUE, alpha=0.3, linewidth=0, label="deeper half"
    )
    fences = middle + np.outer([-1, 1], (0.5 + detector.factor) * width)
    _draw(ax, x, fences, [BLUE] * 2, linestyle="--", linewidth=1, label="fences")
    ax.plot(x, detector.median_, color=BLACK, linewidth=2, label="median")
    rows = rows_at(sample.values, some(flagged, most))
    _draw(ax, x, rows, [VERMILION] * len(rows), linewidth=0.8, label=f"flagged ({len(flagged):,})")
    if len(rows) < len(flagged):
        note(ax, f"Sample of {len(rows):,} of the flagged curves")
    legend(ax)
    return ax
