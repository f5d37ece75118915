"""Between UTC and the clocks of a zone, in milliseconds since 1970."""

import numpy as np
import pandas as pd


def _milliseconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(stamps.tz_localize(None).to_numpy("M8[ms]").view(np.int64))


def to_local(utc_ms: np.ndarray, zone: str) -> np.ndarray:
    return _milliseconds(pd.DatetimeIndex(utc_ms.astype("M8[ms]"), tz="UTC").tz_convert(zone))


def to_utc(local_ms: np.ndarray, zone: str) -> np.ndarray:
    """A time in the doubled hour of a clock change is taken as the first of the two."""
    stamps = pd.DatetimeIndex(local_ms.astype("M8[ms]")).tz_localize(
        zone, ambiguous=np.ones(len(local_ms), bool), nonexistent="shift_forward"
    )
    return _milliseconds(stamps.tz_convert("UTC"))
