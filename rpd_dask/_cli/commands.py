"""The commands. Each imports what it needs only when it runs, so that help is instant."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

import click

from .._errors import AlertsError, DeliveryError
from .._options import definitions
from .._options.option import select_options
from .._version import VERSION
from . import display
from .flags import OrderedGroup, examples, flags
from .runner import Result, as_command

_COLUMNS = "--time time --id meter --value kwh"
_COMMON_READING = "--time --value --id --step --tz --cumulative"
_COMMON_METHOD = "--depth --refine --directions --seed --missing --json --config"
_tables = flags("Reading", definitions.ReadingOptions)
_curves = flags("Reading", definitions.CurvesOptions)
_ids = partial(
    click.option, "--id", "ids", metavar="ID", multiple=True, help="Repeat it for several."
)
_match = click.option(
    "--match", metavar="PATTERN", multiple=True, help="Or all ids that match, as in 'gas-*'."
)
_detector = flags("Method", definitions.DetectorOptions)
_waiting = flags("Running", definitions.LockOptions)
_running = flags("Running", definitions.ClusterOptions, definitions.OutputOptions)


@click.group(
    cls=OrderedGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "demo", "run curves.zarr -o results", f"monitor fleet 'exports/*.csv' {_COLUMNS}"
    ),
)
@click.version_option(VERSION)
def main() -> None:
    """Find odd curves and faulty meters. Start with one of two commands:

    \b
    run      for one collection of curves, such as spectra: ranks them from
             typical to odd by projection depth, and flags the outliers.
    monitor  for meters or sensors over time: finds leaks, dead meters and
             other faults, and tells you of each once.
    """


def _placed(result: Result, output: str) -> Result:
    from .._io.location import Location

    return result | {"output": str(Location.parse(output))}


def _published(work: Callable[[], Result], output: str) -> Result:
    try:
        return _placed(work(), output)
    except (AlertsError, DeliveryError) as error:
        error.summary = _placed(error.summary, output)
        raise


@main.command(
    "monitor",
    common=f"{_COMMON_READING} --holidays --refit --notify --fail-on-alerts --quiet --config",
    epilog=examples(
        f"monitor fleet 'exports/*.csv' {_COLUMNS}",
        "monitor fleet 'exports/*.csv' --notify jsons://example.com/hook",
    ),
)
@click.argument("folder", metavar="DIR")
@click.argument("inputs", nargs=-1)
@_tables
@flags(
    "Method", definitions.MonitorMethodOptions, definitions.ClosureOptions, definitions.RefitOptions
)
@flags("Running", definitions.NotifyOptions, definitions.NewsOptions, definitions.NightlyOptions)
@_running
@as_command(display.format_monitor)
def monitor_command(
    folder: str, inputs: tuple[str, ...], **options: Unpack[definitions.MonitorOptions]
) -> Result:
    """Watch meters or sensors, and tell of each fault once.

    The first call learns from the history in INPUTS, and later calls add the files that are new.
    Writes report.html and incidents.csv to the folder DIR.
    """
    from .._pipeline.commands.monitor import monitor

    return _published(lambda: monitor(folder, inputs, **options), folder)


@main.command(
    "run",
    common="--time --value --id --label --along --missing --refine --detector --by --contamination "
    "--workers --scheduler --json --config",
    epilog=examples(
        "run spectra.csv -o results",
        "run readings.csv --time time --value load --by daytype -o results",
        "run curves.zarr -o results --workers 4",
    ),
)
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder for the results.")
@_tables
@_detector
@flags("Running", definitions.AlertOptions, definitions.LockOptions)
@_running
@as_command(display.format_scores)
def run_command(
    inputs: tuple[str, ...], output: str, **options: Unpack[definitions.RunOptions]
) -> Result:
    """Find the outliers in one collection of curves.

    Writes report.html and outliers.csv. If it is interrupted, repeat it to resume.
    For meters or sensors over time, use monitor.
    """
    from .._pipeline.commands.run import run

    return _published(lambda: run(inputs, output, **options), output)


@main.command(epilog=examples("demo", "demo --stations 400 --workers 2"))
@click.option("-o", "--output", metavar="DIR", default="rpd-demo", show_default=True)
@click.option("--stations", type=click.IntRange(1), default=40, show_default=True)
@click.option("--days", type=click.IntRange(28), default=730, show_default=True)
@_running
@as_command(display.format_demo)
def demo(output: str, stations: int, days: int) -> Result:
    """Find the outliers in a simulated archive and bike network."""
    from .._pipeline.commands.demo import demo

    return _placed(demo(output, stations, days), output)


@main.command("mute", epilog=examples("mute fleet --id M017 --until 2024-03-31"))
@click.argument("folder", metavar="DIR")
@_ids()
@_match
@click.option("--until", metavar="DATE", help="The last day of the data to mute; or for good.")
@click.option("--off", is_flag=True, help="End the muting.")
@_waiting
@_running
@as_command(display.format_decision)
def mute_command(
    folder: str,
    ids: tuple[str, ...],
    match: tuple[str, ...],
    until: str | None,
    off: bool,
    wait: str | None,
) -> Result:
    """Keep an id's incidents out of messages and exit codes."""
    from .._pipeline.commands.decisions import mute

    return _placed(mute(folder, ids, until, match=match, off=off, wait=wait), folder)


