"""Options that several commands share, and the estimators that they describe."""

from collections.abc import Callable
from typing import Any

import click

from .._errors import InputError
from .._pipeline.flags import DEPTHS, DETECTORS, PARAMETERS

Decorator = Callable[[Any], Any]


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def choose(name: str, *choices: str, help: str, **settings: Any) -> Decorator:
    return click.option(
        name, type=click.Choice(choices, case_sensitive=False), help=help, **settings
    )


array_options = _all(
    click.option("--variable", metavar="NAME", help="The variable that holds the curves."),
    click.option("--along", metavar="DIM", help="The dimension that each curve runs along."),
)
missing_option = choose(
    "--missing",
    *("interpolate", "zero", "drop", "error"),
    help="What to do about gaps. [default: interpolate; zero for counts; error for arrays]",
)
curves_options = _all(array_options, missing_option)
table_options = _all(
    click.option(
        "--time", metavar="COL", help="Timestamps or dates. Without it, a row is a curve."
    ),
    click.option("--hour", metavar="COL", help="The hour or clock time, if --time has only dates."),
    click.option(
        "--value", metavar="COL", multiple=True, help="The readings. Repeat for channels."
    ),
    click.option("--id", metavar="COL", help="What each reading belongs to, such as a station."),
    choose("--period", "day", "week", help="The span of one curve. [default: day]"),
    click.option("--step", metavar="DURATION", help="The spacing of its points. [default: 1h]"),
    click.option("--tz", metavar="ZONE", help="Convert UTC and offset times to this zone."),
    choose(
        "--agg", "mean", "sum", "count", help="Combines the readings in a step. [default: mean]"
    ),
    curves_options,
    choose("--date-order", "dmy", "mdy", "ymd", help="Settles dates like 01/02/11."),
    click.option(
        "--hour-ending/--hour-starting", default=None, help="Which end of its step a time marks."
    ),
    choose("--decimal", ".", ",", help="Settles numbers like 1,234."),
    click.option("--encoding", metavar="NAME", help="Such as cp1250, if not Unicode."),
    click.option("--separator", metavar="CHAR", help="The CSV separator, or 'tab'."),
    click.option("--header/--no-header", default=None, help="Whether a wide table has a header."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
)
overlap_option = choose(
    "--overlap",
    "auto",
    "add",
    "replace",
    help="For a step that has readings already. [default: auto]",
)
depth_options = _all(
    choose(
        "--depth",
        *DEPTHS,
        help="Projection, integrated, infimal, band or halfspace. [default: rpd]",
    ),
    click.option("--u", type=float, help="Regularization, as a quantile. [default: 0.001]"),
    click.option("--beta", type=float, help="Regularization, as the least MAD."),
    click.option("--directions", type=int, help="How many. [default: 10000]"),
    click.option("--seed", type=int, help="Seeds the directions. [default: 0]"),
    choose("--precision", "float32", "float64", help="Of the projections. [default: float32]"),
    click.option("--sample-size", type=int, help="Fit on a random subset of this many curves."),
    click.option("--channel", metavar="DIM", help="The dimension that lists a curve's channels."),
)
detector_options = _all(
    depth_options,
    click.option("--by", metavar="COORD", help="Make each group its own reference."),
    choose("--rule", "auto", "mixture", "fence", help="Chooses the threshold. [default: auto]"),
    choose(
        "--detector",
        "depth",
        *DETECTORS,
        help="Flag by low depth, or classically. [default: depth]",
    ),
)
output_options = _all(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
common_options = _all(
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
    click.option("--workers", type=click.IntRange(1), help="Start this many workers, on loopback."),
    click.option("--threads", type=click.IntRange(1), help="For each of those. [default: 1]"),
    click.option("--memory-limit", metavar="SIZE", help="For each of those, such as 2GB."),
    output_options,
)


def _build(class_name: str, options: dict[str, Any], chosen_by: str) -> Any:
    """Take the estimator's parameters out of the options; refuse those that it has no use for."""
    import rpd_dask

    estimator = getattr(rpd_dask, class_name)()
    for option, parameter in PARAMETERS.items():
        if (value := options.pop(option)) is None:
            continue
        if parameter in estimator.get_params():
            estimator.set_params(**{parameter: value})
        elif option != "seed":  # A method that draws nothing is the same under any seed.
            raise InputError(f"--{option.replace('_', '-')} does not apply to {chosen_by}.")
    return estimator


def take_depth(options: dict[str, Any]) -> Any:
    name = options.pop("depth") or "rpd"
    return _build(DEPTHS[name], options, f"--depth {name}")


def take_detector(options: dict[str, Any]) -> Any:
    from .. import OutlierDetector

    name = options.pop("detector")
    if name not in DETECTORS:
        return OutlierDetector(
            take_depth(options), options.pop("rule") or "auto", by=options.pop("by")
        )
    for option in ("depth", "rule", "by"):
        if options.pop(option) is not None:
            raise InputError(f"--{option} does not apply to --detector {name}.")
    return _build(DETECTORS[name], options, f"--detector {name}")
