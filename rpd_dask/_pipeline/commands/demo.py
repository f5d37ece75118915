"""``demo``: finding what was planted in a simulated archive, and in a simulated bike network."""

import posixpath
from typing import Any

import numpy as np
import xarray as xr

from ..._io.location import Location
from ..._io.sources import resolve_inputs
from ..._io.store.format import open_store
from ..._io.store.staging import SCORES, Staging
from ..._outliers.multiview.detector import MultiViewDetector
from ...datasets._bike_network import bike_network
from ...datasets._simulate import simulate
from ..driver import run_steps
from ..folder.drafts import Drafts
from .run import plan_run, run

_ARCHIVE_CURVES = 20_000
_ARCHIVE_OUTLIERS = 5
_LASTING_FAULT = "false counts"
_LASTING_DAYS = 21
_FALSE_COUNTS = 3  # In each hour.


def demo_curves(stations: int, days: int) -> xr.DataArray:
    """Return the network, whose first station ends with weeks of rentals that never took place."""
    curves = bike_network(stations, days)
    start = curves.date[-1] - np.timedelta64(min(_LASTING_DAYS, days // 4) - 1, "D")
    is_faulty = (curves.id == curves.id[0]) & (curves.date >= start)
    faults = np.where(is_faulty & (curves.fault == ""), _LASTING_FAULT, curves.fault)
    clock = np.array([f"{hour:02d}:00" for hour in curves.t.to_numpy()], object)
    curves += _FALSE_COUNTS * is_faulty
    return curves.assign_coords(t=clock, fault=("curve", faults))


def demo(output: str, stations: int, days: int) -> dict[str, Any]:
    # A run refuses a folder that has other files, so the archive's subfolder must come second.
    summary = _monitor_network(Location.parse(output), stations, days)
    return summary | {"archive": _run_archive(posixpath.join(output, "archive"))}


def _run_archive(output: str) -> dict[str, Any]:
    """Flag curves of another shape that lie among the others, and count the planted ones."""
    curves = simulate("D5", n=_ARCHIVE_CURVES, m=_ARCHIVE_OUTLIERS)
    summary = run(curves, output)
    folder = Location.parse(output)
    scores = open_store(folder / SCORES, "scores")
    is_planted = scores.label.to_numpy() == 1
    return {key: summary[key] for key in ("n_curves", "n_points", "n_outliers", "threshold")} | {
        "least_deep": summary["least_deep"][: summary["n_outliers"] + 2],
        "planted": int(is_planted.sum()),
        "found": int((is_planted & scores.outlier.to_numpy()).sum()),
        "output": str(folder),
    }


def _monitor_network(folder: Location, stations: int, days: int) -> dict[str, Any]:
    curves = demo_curves(stations, days)
    # Not through monitor, which would add to an earlier demo, and send a message.
    first = plan_run(resolve_inputs(curves), folder, MultiViewDetector(), {})
    with Staging.inside(folder) as staging:
        summary = run_steps(Drafts(staging, monitored=True), first.append, first.score).to_json()
    scores = open_store(folder / SCORES, "scores")
    faults = scores.fault.to_numpy()
    depths = scores.depth.to_numpy()
    planted = (faults != "") & (faults != _LASTING_FAULT)
    found = planted & scores.outlier.to_numpy()
    last_rank = int((depths <= depths[found].max(initial=0)).sum())
    is_open = any(
        row["id"] == curves.id[0].item() and not row["closed"] for row in summary["incidents"]
    )
    return summary | {
        "faults": {"planted": int(planted.sum()), "found": int(found.sum()), "among": last_rank},
        "lasting_faults": {"planted": 1, "found": int(is_open)},
    }
