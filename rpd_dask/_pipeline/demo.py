"""A run on simulated curves, checked against the faults that were planted in them."""

from typing import Any

import numpy as np

from .._io.location import Location
from .._io.stores import open_store
from .._io.workspace import SCORES
from ..datasets import bike_network
from .run import run


def demo(output: str, stations: int, days: int) -> dict[str, Any]:
    curves = bike_network(stations, days)
    clock = np.array([f"{hour:02d}:00" for hour in curves.t.to_numpy()], object)
    summary = run(curves.assign_coords(t=clock), output, detector="multiview")
    scores = open_store(Location.of(output) / SCORES, "scores")
    planted, depths = scores.fault.to_numpy() != "", scores.depth.to_numpy()
    found = planted & scores.outlier.to_numpy()
    last_rank = int((depths <= depths[found].max(initial=0)).sum())
    return summary | {
        "faults": {"planted": int(planted.sum()), "found": int(found.sum()), "among": last_rank}
    }
