"""What the reference's scores would be on new curves, and p-values by rank among those."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.scorer import Threshold
from .._curves.labels import group_indices
from .._dask.sorting import SortedValues
from .._errors import InputError, warn_of_input
from .._validation import check_number

_MAX_KEPT = 2**16


def _kept_ranks(n: int) -> np.ndarray:
    """Return the ranks, from 1 up, at which n scores are kept.

    Of many, the low ones are all kept, and the rest at steps of under 0.04%.
    """
    if n <= _MAX_KEPT:
        return np.arange(1, n + 1)
    return np.unique(np.geomspace(1, n, _MAX_KEPT).round().astype(np.int64))


@dataclass(frozen=True)
class RankedScores:
    scores: np.ndarray  # Ascending, at the kept ranks.
    n: int

    @classmethod
    def from_sorted(cls, scores: SortedValues) -> "RankedScores":
        return cls(scores.at(_kept_ranks(len(scores)) - 1), len(scores))

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """Return the share, of the reference and the curve itself, that scores as low or lower."""
        counts = np.append(_kept_ranks(self.n) - 1, self.n)
        as_low = counts[np.searchsorted(self.scores, scores, "right")]
        return np.where(np.isnan(scores), np.nan, (1 + as_low) / (1 + self.n))

    def at_false_alarm_rate(self, rate: float) -> Threshold:
        """Return the threshold that flags exactly the curves whose p-value is at most the rate."""
        places = np.flatnonzero(_kept_ranks(self.n) / (1 + self.n) <= rate)
        if not len(places):
            needed = int(np.ceil(1 / rate)) - 1
            reason = f"A rate of {rate:g} needs {needed:,} reference curves, not {self.n:,}."
            return Threshold(min(0.0, *self.scores[:1]), "false alarm rate", reason)
        reason = f"About {100 * rate:g}% of new curves that are like the reference score lower."
        return Threshold(float(self.scores[places[-1]]), "false alarm rate", reason)


def p_values_by_group(ranked: Sequence[RankedScores], block: np.ndarray, start: int) -> np.ndarray:
    """Return each score's p-value in its own group.

    The block has a column of scores, and one of group codes.
    """
    result = np.full(len(block), np.nan)
    for group, rows in zip(
        ranked, group_indices(block[:, 1].astype(np.intp), len(ranked)), strict=True
    ):
        if len(rows):
            result[rows] = group.p_values(block[rows, 0])
    return result


def requested_threshold(
    contamination: float | None,
    false_alarm_rate: float | None,
    scores: SortedValues,
    ranked: RankedScores,
) -> Threshold | None:
    """Return the threshold that the user asked for in place of a detector's rule, or None."""
    if contamination is not None:
        return _at_contamination(scores, contamination)
    if false_alarm_rate is None:
        return None
    if (ranked.n + 1) * false_alarm_rate < 1:
        warn_of_input("There are too few curves for this false_alarm_rate, so none is flagged.")
    return ranked.at_false_alarm_rate(false_alarm_rate)


def _at_contamination(scores: SortedValues, share: float) -> Threshold:
    """Return the threshold that flags this share of the scores; fewer, if a tie would be split."""
    count = round(share * len(scores))
    reason = f"The {100 * share:g}% of the reference that score lowest are flagged."
    if not count:
        return Threshold(float(scores.at([0])[0]), "contamination", reason)
    last, following = scores.at([count - 1, count])
    middle = last / 2 + following / 2
    return Threshold(float(middle if middle > last else following), "contamination", reason)


def check_flag_control(
    contamination: float | None, false_alarm_rate: float | None, threshold: float | None
) -> None:
    if threshold is not None and (contamination, false_alarm_rate) != (None, None):
        raise InputError("threshold replaces contamination and false_alarm_rate. Give only one.")
    if contamination is not None and false_alarm_rate is not None:
        raise InputError("Give contamination or false_alarm_rate, not both.")
    for name, share in (("contamination", contamination), ("false_alarm_rate", false_alarm_rate)):
        if share is not None:
            check_number(name, share, 0, 0.5, "(]")
