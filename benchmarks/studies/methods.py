"""The methods under study, by the names that the tables use."""

from collections.abc import Callable
from typing import Any

import rpd_dask as rpd

DEPTHS: dict[str, Callable[[int], Any]] = {
    "RPD": lambda seed: rpd.ProjectionDepth(random_state=seed),
    "RPD u=0.1": lambda seed: rpd.ProjectionDepth(u=0.1, random_state=seed),
    "RHD": lambda seed: rpd.RegularizedHalfspaceDepth(random_state=seed),
    "FD": lambda seed: rpd.IntegratedDepth(),
    "MBD": lambda seed: rpd.ModifiedBandDepth(),
    "ID": lambda seed: rpd.InfimalDepth(),
}
LOCATION_DEPTHS = {
    "RPD u=0.5": lambda seed: rpd.ProjectionDepth(u=0.5, random_state=seed),
    "RHD u=0.5": lambda seed: rpd.RegularizedHalfspaceDepth(u=0.5, random_state=seed),
    **{name: DEPTHS[name] for name in ("FD", "MBD", "ID")},
}
DETECTORS: dict[str, Callable[[int], Any]] = {
    "boxplot": lambda seed: rpd.FunctionalBoxplot(),
    "outliergram": lambda seed: rpd.Outliergram(),
    "MS-plot": lambda seed: rpd.MagnitudeShape(random_state=seed),
}
RULES = ("mixture", "fence", "auto")


def chosen(methods: dict[str, Any], which: str, seed: int) -> dict[str, Any]:
    """``which`` is "ours", "rivals" or "all". The draws do not depend on it."""
    return {
        name: make(seed)
        for name, make in methods.items()
        if which == "all" or name.startswith("RPD") == (which == "ours")
    }
