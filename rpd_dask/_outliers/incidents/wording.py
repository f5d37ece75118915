"""An incident in words: its kind, its reason, and its excess in the unit of the data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._text import MONTHS, pluralize
from .features import (
    ABSENT,
    BASE_LOAD,
    FLAT,
    LEVEL,
    N_FEATURES,
    PEAK,
    QUARTERS,
    REPEATED,
    ROUGHNESS,
    SIGN,
    WAVES,
)
from .records import LASTING, ODD_DAYS, OPEN, SLOW

OUTAGES = ("silent", "dead", "stuck", "repeated")
_CHANGES = ("higher", "lower", "base load", "peak", "reversed", "time shift", "shape", "noise")
KINDS = (*OUTAGES, "odd day", *_CHANGES)

_AMOUNT = re.compile(
    r"(?i)[kmg]?(wh|varh|vah|j|btu)|m3|m³|l|litres?|liters?|gal|kg|therms?|counts?"
)
_POWER = re.compile(r"[kMG]?(W|VA|var|VAr)")
_CLEAR = 0.7  # Scales: a feature that has moved so far is worth a word.
_POSITIVE = 0.9  # A day's mean over its mean size. Below this, some readings are negative.
_LARGE = 0.3  # So is a level whose logarithm has moved so far, however noisy it is.
_MAX_RATIO = 100  # Beyond this, one of the two states was all but 0.
_QUARTERS = ("00:00 to 06:00", "06:00 to 12:00", "12:00 to 18:00", "18:00 to 24:00")


class Wording(NamedTuple):
    """What the sentences need to know of the curves."""

    points: Sequence[str]  # The name of each, with the channels end to end.
    channels: Sequence[str]  # Empty for a single one.
    unit: str | None

    @property
    def points_a_day(self) -> int:
        return len(self.points) // max(1, len(self.channels))

    @property
    def is_amount(self) -> bool:
        """Tell whether each reading is what was used since the last, as one in kWh is."""
        return bool(_AMOUNT.fullmatch(self.unit or ""))

    @property
    def is_power(self) -> bool:
        return bool(_POWER.fullmatch(self.unit or ""))

    @property
    def adds_up(self) -> bool:
        """Tell whether a total means something. That of a flow or a voltage does not."""
        return not self.unit or self.is_amount or self.is_power

    def value(self, number: float, unit: str | None = None) -> str:
        text = f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:.3g}"
        return f"{text} {unit or self.unit or ''}".strip()

    def rate(self, mean: float, record: np.void) -> str:
        """Word a difference of mean readings. Only an amount needs its span."""
        if not self.is_amount:
            return self.value(mean)
        a_day = mean * self._readings_a_day(record)
        if record["is_daily"]:
            return f"{self.value(a_day)} a day"
        return f"{self.value(a_day / 24)} an hour"

    def _readings_a_day(self, record: np.void) -> float:
        return float(record["readings"]) * (1 if record["is_daily"] else self.points_a_day)

    def excess(self, record: np.void) -> float:
        """Return how far an incident's readings lie above the expected ones.

        That is a total, which for a power is an energy; or else a mean difference.
        """
        if not record["days"]:
            return np.nan
        means = float((record["observed"] - record["expected"])[main_channel(record)])
        if self.is_power:
            return 24 * means
        if self.adds_up:
            return means * self._readings_a_day(record)
        return means / int(record["days"])

    def of_excess(self, excess: float, is_open: bool) -> str:
        """Word an excess as the end of a sentence, which is empty if the excess is not known."""
        if np.isnan(excess):
            return ""
        amount = self.value(abs(excess), f"{self.unit}h" if self.is_power else None)
        words = f": {amount} {'more' if excess > 0 else 'less'} than expected"
        if not self.adds_up:
            return f"{words}, on average"
        return f"{words} so far" if is_open else words


def main_channel(record: np.void) -> int:
    """Return the channel that departs most."""
    if len(record["observed"]) == 1:
        return 0
    if record["cause"] >= LASTING:
        return int(np.abs(record["departure"] / record["scale"]).argmax() // N_FEATURES)
    excesses = np.abs(record["observed"] - record["expected"]) / record["size"]
    return int(np.nan_to_num(excesses).argmax())


def date_words(day: int) -> str:
    date = np.datetime64(int(day), "D").item()
    return f"{date.day} {MONTHS[date.month - 1]} {date.year}"


def describe(record: np.void, last_day: int, wording: Wording) -> tuple[str, str]:
    """Return an incident's kind and its reason."""
    is_open = record["closed"] == OPEN
    start = date_words(record["start"])
    days = (last_day + 1 if is_open else record["closed"]) - record["start"]
    length = pluralize(max(1, days), "day")
    was, were, span = "was", "were", f"from {start}"
    if is_open:
        was, were, span = "has been", "have been", f"since {start}"
    excess = wording.excess(record)
    amount = wording.of_excess(excess, is_open)
    if record["cause"] == ABSENT:
        return "silent", f"There {were} no usable readings {span}, for {length}"
    if record["cause"] == REPEATED:
        return "repeated", f"Each day {was} an exact copy of an earlier one {span}, for {length}"
    if record["cause"] == FLAT:
        value = record["oddest"][1]
        kind = "stuck" if value else "dead"
        return kind, f"The reading {was} {wording.value(value)} {span}{amount}"
    if record["cause"] == ODD_DAYS:
        when = f"On {start}" if days <= 1 else f"On {length} from {start}, at worst"
        return "odd day", f"{when}, {_oddest(record, wording) or f'the curve was odd{amount}'}"
    kind, subject, how = _change(record, wording)
    if wording.channels:
        subject += f" of {wording.channels[main_channel(record)]}"
    # The peers may have moved further since, so that the excess has the other sign.
    agrees = ("lower" if excess > 0 else "high") not in how
    if not (agrees and kind in ("higher", "lower", "base load", "reversed")):
        amount = ""
    return kind, f"{subject} {was} {how} {span}{amount}"


