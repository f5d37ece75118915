"""The public interface as data. Run this file to add a release's interface to ``released/``."""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
from samples import walks

import rpd_dask as rpd
import rpd_dask.xarray
from rpd_dask._cli.commands import main

FOLDER = Path(__file__).parent / "released"
DEPTHS = (
    "ProjectionDepth",
    "IntegratedDepth",
    "InfimalDepth",
    "ModifiedBandDepth",
    "RegularizedHalfspaceDepth",
)
DETECTORS = ("OutlierDetector", "FunctionalBoxplot", "Outliergram", "MagnitudeShape")


def public_objects():
    yield "xarray.Accessor", rpd_dask.xarray.Accessor
    for prefix, module in (("", rpd), ("plot.", rpd.plot), ("datasets.", rpd.datasets)):
        for name in module.__all__:
            if not inspect.ismodule(found := getattr(module, name)):
                yield prefix + name, found


def own_members(kind):
    """Methods and properties that are ours, and not those that scikit-learn hands down."""
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = getattr(kind, name)
        if name[0] != "_" and owner.__module__.startswith("rpd_dask"):
            if not name.endswith("_request") and (callable(member) or isinstance(member, property)):
                yield name, member


def arguments(function):
    """Each as ``name=default``; a star marks those that go by keyword alone."""
    return [
        "*" * (each.kind == each.KEYWORD_ONLY)
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
        if each.kind != each.VAR_KEYWORD
    ]


def names():
    found = {}
    for name, value in public_objects():
        is_error = isinstance(value, type) and issubclass(value, Exception)
        found[name] = [base.__name__ for base in value.__bases__] if is_error else arguments(value)
        for key, member in own_members(value) if isinstance(value, type) else ():
            found[f"{name}.{key}"] = [] if isinstance(member, property) else arguments(member)
    return found


def flags():
    return {
        f"{name} {flag}": [
            "switch" if getattr(each, "is_flag", False) else each.type.name,
            *(["repeatable"] if each.multiple else []),
            *getattr(each.type, "choices", ()),
        ]
        for name, command in main.commands.items()
        for each in command.params
        for flag in (*each.opts, *each.secondary_opts)
    }


def values():
    """What the defaults give on one sample, with each fit's attributes."""
    curves = walks(40)
    curves[7] += 6 * (-1) ** np.arange(12)
    found = {}
    for name in (*DEPTHS, *DETECTORS):
        model = getattr(rpd, name)().fit(curves)
        method = model.decision_function if name in DETECTORS else model.score_samples
        fitted = [key for key in vars(model) if key[0] != "_" and key[-1] == "_"]
        found[name] = {"values": method(curves).round(7).tolist(), "attributes": sorted(fitted)}
    return found


if __name__ == "__main__":
    file = FOLDER / f"{rpd.__version__}.json"
    if file.exists():
        sys.exit("This release has its file already.")
    parts = {"names": names(), "flags": flags(), "values": values()}
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in parts.items()
    )
    file.write_text("{" + ",\n".join(blocks) + "}\n")