@main.command("accept", epilog=examples("accept fleet --id M017"))
@click.argument("folder", metavar="DIR")
@_ids()
@_match
@_waiting
@_running
@as_command(display.format_accept)
def accept_command(
    folder: str, ids: tuple[str, ...], match: tuple[str, ...], wait: str | None
) -> Result:
    """Close an id's incidents: its present state is normal."""
    from .._pipeline.commands.decisions import accept

    return _placed(accept(folder, ids, match=match, wait=wait), folder)


@main.command(
    "update",
    common="--refit --window --threshold --fail-on-alerts --allow-empty --json --quiet --config",
    epilog=examples("update results 'incoming/*.csv'", "update results --refit --window 90d"),
)
@click.argument("folder", metavar="DIR")
@click.argument("inputs", nargs=-1)
@_tables
@flags("Method", definitions.RefitOptions, definitions.ThresholdOptions)
@flags("Running", definitions.NightlyOptions)
@_running
@as_command(display.format_update)
def update_command(
    folder: str, inputs: tuple[str, ...], **options: Unpack[definitions.UpdateOptions]
) -> Result:
    """Add new data to a run, and score only what is new."""
    from .._pipeline.commands.update import update

    return _published(lambda: update(folder, inputs, **options), folder)


@main.command(
    "forget", epilog=examples("forget results --id M017", "forget results --id 7 --refit")
)
@click.argument("folder", metavar="DIR")
@_ids(required=True)
@flags("Method", definitions.RefitOptions)
@_waiting
@_running
@as_command(display.format_forget)
def forget_command(
    folder: str, ids: tuple[str, ...], **options: Unpack[definitions.ForgetOptions]
) -> Result:
    """Remove an id, such as a meter, from every file of a run."""
    from .._pipeline.commands.forget import forget

    return _placed(forget(folder, ids, **options), folder)


@main.command(
    "ingest",
    common=f"{_COMMON_READING} --period --agg --label --missing --json --config",
    epilog=examples(
        f"ingest readings.csv {_COLUMNS} -o curves.zarr", "ingest later.csv -o curves.zarr --append"
    ),
)
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as curves.zarr.")
@click.option("--append", is_flag=True, help="Add to the store, with the options it was made with.")
@_tables
@flags("Running", definitions.AppendOptions, definitions.LockOptions)
@_running
@as_command(display.format_ingest, only_tables=True)
def ingest_command(
    inputs: tuple[str, ...],
    output: str,
    append: bool,
    **options: Unpack[definitions.IngestOptions],
) -> Result:
    """Turn tables into a store of curves."""
    from .._io.ingest import ingest_quietly

    curves = ingest_quietly(inputs, output, append, options)
    found = {"n_curves": len(curves), **curves.attrs, "warnings": curves.attrs["input"]["warnings"]}
    return _placed(found, output)


