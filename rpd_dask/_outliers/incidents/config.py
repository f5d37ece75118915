"""Every constant of the search for incidents.

A *feature* is one of the numbers that describe a day. Its *noise* is its mean distance from the
days before, and its *scale* the mean size of the change that is watched for.
"""

from typing import NamedTuple


class Feature(NamedTuple):
    least_scale: float  # However steady an id is, a change must be material.
    fleet_limit: float  # A larger move of the whole fleet is no weather.


FEATURES = {
    "level": Feature(0.02, 0.4),
    "sign": Feature(0.02, 0.6),
    "base load": Feature(0.02, 0.8),
    "peak": Feature(0.02, 0.6),
    "base share": Feature(0.02, 0.8),
    "roughness": Feature(0.04, 1.5),
    **dict.fromkeys(("cosine 1", "sine 1", "cosine 2", "sine 2"), Feature(0.015, 0.3)),
}
# A voltage hardly varies about its level. The least scales of an id's level, base and peak shrink
# if the logarithm of its peak over its base is below this, down to this share.
FULL_CONTRAST, LEAST_CONTRAST = 0.3, 0.02
BINS = 24  # A finer grid is averaged, as lasting faults are not in single readings.
MAX_GAPS = 1 / 8  # Of the bins. With more, a straight line would be taken for evidence.
LEAST_BASE, LEAST_ROUGHNESS = 0.05, 1e-3  # Of the level: below these, a ratio means little.

# Peers.
PANEL_SIZE, MIN_PEERS = 256, 5  # The ids that speak for the fleet on a day.
PANEL_WEEKS = 6  # Whose same weekday is what an id of the panel departs from.
FLEET_JUMP = 6.0  # Of the fleet's mean move. Beyond both this and its limit, peers explain nothing.
FLEET_DAYS = 365  # Over which that mean is taken.
SEASON_DAYS = 60  # Of the moving mean that parts the season from the weather.
USUAL_FLEET_SCORE = 0.5  # Twice what the panel's median anomaly score has above this is excused.
MAX_LOADING = 2.0  # How much more than the fleet an id may follow the weather.
LOADING_PRIOR, LOADING_DECAY = 30, 0.997  # In days of noise that speak for 1; and by the day.

# A lasting change: the median of the last so many days, less that of those before, so far back.
WINDOWS = ((7, 28), (21, 56))
MEMORY, REFERENCE_DAYS = 56, 28
MIN_RECENT, MIN_EARLIER = 4, 10
OPENING = 7.0  # Scales.
SCALE_DAYS, SCALE_PRIOR_DAYS, SCALE_CLIP = 365, 20, 3.0  # The prior is the noise.
NOISE_DAYS, NOISE_CLIP, WEEKLY_DAYS, WEEKLY_CLIP = 120, 4.0, 12, 3.0
LEAST_NOISE = 0.5  # Of the least scale; and a scale is at least this share of the noise.
# A change to the state of a past week is a season, unless it is so many times the noise.
KNOWN_WEEKS, STEEP = 60, 7.0
KNOWN_TO_OPEN, KNOWN_TO_CLOSE = 4.0, 3.0  # In scales: nearer than this, it is that state.
CLOSING_SHARE, CLOSING = 0.4, 2.0  # It is over below this share of its size, or so many scales.
WORSE = 0.69  # In the logarithm of the level: it has doubled, or halved, once more.

# Odd days.
ODD_MARGIN = 0.5  # Above the detector's threshold, in anomaly scores.
SCORE_DAYS, OFTEN_FLAGGED, OFTEN_MARGIN = 14, 3, 1.0  # Then a day must pass the worst by this.
SETTLING_DAYS = 7  # Of an id that joins later. Until then, the detector hardly knows its size.
MAX_ODD_DAYS = 10  # Without a flag, it ends by then, unless it has proved lasting.

# Outages: days that are absent, flat or copies.
SURPRISE = 5.0  # Minus the logarithm of the chance of the run, going by the id's past.
LEAST_CHANCES = {14: 0.005, 7: 0.15, 0: 1.0}  # For a day, from so many days of history on.
COMMON_CHANCE = 0.1  # Below this, the detector's flag opens one too.
MIN_STEPS = 8  # Between unequal readings, in a day whose repetition means something.
SHORT_OUTAGE = 3  # Days. Only such outages make the next one less surprising.

# One incident for the fleet: at least this many ids and this share of them, on one day.
FLEET_SHARES = ((3, 0.3), (50, 0.05))
JOINING_DAYS = 3  # A later incident joins if it started so near to it.

SEVERITY_FLOOR = 0.1  # Of the expected use, which counts even if the excess is 0.
ROWS_PER_PART, IDS_PER_PART = 2**18, 2**12
