"""The commands. Each imports what it needs only when it runs, so that help is instant."""

from collections.abc import Callable
from typing import Unpack

import click

from .._errors import AlertsError
from .._options import table
from .._options.option import given
from .._version import VERSION
from . import display
from .flags import SectionedCommand, examples, flags
from .harness import Result, harnessed

_TABLE = "readings.csv --time timestamp --id station --value load"
_tables = flags("Reading", table.ReadingOptions)
_curves = flags("Reading", table.CurvesOptions)
_detector = flags("Method", table.DetectorOptions)
_running = flags("Running", table.ClusterOptions, table.OutputOptions)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples("demo", f"run {_TABLE} -o results", "run --help"),
)
@click.version_option(VERSION)
def main() -> None:
    """Find the odd, the typical and the different in archives of curves."""


main.command_class = SectionedCommand


def _placed(result: Result, output: str) -> Result:
    from .._io.location import Location

    return result | {"output": str(Location.of(output))}


def _published(work: Callable[[], Result], output: str) -> Result:
    try:
        return _placed(work(), output)
    except AlertsError as alerts:
        raise AlertsError(_placed(alerts.summary, output)) from None


@main.command(epilog=examples("demo", "demo --stations 400 --workers 2"))
@click.option("-o", "--output", metavar="DIR", default="rpd-demo", show_default=True)
@click.option("--stations", type=click.IntRange(1), default=40, show_default=True)
@click.option("--days", type=click.IntRange(28), default=730, show_default=True)
@_running
@harnessed(display.ranked)
def demo(output: str, stations: int, days: int) -> Result:
    """Run on a simulated bike network with planted faults."""
    from .._pipeline.demo import demo

    return _placed(demo(output, stations, days), output)


@main.command(
    "run",
    epilog=examples(
        f"run {_TABLE} --detector multiview -o out",
        "run spectra.csv -o results --by batch",
        "run curves.zarr -o results --workers 4 --memory-limit 2GB",
    ),
)
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder for the results.")
@_tables
@_detector
@flags("Running", table.AlertOptions)
@_running
@harnessed(display.ranked)
def run_command(
    inputs: tuple[str, ...], output: str, **options: Unpack[table.RunOptions]
) -> Result:
    """Read, fit, score, flag and report. Repeat it to resume."""
    from .._pipeline.run import run

    return _published(lambda: run(inputs, output, **options), output)


@main.command(
    "ingest",
    epilog=examples(f"ingest {_TABLE} -o curves.zarr", "ingest later.csv -o curves.zarr --append"),
)
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as curves.zarr.")
@click.option("--append", is_flag=True, help="Add to the store, with the options it was made with.")
@_tables
@_running
@harnessed(display.ingested, only_tables=True)
def ingest_command(
    inputs: tuple[str, ...], output: str, append: bool, **options: Unpack[table.ReadingOptions]
) -> Result:
    """Turn tables into a store of curves."""
    from .._io.ingest import ingest_quietly

    curves = ingest_quietly(inputs, output, append, options)
    found = {"n_curves": len(curves), **curves.attrs, "warnings": curves.attrs["input"]["warnings"]}
    return _placed(found, output)


@main.command(
    "update",
    epilog=examples("update results 'incoming/*.csv'", "update results --refit --window 90d"),
)
@click.argument("folder", metavar="DIR")
@click.argument("inputs", nargs=-1)
@_tables
@flags("Method", table.RefitOptions)
@flags("Running", table.NightlyOptions)
@_running
@harnessed(display.updated)
def update_command(
    folder: str, inputs: tuple[str, ...], **options: Unpack[table.UpdateOptions]
) -> Result:
    """Add new data to a run, and score only what is new."""
    from .._pipeline.update import update

    return _published(lambda: update(folder, inputs, **options), folder)


@main.command(
    "forget", epilog=examples("forget results --id M017", "forget results --id 7 --refit")
)
@click.argument("folder", metavar="DIR")
@click.option(
    "--id", "ids", metavar="ID", multiple=True, required=True, help="Repeat it for several."
)
@flags("Method", table.RefitOptions)
@_running
@harnessed(display.forgotten)
def forget_command(
    folder: str, ids: tuple[str, ...], **options: Unpack[table.RefitOptions]
) -> Result:
    """Remove an id, such as a meter, from every file of a run."""
    from .._pipeline.forget import forget

    return _placed(forget(folder, ids, **options), folder)


@main.command(epilog=examples("fit curves.zarr -o model.zarr --by id"))
@click.argument("curves")
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as model.zarr.")
@_curves
@_detector
@_running
@harnessed(display.fitted)
def fit(curves: str, output: str, **options: object) -> Result:
    """Fit a model and its threshold to reference curves."""
    from .._pipeline import method, standalone

    reading = given(table.ReadingOptions, options)
    return standalone.fit(curves, output, method.detector_from(options), reading)


@main.command(epilog=examples("score new.zarr --model model.zarr -o scores.parquet"))
@click.argument("curves")
@click.option("--model", metavar="STORE", required=True, help="From fit or run.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .nc, .csv or .parquet")
@_curves
@_running
@harnessed(display.ranked)
def score(curves: str, model: str, output: str, **options: object) -> Result:
    """Score and flag curves against a saved model."""
    from .._pipeline import standalone

    reading = given(table.ReadingOptions, options)
    return _placed(standalone.score(curves, model, output, reading), output)


@main.command(epilog=examples("compare curves.zarr --by weekday --pairwise holm"))
@click.argument("curves")
@click.option(
    "--by", metavar="KEY", multiple=True, required=True, help="Names the groups; repeatable."
)
@_curves
@flags("Method", table.ComparisonOptions, table.DepthOptions)
@_running
@harnessed(display.compared)
def compare(curves: str, by: tuple[str, ...], **options: object) -> Result:
    """Test whether groups of curves differ."""
    from .._pipeline import standalone

    return standalone.compare(curves, by, options)


@main.command(epilog=examples("classify known.csv --by species --apply new.csv -o classes.csv"))
@click.argument("train")
@click.option(
    "--by", metavar="KEY", multiple=True, required=True, help="Names the classes; repeatable."
)
@click.option("--apply", metavar="CURVES", required=True, help="The curves to classify.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .nc, .csv or .parquet")
@_curves
@flags("Method", table.ClassifierOptions, table.DepthOptions)
@_running
@harnessed(display.classified)
def classify(train: str, by: tuple[str, ...], apply: str, output: str, **options: object) -> Result:
    """Learn classes from labelled curves, and assign others."""
    from .._pipeline import standalone

    return standalone.classify(train, by, apply, output, options)


@main.command(epilog=examples("report results"))
@click.argument("folder", metavar="DIR")
@_running
@harnessed(lambda result: f"The report is in {result['output']}")
def report(folder: str) -> Result:
    """Write a run's report.html again."""
    from .._io.location import Location
    from .._pipeline.folder import report

    return {"output": str(report(Location.of(folder)))}


@main.command("info", epilog=examples("info results", "info curves.zarr --no-verify --json"))
@click.argument("path")
@click.option("--verify/--no-verify", default=True, help="Check every chunk. [default: verify]")
@flags("Reading", table.ArrayOptions)
@flags("Running", table.OutputOptions)
@harnessed(display.described)
def info_command(path: str, verify: bool, **options: Unpack[table.ArrayOptions]) -> Result:
    """Describe a run, a store or a file of curves."""
    from .._pipeline.info import info

    return info(path, options, check=verify)