def _oddest(record: np.void, wording: Wording) -> str | None:
    point, observed, expected = record["oddest"]
    if not point >= 0:
        return None
    when = "" if record["is_daily"] else f" at {wording.points[int(point)]}"
    return f"it read {wording.value(observed)}{when}, where {wording.value(expected)} was expected"


def _side(change: float) -> str:
    return "higher" if change > 0 else "lower"


def _change(record: np.void, wording: Wording) -> tuple[str, str, str]:
    """Return the kind of a lasting change, what has changed, and how.

    What the peers leave unexplained decides the kind. The figures are the id's own, as read.
    """
    channel = main_channel(record)
    own = slice(channel * N_FEATURES, (channel + 1) * N_FEATURES)
    reference = record["reference"][own].astype(np.float64)
    change = record["change"][own].astype(np.float64)
    units = record["departure"][own] / record["scale"][own]
    gains = np.exp(reference + change) - np.exp(reference)

    def by_amount(gain: float) -> str:
        mean = (record["observed"] - record["expected"])[channel] / max(1, record["days"])
        if mean * gain > 0:  # All its days tell more than one week does.
            gain = mean
        return f"{wording.rate(abs(gain), record)} {_side(gain)}"

    def by_ratio(feature: int) -> str:
        ratio = np.exp(change[feature])
        if ratio > _MAX_RATIO:
            return by_amount(gains[feature])
        if ratio > 3:
            return f"{ratio:,.1f} times as high"
        return f"{abs(ratio - 1):.0%} {_side(ratio - 1)}"

    if record["cause"] == SLOW:
        return "higher", "The level", f"{by_ratio(LEVEL)} than a year earlier, after a slow rise,"
    signs = reference[SIGN], reference[SIGN] + change[SIGN]
    if signs[0] * signs[1] < -0.1 and abs(change[LEVEL]) < _LARGE:
        return "reversed", "The sign", "reversed"
    if min(signs) < _POSITIVE and np.abs(units[[LEVEL, SIGN]]).max() > _CLEAR:  # Ratios mislead.
        gain = np.exp(reference + change)[LEVEL] * signs[1] - np.exp(reference[LEVEL]) * signs[0]
        return _side(gain), "The level", by_amount(gain)
    is_base = abs(units[BASE_LOAD]) > _CLEAR and gains[BASE_LOAD] * gains[LEVEL] > 0
    if is_base and abs(change[BASE_LOAD]) > 1.2 * abs(change[LEVEL]):
        # Use that is added around the clock lifts the base by as much as the mean.
        if 0.7 < gains[BASE_LOAD] / gains[LEVEL] < 2:
            return "base load", "The base load", by_amount(gains[LEVEL])
        if abs(gains[BASE_LOAD]) < abs(gains[LEVEL]) and abs(units[BASE_LOAD]) > 2 * abs(
            units[LEVEL]
        ):
            gain = gains[BASE_LOAD]  # The level may have moved with the weather.
            return "base load", "The base load", f"{wording.rate(abs(gain), record)} {_side(gain)}"
    is_large = abs(change[LEVEL]) > _LARGE and units[LEVEL] != 0
    if is_large or abs(units[LEVEL]) > max(_CLEAR, np.abs(units).max() / 2):
        return _side(change[LEVEL]), "The level", by_ratio(LEVEL)
    if hours := _time_shift(reference[WAVES:], change[WAVES:]):
        shift = f"about {pluralize(abs(hours), 'hour')} {'late' if hours > 0 else 'early'}"
        return "time shift", "The daily pattern", shift
    clearest = int(np.abs(units).argmax())
    named = {
        LEVEL: (_side(change[LEVEL]), "The level"),
        BASE_LOAD: ("base load", "The base load"),
        PEAK: ("peak", "The daily peak"),
        ROUGHNESS: ("noise", "The noise"),
    }
    named |= {QUARTERS + k: ("shape", f"The level from {span}") for k, span in enumerate(_QUARTERS)}
    if clearest in named:
        return *named[clearest], by_ratio(clearest)
    return "shape", "The shape of the day", "different"


def _time_shift(waves: np.ndarray, change: np.ndarray) -> int:
    """Return the hours by which the day has moved, if that explains its new shape, or else 0."""
    before, moves = (values[::2] + 1j * values[1::2] for values in (waves, change))
    hours = np.arange(-11, 13)
    shifted = before * np.exp(2j * np.pi * hours[:, None] * [1, 2] / 24)
    misfits = np.linalg.norm(shifted - before - moves, axis=1)
    return int(hours[misfits.argmin()]) if misfits.min() < np.linalg.norm(moves) / 3 else 0
