"""Every constant of the search for incidents.

A *feature* is one of the numbers that describe a day. An id's *scale* in a feature tells how far
it usually strays from what its peers explain. A change's *score* is its size in scales.
"""

# Features.
BINS = 24  # A finer grid is averaged, as lasting faults are not in single readings.
MAX_GAPS = 1 / 8  # Of the bins. With more, a straight line would be taken for evidence.
LEAST_BASE, LEAST_ROUGHNESS = 0.05, 1e-3  # Of the level: below these, a ratio means little.
SMALL_AMOUNT = 0.5  # Of an id's usual level. It is added to both sides of every ratio.
SMALL_ROUGHNESS = 0.05

# An id's history.
DAYS, WEEKS = 56, 57  # That are remembered.
MIN_DAYS = 4  # Of a week that has a median.
MAX_WEEKDAY_PART = 1.5
RECENT = (21, 49)  # The ages, in days, of what the last week is compared with,
MIN_RECENT = 7  # and how many of them must be known. In a short history, later ones serve.
YEAR, SEASON = 52, 3  # In weeks: "this time last year" is so far back, give or take so many.

# Peers.
PANEL_SIZE = 128  # The ids among which peers are chosen.
N_PEERS, MIN_PEERS = 5, 3
MOVE_WEEKS = 4  # Ids are alike if their changes over so many weeks are,
MOVE_QUANTILE = 0.9  # once cut to this quantile, so that no single fault decides.
SLOPE_PRIOR = 0.04  # The sum of squared moves that speaks for following a peer one to one.
MAX_SLOPE = 2.0
CHOICE_WEEKS, YOUNG_WEEKS = 4, 16  # Peers are chosen so often, and weekly in the first weeks.
FLEET_JUMP, FLEET_SCALES = 0.28, 3.0  # A larger change of the whole fleet's level is no weather.
FLEET_DIP = 0.05  # In two or three weeks, if that is also more than its usual monthly change.
USUAL_FLEET_SCORE = 0.5  # Twice what the panel's median anomaly score has above this is excused.
MAX_UNEXPLAINED = 2.0  # Of the id's own change. It is no fault to stay while the peers move.

# Scales. Each is the sum of three parts: the usual change in a month, as the geometric mean of the
# id's and the fleet's; the noise of the id's recent days; and the least that is material.
SCALE_QUANTILE = 0.8
MIN_MOVES, NOISES_A_MOVE = 4, 3  # With fewer monthly changes, so much noise stands in for them.
NOISE_WEEKS = slice(2, 6)  # Counted back from the last.
LEAST_AMOUNT, LEAST_ROUGHNESS_SCALE, LEAST_SHAPE = 0.015, 0.1, 0.01
FIRST_YEAR_SCALES = 1.17  # Scales are so much wider until last year is known.
# A voltage hardly varies about its level. Its least scales of amounts shrink if the logarithm of
# its peak over its base is below this, down to this share.
FULL_CONTRAST, LEAST_CONTRAST = 0.3, 0.02

# Lasting changes. A score is the root mean square of the few clearest features.
CLEAREST = 3
OPENING = 1.15
WARY_OPENING = 2.5  # During a slow rise, and for a fall while the whole fleet dips.
UNEXPLAINED_SHARE = 0.15  # Of a large change, which may be left by an earlier week.
PRECEDENT = 1.25  # The distance from an earlier week counts so many times, as there are several.
CLOSING_SHARE, CLOSING = 0.4, 0.5  # It is over below this share of its size, or this score.
# In the first year, it proves to be a season if, after so many days, an earlier week leaves less
# than this share of it.
SEASON_DAYS, SEASON_SHARE = 28, 0.85
GROWTH = 1.25  # In its first three weeks, by which its size and its description are revised.
SETTLED = 0.6  # Below this, an id has settled, and its next change is another incident.
# Until then, a change that comes after its first days is another incident if so much of it lies
# across the first. Otherwise the first has grown, which is news once its softened level has moved
# so far: by about a half.
FIRST_DAYS, ACROSS, WORSE = 7, 0.7, 0.3
NORMAL_WEEKS, NORMAL = 8, 0.7  # A rise to within this of so many earlier weeks is a return,
DROP_WEEKS = 3  # if most of the drop from them came within so many.
SLOW_WEEKS, SLOW_RISE, SLOW_SCALES = 6, 0.16, 1.5  # A slow rise above last year and the peers.

# Odd days.
ODD_MARGIN = 1.0  # Above the detector's threshold, in anomaly scores.
ODD_AMOUNT = 0.5  # Of the id's level, by which the oddest reading must depart.
SCORE_DAYS, OFTEN_FLAGGED = 14, 3  # After so many flags lately, a day must pass the worst of them,
ODD_WEEKS = 2  # and always the worst of all but so many weeks of the year,
OFTEN_MARGIN = 1.0  # by this.
SETTLING_DAYS = 7  # Of a new id or an accepted state, whose scores are not yet known.
MAX_ODD_DAYS = 10  # Without a flag, it ends by then, unless it has proved lasting.

# Outages: days that are absent, flat or copies.
SURPRISE = 5.0  # Minus the logarithm of the chance of the run, going by the id's past.
LEAST_CHANCES = {14: 0.005, 7: 0.15, 0: 1.0}  # For a day, from so many days of history on.
COMMON_CHANCE = 0.1  # Below this, the detector's flag opens one too.
MIN_STEPS = 8  # Between unequal readings, in a day whose repetition means something.
SHORT_OUTAGE = 3  # Days. Only such outages make the next one less surprising.

# One incident for the fleet: at least this many ids and this share of them, on one day.
FLEET_SHARES = ((3, 0.3), (50, 0.05))
OUTAGE_SHARES = ((3, 0.3), (5, 0.05))  # Meters seldom fail together by chance.
JOINING_DAYS = 3  # A later incident joins if it started so near to it.

SEVERITY_FLOOR = 0.1  # Of the expected use, which counts even if the excess is 0.
ROWS_PER_PART, IDS_PER_PART = 2**19, 2**12
