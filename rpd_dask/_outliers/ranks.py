"""What the reference's scores would be on new curves, and p-values by rank among those."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._chunked.ordering import Ordered
from .._curves.labels import members
from .._errors import InputError
from .._models.parts import Threshold
from .._parameters import number

_MOST_KEPT = 2**16


def _kept_ranks(n: int) -> np.ndarray:
    """From 1 up. Of many, the low ones are all kept, and the rest at steps of under 0.04%."""
    if n <= _MOST_KEPT:
        return np.arange(1, n + 1)
    return np.unique(np.geomspace(1, n, _MOST_KEPT).round().astype(np.int64))


@dataclass(frozen=True)
class RankedScores:
    scores: np.ndarray  # Ascending, at the kept ranks.
    n: int

    @classmethod
    def of(cls, scores: Ordered) -> "RankedScores":
        return cls(scores.at(_kept_ranks(len(scores)) - 1), len(scores))

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """The share, of the reference and the curve itself, that scores as low or lower."""
        counts = np.append(_kept_ranks(self.n) - 1, self.n)
        as_low = counts[np.searchsorted(self.scores, scores, "right")]
        return np.where(np.isnan(scores), np.nan, (1 + as_low) / (1 + self.n))

    def at_false_alarm_rate(self, rate: float) -> Threshold:
        """Flags exactly the curves whose p-value is at most the rate."""
        places = np.flatnonzero(_kept_ranks(self.n) / (1 + self.n) <= rate)
        if not len(places):
            needed = int(np.ceil(1 / rate)) - 1
            reason = f"A rate of {rate:g} needs {needed:,} reference curves, not {self.n:,}."
            return Threshold(min(0.0, *self.scores[:1]), "false alarm rate", reason)
        reason = f"About {100 * rate:g}% of new curves that are like the reference score lower."
        return Threshold(float(self.scores[places[-1]]), "false alarm rate", reason)


def p_values_by_group(ranked: Sequence[RankedScores], block: np.ndarray, start: int) -> np.ndarray:
    """The block has a column of scores, and one of group codes."""
    result = np.full(len(block), np.nan)
    for group, rows in zip(ranked, members(block[:, 1].astype(np.intp), len(ranked)), strict=True):
        if len(rows):
            result[rows] = group.p_values(block[rows, 0])
    return result


def at_contamination(scores: Ordered, share: float) -> Threshold:
    """Flags that share of the scores; fewer, where a tie would be split."""
    count = round(share * len(scores))
    reason = f"The {100 * share:g}% of the reference that score lowest are flagged."
    if not count:
        return Threshold(float(scores.at([0])[0]), "contamination", reason)
    last, following = scores.at([count - 1, count])
    middle = last / 2 + following / 2
    return Threshold(float(middle if middle > last else following), "contamination", reason)


def check_flag_control(contamination: float | None, false_alarm_rate: float | None) -> None:
    if contamination is not None and false_alarm_rate is not None:
        raise InputError("Give contamination or false_alarm_rate, not both.")
    for name, share in (("contamination", contamination), ("false_alarm_rate", false_alarm_rate)):
        if share is not None:
            number(name, share, 0, 0.5, "(]")
