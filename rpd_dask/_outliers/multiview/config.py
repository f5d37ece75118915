"""Every constant of the multi-view detector, in the order in which a curve meets them.

A saved model holds what its fit derived from them, but scoring reads some too. Those are marked
"(scoring)": to change one changes the scores of saved models.
"""

from typing import NamedTuple

VIEWS = ("level", "shape", "pattern", "calendar")  # Scores store a view as its place in this.

# Whether ids and dates count.
MIN_CURVES_PER_ID = 3  # Ids count if half of the curves belong to ids that have this many.
MIN_DISTINCT_DAYS = 0.9  # Dates count if this share of the curves has an id and day to itself.
MAX_ROWS_FOR_DISTINCT_DAYS = 2**22  # In a larger fleet, some ids speak for the rest.
MIN_SPACING_OF_PERIODS = 7  # In days. Curves so far apart are weeks or months, with no kind of day.
# A few curves that follow the rest after so many spacings have a mistyped date.
STRAY_GAP, STRAY_SHARE = 7, 0.02

# Points without a reading (scoring).
MIN_MEASURED_SHARE = 0.75  # Of a curve that others are compared with.
MAX_GAPS_FOR_EXAMPLES = 0.2  # The measures by examples fade, and are silent from this share on.
GAP_DECAY = 8  # At an end, a departure from the expected fades over an eighth of the curve.

# The samples of a fit.
SAMPLE_VALUES = 2**22  # The sample that the measures are fitted to has about so many values,
MIN_SAMPLE, MAX_SAMPLE = 512, 2**14  # within these numbers of curves.
UNDATED_CURVES_PER_ID = 500  # Make an id's baseline. With dates, all of its curves do.
CURVES_PER_OFFSET = 24  # Of an id on a kind of day, whose median is its usual score.
BYTES_PER_SCORE = 100  # What waits of each curve, until the fit can score it.
MAX_PAST_VALUES = 2**22  # Of the latest curves, which a model keeps as the context of new ones.

# Each id's baseline (scoring, for new ids).
MIN_CURVES_FOR_PROFILE = 5  # With fewer on a kind of day, the profile of all ids stands in.
IDLE_SHARE, MIN_IDLE_DAYS = 0.25, 3  # Flat days at one level are usual from so many on.
MIN_RELATIVE_VARIATION = 1e-14  # Of the id's centre. A curve that varies less is flat.
SHAPE_FLOOR = 0.1  # Of the usual deviation: keeps a nearly flat curve's noise from blowing up.
# A new id's day is judged by a baseline of its first days: the most of these that it has had.
NEW_ID_STAGES = (1, 2, 3, 4, 5, 6, 7, 10, 14, 28, 56)
MAX_SCALED = 1e15  # In an id's own units. Its square still fits a float32.

# Weekly routines (scoring, for new ids). Departures are in units of the id's mean one at that time.
DAYS_AROUND_ROUTINE = 12  # The workdays from which a weekday departs.
MAX_ROUTINE_DEPARTURE = 3.0  # One wild day counts for no more.
# A weekday's mean departure must be material, and about five standard errors (6 / sqrt(days)).
MIN_ROUTINE_DEPARTURE, ROUTINE_SIGNIFICANCE = 1.2, 6.0

# Nearby days (scoring).
NEARBY_WORKDAYS, NEARBY_WEEKLY = 24, 12  # The kernel takes up to 24.
NEARBY_REACH = 84  # In days; or twelve spacings, if that is more.
MIN_NEARBY_DAYS = 4  # With fewer, the id's profile stands in.

# The measures by projection.
N_DIRECTIONS, N_PILOT = 2000, 64  # No direction is left out, so the pilot only checks precision.
JITTER = 1e-6  # Gives every direction a scale, even where most curves are identical.

# The measures by nearest neighbours.
N_NEIGHBOURS = 10  # (scoring)
MAX_EXAMPLES = 2048  # The curves among which neighbours are sought.
# A day is no example if it is so much flatter than its id's usual, or so much farther from it.
EXAMPLE_MIN_DEVIATION, EXAMPLE_MAX_DISTANCE = 0.2, 3.0
MAX_SHAPE_FEATURES = 512  # A longer shape is averaged over short runs (scoring).
LOCAL_SCALE_FLOOR = 0.05  # Of the median distance among the examples.
# How far the neighbours' own distances excuse a curve's: 0 not at all, and 1 fully (scoring).
SHAPE_EXPONENT, ROUGHNESS_EXPONENT = 0.5, 0.3