@main.command(
    common=f"--detector --by --contamination {_COMMON_METHOD}",
    epilog=examples("fit curves.zarr -o model.zarr --by id"),
)
@click.argument("curves")
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as model.zarr.")
@_curves
@_detector
@_running
@as_command(display.format_fit)
def fit(curves: str, output: str, **options: object) -> Result:
    """Fit a model and its threshold to reference curves."""
    from .._pipeline import estimators
    from .._pipeline.commands import other_commands

    reading = select_options(definitions.ReadingOptions, options)
    return other_commands.fit(curves, output, estimators.detector_from(options), reading)


@main.command(epilog=examples("score new.zarr --model model.zarr -o scores.parquet"))
@click.argument("curves")
@click.option("--model", metavar="STORE", required=True, help="From fit or run.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .nc, .csv or .parquet")
@_curves
@_running
@as_command(display.format_scores)
def score(curves: str, model: str, output: str, **options: object) -> Result:
    """Score and flag curves against a saved model."""
    from .._pipeline.commands import other_commands

    reading = select_options(definitions.ReadingOptions, options)
    return _placed(other_commands.score(curves, model, output, reading), output)


@main.command(
    common=f"--pairwise --permutations {_COMMON_METHOD}",
    epilog=examples("compare curves.zarr --by weekday --pairwise holm"),
)
@click.argument("curves")
@click.option(
    "--by", metavar="KEY", multiple=True, required=True, help="Names the groups; repeatable."
)
@_curves
@flags("Method", definitions.ComparisonOptions, definitions.DepthOptions)
@_running
@as_command(display.format_comparison)
def compare(curves: str, by: tuple[str, ...], **options: object) -> Result:
    """Test whether groups of curves differ."""
    from .._pipeline.commands import other_commands

    return other_commands.compare(curves, by, options)


@main.command(
    common=f"--classifier {_COMMON_METHOD}",
    epilog=examples("classify known.csv --by species --apply new.csv -o classes.csv"),
)
@click.argument("train")
@click.option(
    "--by", metavar="KEY", multiple=True, required=True, help="Names the classes; repeatable."
)
@click.option("--apply", metavar="CURVES", required=True, help="The curves to classify.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .nc, .csv or .parquet")
@_curves
@flags("Method", definitions.ClassifierOptions, definitions.DepthOptions)
@_running
@as_command(display.format_classes)
def classify(train: str, by: tuple[str, ...], apply: str, output: str, **options: object) -> Result:
    """Learn classes from labelled curves, and assign others."""
    from .._pipeline.commands import other_commands

    return other_commands.classify(train, by, apply, output, options)


@main.command(epilog=examples("report results"))
@click.argument("folder", metavar="DIR")
@_running
@as_command(lambda result: f"The report is in {result['output']}")
def report(folder: str) -> Result:
    """Write a run's report.html again."""
    from .._io.location import Location
    from .._pipeline.commands.other_commands import rewrite_report

    return {"output": str(rewrite_report(Location.parse(folder)))}


@main.command("info", epilog=examples("info results", "info curves.zarr --no-verify --json"))
@click.argument("path")
@click.option("--verify/--no-verify", default=True, help="Check every chunk. [default: verify]")
@flags("Reading", definitions.ArrayOptions)
@flags("Running", definitions.OutputOptions)
@as_command(display.format_info)
def info_command(path: str, verify: bool, **options: Unpack[definitions.ArrayOptions]) -> Result:
    """Describe a run, a store or a file of curves."""
    from .._pipeline.commands.other_commands import info

    return info(path, options, check=verify)
