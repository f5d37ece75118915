"""Small charts as SVG shapes in a 1000 x 1000 box. The page draws their labels as text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import binary_dilation

BINS = 60
_BOX = 1000
_MAX_POINTS = 160

Ticks = list[tuple[float, str]]  # Per cent along the axis, and the label.


@dataclass
class Chart:
    shapes: list[tuple[str, str]] = field(default_factory=list)  # CSS class, and path.
    x_ticks: Ticks = field(default_factory=list)
    y_ticks: Ticks = field(default_factory=list)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def around(cls, *arrays: np.ndarray) -> "Axis":
        values = np.concatenate([np.ravel(array) for array in arrays]).clip(-1e300, 1e300)
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        margin = 0.04 * (high - low) or abs(high) or 1.0
        return cls(low - margin, high + margin)

    def share(self, values: np.ndarray | float) -> np.ndarray:
        return (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)

    def ticks(self) -> Ticks:
        rough = (self.high - self.low) / 4
        step = min(
            s for s in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if s >= 0.8 * rough
        )
        values = np.arange(np.ceil(self.low / step), np.floor(self.high / step) + 1) * step + 0.0
        return [(100 * float(self.share(value)), f"{value:,.6g}") for value in values]


def _path(x: np.ndarray, y: np.ndarray) -> str:
    pairs = np.rint(np.column_stack([x, 1 - y]) * _BOX).astype(int).tolist()
    return "M" + " ".join(f"{a},{b}" for a, b in pairs)


def _telling_points(values: np.ndarray) -> np.ndarray:
    """Return the positions of the points to draw.

    They are all those of a short curve; of a long one, the lowest and highest of each stretch.
    """
    if len(values) <= _MAX_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), _MAX_POINTS // 2)
    # A gap shows only where it takes a whole stretch.
    lows, highs = (np.nan_to_num(values, nan=fill) for fill in (np.inf, -np.inf))
    return np.unique(
        [(part[lows[part].argmin()], part[highs[part].argmax()]) for part in stretches]
    )


def _line(values: np.ndarray, axis: Axis, *, backward: bool = False) -> str:
    """Return the SVG path of a curve, which breaks at NaN.

    A reading between two gaps is a line of no length, which shows as a dot.
    """
    points = _telling_points(values)[:: -1 if backward else 1]
    pieces = np.split(points, np.flatnonzero(np.isnan(values[points])))
    pieces = [known for piece in pieces if len(known := piece[~np.isnan(values[piece])])]
    pieces = [piece if len(piece) > 1 else piece.repeat(2) for piece in pieces]
    return "".join(
        _path((piece + 0.5) / len(values), axis.share(values[piece])) for piece in pieces
    )


def _named_ticks(names: Sequence[str]) -> Ticks:
    count = 4 if max(map(len, names)) < 8 else 3
    places = range(0, len(names), max(1, -(-len(names) // count)))
    return [(100 * (place + 0.5) / len(names), names[place][:16]) for place in places]


def _band_shapes(bands: np.ndarray, axis: Axis) -> list[tuple[str, str]]:
    return [
        (name, _line(bands[i], axis) + " " + _line(bands[-1 - i], axis, backward=True)[1:] + "Z")
        for i, name in enumerate(("outer", "inner"))
    ]


def curve_chart(
    curve: np.ndarray, filled: np.ndarray, bands: np.ndarray, names: Sequence[str], kind: str
) -> Chart:
    """Draw a curve on the bands, with a dotted line where only ``filled`` has values."""
    axis = Axis.around(curve, filled, bands)
    shapes = [*_band_shapes(bands, axis), (kind, _line(curve, axis))]
    if (is_filled := np.isnan(curve) & ~np.isnan(filled)).any():
        stretches = np.where(binary_dilation(is_filled), filled, np.nan)
        shapes.append((f"{kind} filled", _line(stretches, axis)))
    return Chart(shapes, _named_ticks(names), axis.ticks())


def type_chart(curves: np.ndarray, bands: np.ndarray, names: Sequence[str]) -> Chart:
    """Draw the first curve in bold, and the others faintly."""
    axis = Axis.around(curves, bands)
    others = [("line odd faint", _line(curve, axis)) for curve in curves[1:]]
    shapes = [*_band_shapes(bands, axis), *others, ("line odd", _line(curves[0], axis))]
    return Chart(shapes, _named_ticks(names), axis.ticks())


def beside_expected(curve: np.ndarray, expected: np.ndarray, names: Sequence[str]) -> Chart:
    axis = Axis.around(curve, expected)
    shapes = [("line expected", _line(expected, axis)), ("line odd", _line(curve, axis))]
    return Chart(shapes, _named_ticks(names), axis.ticks())


def history_chart(
    observed: np.ndarray, expected: np.ndarray, start: int, dates: Sequence[str], gap: range
) -> Chart:
    """Draw a value for each date, with a mark before the place ``start``.

    The places in ``gap`` stand for days that are left out, and are shaded.
    """
    chart = beside_expected(observed, expected, dates)
    at, left, right = (round(_BOX * place / len(dates)) for place in (start, gap.start, gap.stop))
    chart.shapes.append(("line start", f"M{at},0 {at},{_BOX}"))
    if gap:
        chart.shapes.append(("inner", f"M{left},0 {right},0 {right},{_BOX} {left},{_BOX}Z"))
        places = (0, start, gap.stop)
        chart.x_ticks = [(100 * (place + 0.5) / len(dates), dates[place]) for place in places]
    return chart


def _bars(places: np.ndarray, heights: np.ndarray, count: int, axis: Axis) -> str:
    base, half = float(axis.share(0.0)), max(0.42 / count, 0.002)
    middles, tops = (places + 0.5) / count, 1 - axis.share(heights)
    corners = np.column_stack([middles - half, middles + half, tops, np.full(len(tops), 1 - base)])
    return "".join(
        f"M{left},{foot} {left},{top} {right},{top} {right},{foot}Z"
        for left, right, top, foot in np.rint(corners * _BOX).astype(int).tolist()
    )


def bar_chart(values: np.ndarray, names: Sequence[str]) -> Chart:
    """Draw the values as bars, of which the tallest stands out."""
    values = np.nan_to_num(values)
    axis = Axis.around(values, np.zeros(1))
    places = _telling_points(values)
    top = values.argmax(keepdims=True)
    places = places[values[places] != 0]
    shapes = [
        (kind, _bars(p, values[p], len(values), axis))
        for kind, p in (("bar", places), ("bar odd", top))
    ]
    return Chart(shapes, _named_ticks(names), axis.ticks())


def histogram(across: Axis, counts: Sequence[np.ndarray]) -> Chart:
    """Draw the histograms of all curves and of the flagged ones.

    Heights are logarithmic, so that one in a million shows.
    """
    up = Axis(0, 1.04 * np.log10(3 * counts[0].max()))
    shapes = [
        (kind, _bars(np.flatnonzero(count), np.log10(3 * count[count > 0]), BINS, up))
        for kind, count in zip(("bar", "bar odd"), counts, strict=True)
    ]
    powers = 10 ** np.arange(0, int(np.log10(counts[0].max())) + 1, 1 + (counts[0].max() > 10**5))
    return Chart(
        shapes, across.ticks(), [(100 * float(up.share(np.log10(3 * p))), f"{p:,}") for p in powers]
    )


def timeline(days: np.ndarray, depths: np.ndarray, flagged: np.ndarray) -> Chart:
    numbers = days.astype(np.int64)
    across, up = Axis.around(numbers), Axis.around(depths)
    x, y = across.share(numbers), up.share(depths)
    shapes = []
    for kind, rows in (("dot", ~flagged), ("dot odd", flagged)):
        spots = np.unique(
            np.rint(np.stack([x[rows], 1 - y[rows]], axis=1) * _BOX / 5).astype(int) * 5, axis=0
        )
        shapes.append((kind, "".join(f"M{a},{b}h0" for a, b in spots)))
    marks = np.unique(np.quantile(numbers[[0, -1]], [0.1, 0.5, 0.9]).astype(np.int64))
    return Chart(
        shapes,
        [(100 * float(across.share(m)), str(m.astype("datetime64[D]"))) for m in marks],
        up.ticks(),
    )