# Random filters.
N_FILTERS = 96
MIN_FILTERS_PER_CHANNEL = 4  # On its scaled curve, and as many on its shape.
FILTER_TAPS = 9
FILTER_LEVELS = 6  # Above each, a feature counts the filtered points.
CURVES_FOR_LEVELS = 32  # Whose quantiles, once filtered, are the levels.
FEATURE_QUANTILES = (0.15, 0.5, 0.85)  # Give each feature its centre and scale.
FEATURE_SCALE_FLOOR = 0.3  # Of the standard deviation, for a feature that is mostly constant.
LARGE_SAMPLE = 10_000  # From here on, time matters: half the examples and filters are used.

# Roughness.
ROUGHNESS_WINDOWS, MIN_ROUGHNESS_WINDOW = 8, 3  # An eighth of the curve, in steps (scoring).
MAX_ROUGHNESS_FEATURES = 128  # Of each channel (scoring).
ROUGHNESS_FLOOR = 0.1  # Of the usual roughness at that step; a stuck run reads as this.
ROUGHNESS_MEAN_FLOOR = 1e-3  # Of that of the whole curve, for steps that are usually flat.

# Single readings (scoring). The noise at a time is smoothed as the roughness is.
MAX_NOISE_DISTANCE = (
    10.0  # In scaled units. Else one wild reading would be all the noise for weeks.
)
VALUE_NOISE_FLOOR, STEP_NOISE_FLOOR = 0.3, 3.0  # Of its mean over the day, and added to it.
CHANNEL_NOISE_FLOOR = 0.01  # Of the mean of all channels, for one that never varies.
MIN_REPEAT_RATE = 0.02  # Added to how often the nearby days repeat a reading.
SURPRISE_UNIT, MAX_SURPRISE = 8.0, 1.5  # In nats, about two repeats; and the cap, in that unit.

# From the measures to one score.
MEASURE_FLOOR = 0.01  # Of a measure's median, added so that no logarithm is -inf.
CURVES_FOR_FLOORS = 256
MIN_CURVES_FOR_OFFSET = 16  # Of a kind of day. With fewer, those of the whole id count.
SPREAD_QUANTILE = 0.85  # A spread is the distance from the median to this quantile,
MIN_SPREAD = 0.02  # or at least this.
SEASONAL_LIMIT = 2.0  # In spreads: the most that the nearby days' own scores excuse.
SEASONAL_CLIP = 3.0  # In spreads: keeps outliers from setting how much of that is excused.
SOFT_MIN_SPREAD = 0.15  # Where scores hardly vary, a curve must still score materially more.
# A tail's weight: the mean of this top share of the scores, in spreads and capped, over the usual.
TOP_SHARE, TOP_CAP, USUAL_TOP = 0.05, 3.0, 2.0
MAX_ANOMALY_SCORE = 600.0  # Its exponential is finite.


class Combination(NamedTuple):
    """Which measures make the anomaly score, and where the default threshold lies in it."""

    weights: dict[str, float]  # By the names of ``measures.MEASURES``.
    sharpness: float  # Of the soft maximum.
    weighs_tails: bool  # Whether a measure counts for more if some curves stand well clear in it.
    short_history: int  # With so many curves, a measure that needs many has half its weight.
    clear: float  # Always flagged.
    borderline: float  # Flagged while the flags stay under
    max_share: float  # this share.


UNDATED = Combination(
    {"level": 1, "shape": 1, "filtered": 1.4, "textured": 0.7},
    sharpness=1.5,
    weighs_tails=True,
    short_history=0,
    clear=2.8,
    borderline=1.9,
    max_share=0.03,
)
# More measures see each fault here, so their agreement counts for more than the highest one.
DATED = Combination(
    {
        "level": 1.4,
        "shape": 1,
        "textured": 1.4,
        "step": 1.4,
        "spike": 0.7,
        "stuck": 1,
        "calendar shape": 1.4,
        "peak": 1,
    },
    sharpness=1.0,
    weighs_tails=False,
    short_history=200,
    clear=3.2,
    borderline=2.1,
    max_share=0.01,
)

# For p-values, undated curves rank among their own scores once they are so many times the sample,
# and that has this size.
OWN_RANKS_RATIO, OWN_RANKS_MIN_SAMPLE = 4, 1000

# Explanations.
MAX_USUAL_EXAMPLES = 1024  # Of undated curves, from which the expected one is made,
USUAL_SHARE = 0.9  # less the oddest.
POINT_SPREAD_QUANTILE = 0.7  # Of a point's distances from the expected: its unit of departure,
POINT_SPREAD_FLOOR = 0.5  # plus this share of the mean over the points.
ROUNDING = 1e-6  # Of the id's centre. An expected value that is so near 0 is 0.

# Batches, which affect only time and memory.
ROWS_PER_BATCH, VALUES_PER_BATCH = 2048, 2**20
