"""How estimators and options are spelled on the command line. No heavy imports: help needs it."""

import shlex
from collections.abc import Sequence
from typing import Any

DEPTHS = {
    "rpd": "ProjectionDepth",
    "fd": "IntegratedDepth",
    "id": "InfimalDepth",
    "mbd": "ModifiedBandDepth",
    "rhd": "RegularizedHalfspaceDepth",
}
DETECTORS = {
    "boxplot": "FunctionalBoxplot",
    "outliergram": "Outliergram",
    "msplot": "MagnitudeShape",
}
PARAMETERS = {
    "u": "u",
    "beta": "beta",
    "directions": "n_directions",
    "seed": "random_state",
    "precision": "precision",
    "sample_size": "sample_size",
    "channel": "channel",
}
_SWITCHED_OFF = {"header": "--no-header", "hour_ending": "--hour-starting"}


def model_options(described: dict[str, Any]) -> dict[str, Any]:
    """The options that make the estimator that ``inputs.parameters`` described."""
    found = model_options(described["depth"]) if isinstance(described.get("depth"), dict) else {}
    for option, classes in (("depth", DEPTHS), ("detector", DETECTORS)):
        for name, kind in classes.items():
            if kind == described["class"]:
                found[option] = name
    names = PARAMETERS | {"rule": "rule", "by": "by"}
    return found | {option: described[name] for option, name in names.items() if name in described}


def command_line(words: Sequence[str], options: dict[str, Any]) -> str:
    line = ["rpd-dask", *words]
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            line += [flag] if value else [_SWITCHED_OFF[name]] if name in _SWITCHED_OFF else []
        elif value is not None:
            for each in value if isinstance(value, list | tuple) else [value]:
                line += [flag, str(each)]
    return shlex.join(line)
