"""The commands."""

from typing import Any

import click

from .. import __version__
from . import display
from . import options as shared
from .harness import Result, harnessed


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def main() -> None:
    """Find the odd, the typical and the different in archives of curves.

    Start with: rpd-dask demo
    """


def _placed(result: Result, output: str) -> Result:
    from .._io.location import Location

    return result | {"output": str(Location.of(output))}


@main.command()
@click.option("-o", "--output", metavar="DIR", default="rpd-demo", show_default=True)
@click.option("--stations", type=click.IntRange(1), default=40, show_default=True)
@click.option("--days", type=click.IntRange(28), default=730, show_default=True)
@shared.common_options
@harnessed(display.ranked)
def demo(output: str, stations: int, days: int) -> Result:
    """Run on a simulated bike network with planted faults."""
    from .. import OutlierDetector, datasets, run

    detector = OutlierDetector(by="weekday")
    return _placed(run(datasets.bike_network(stations, days), output, detector), output)


@main.command("run")
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder for the results.")
@shared.table_options
@shared.detector_options
@shared.common_options
@harnessed(display.ranked)
def run_command(inputs: tuple[str, ...], output: str, **options: Any) -> Result:
    """Read, fit, score, flag and report. Repeat it to resume."""
    from .. import run

    detector = shared.take_detector(options)
    return _placed(run(inputs, output, detector, **options), output)


@main.command("ingest")
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as curves.zarr.")
@click.option("--append", is_flag=True, help="Add to the store, with the options it was made with.")
@shared.table_options
@shared.overlap_option
@shared.common_options
@harnessed(display.ingested)
def ingest_command(inputs: tuple[str, ...], output: str, append: bool, **options: Any) -> Result:
    """Turn tables into a store of curves."""
    from .._io.ingest import ingest_quietly

    curves = ingest_quietly(inputs, output, append, options)
    found = {"n_curves": len(curves), **curves.attrs, "warnings": curves.attrs["input"]["warnings"]}
    return _placed(found, output)


@main.command("update")
@click.argument("folder", metavar="DIR")
@click.argument("inputs", nargs=-1)
@click.option("--refit", is_flag=True, help="Renew the model, and score every curve again.")
@click.option("--window", metavar="DURATION", help="Refit on only the latest curves, such as 90d.")
@shared.table_options
@shared.overlap_option
@shared.common_options
@harnessed(display.ranked)
def update_command(folder: str, inputs: tuple[str, ...], **options: Any) -> Result:
    """Add new data to a run, and score only what is new."""
    from .. import update

    return _placed(update(folder, inputs, **options), folder)


@main.command()
@click.argument("curves")
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as model.zarr.")
@shared.curves_options
@shared.detector_options
@shared.common_options
@harnessed(display.fitted)
def fit(curves: str, output: str, **options: Any) -> Result:
    """Fit a model and its threshold to reference curves."""
    from .._pipeline import steps

    return steps.fit(curves, output, shared.take_detector(options), options)


@main.command()
@click.argument("curves")
@click.option("--model", metavar="STORE", required=True, help="From fit or run.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .csv or .parquet")
@shared.curves_options
@shared.common_options
@harnessed(display.ranked)
def score(curves: str, model: str, output: str, **options: Any) -> Result:
    """Score and flag curves against a saved model."""
    from .._pipeline import steps

    return _placed(steps.score(curves, model, output, options), output)


@main.command()
@click.argument("curves")
@click.option("--by", metavar="COORD", required=True, help="The coordinate that names the groups.")
@click.option("--permutations", type=click.IntRange(0), default=0, help="Also shuffle this often.")
@shared.choose("--pairwise", "holm", "bonferroni", help="Also test each pair, adjusted so.")
@shared.curves_options
@shared.depth_options
@shared.common_options
@harnessed(display.compared)
def compare(
    curves: str, by: str, permutations: int, pairwise: str | None, **options: Any
) -> Result:
    """Test whether groups of curves differ."""
    from .._pipeline import steps

    test = {
        "n_permutations": permutations,
        "pairwise": pairwise,
        "random_state": options["seed"] or 0,
    }
    return steps.compare(curves, by, shared.take_depth(options), options, **test)


@main.command()
@click.argument("train")
@click.option("--by", metavar="COORD", required=True, help="The coordinate that names the classes.")
@click.option("--apply", metavar="CURVES", required=True, help="The curves to classify.")
@click.option("-o", "--output", metavar="FILE", required=True, help=".zarr, .csv or .parquet")
@shared.choose("--classifier", "dd", "max", help="Best line, or greatest depth. [default: dd]")
@shared.curves_options
@shared.depth_options
@shared.common_options
@harnessed(display.classified)
def classify(
    train: str, by: str, apply: str, output: str, classifier: str | None, **options: Any
) -> Result:
    """Learn classes from labelled curves, and assign others."""
    from .. import DDClassifier, MaxDepthClassifier
    from .._pipeline import steps

    kind = MaxDepthClassifier if classifier == "max" else DDClassifier
    return steps.classify(train, by, apply, output, kind(shared.take_depth(options)), options)


@main.command()
@click.argument("folder", metavar="DIR")
@shared.common_options
@harnessed(lambda result: f"The report is in {result['output']}")
def report(folder: str) -> Result:
    """Write a run's report.html again."""
    from .._io.location import Location
    from .._pipeline.folder import report

    return {"output": str(report(Location.of(folder)))}


@main.command("info")
@click.argument("path")
@click.option("--verify/--no-verify", default=True, help="Check every chunk. [default: verify]")
@shared.array_options
@shared.output_options
@harnessed(display.described)
def info_command(path: str, verify: bool, **options: Any) -> Result:
    """Describe a run, a store or a file of curves."""
    from .._pipeline.info import info

    return info(path, options, check=verify)
