"""The commands."""

from typing import Any

import click

from .. import __version__
from .session import Result, session


@click.group()
@click.version_option(__version__)
def main() -> None:
    """Rank curves by regularized projection depth."""


@main.command()
@click.argument("source")
@click.option("-o", "--output", required=True)
@click.option("--time")
@click.option("--hour")
@click.option("--value")
@click.option("--missing", default="error")
@click.option("--scheduler")
@click.option("--workers", type=int)
@click.option("--memory-limit")
@click.option("--json", "as_json", is_flag=True)
@session(lambda result: "\n".join(map(str, result["least_deep"])))
def run(source: str, output: str, **options: Any) -> Result:
    from .. import ProjectionDepth, open_curves
    from .._io.location import Location
    from .._io.long_csv import read_long_csv
    from .._pipeline import run

    curves = (
        read_long_csv(Location.of(source), **options) if options["time"] else open_curves(source)
    )
    return run.run(
        curves, Location.of(output), ProjectionDepth(), keep_curves=bool(options["time"])
    )
