"""What surrounds every command: the cluster, progress, the result and the exit code."""

import functools
import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from .._errors import ClusterError, InputError, LockedError, StoreError
from .._options.option import given, rows
from .._options.table import ClusterOptions
from .._redaction import redact
from .._text import printable

Result = dict[str, Any]

# The first match counts. Click itself exits with 2 on a bad command line.
_EXIT_CODES: tuple[tuple[type[BaseException], int], ...] = (
    (InputError, 3),
    (FileNotFoundError, 3),
    (LockedError, 5),
    (StoreError, 4),
    (ClusterError, 6),
    (OSError, 7),
    (KeyboardInterrupt, 130),
)
_LOG_INTERVAL = 10.0  # Seconds between the plain log lines of one stage.


def harnessed(
    show: Callable[[Result], str],
) -> Callable[[Callable[..., Result]], Callable[..., None]]:
    """Make a command of a function that returns its result; ``show`` words that for people."""

    def decorate(function: Callable[..., Result]) -> Callable[..., None]:
        @functools.wraps(function)
        def command(**options: object) -> None:
            as_json, quiet = bool(options.pop("json")), bool(options.pop("quiet"))
            cluster = given(ClusterOptions, options)
            own = {key: value for key, value in options.items() if key not in rows(ClusterOptions)}
            try:
                from .._pipeline.cluster import connected

                with connected(**cluster), _progress(quiet):
                    result = function(**own)
            except click.ClickException:
                raise
            except (Exception, KeyboardInterrupt) as error:
                _fail(error, as_json)
            for warning in result.get("warnings", ()):
                click.echo(f"Warning: {printable(warning)}", err=True)
            click.echo(json.dumps(result, indent=2) if as_json else printable(show(result)))

        return command

    return decorate


def _killed_workers(error: BaseException) -> bool:
    distributed = sys.modules.get("distributed")  # If it is not loaded, it raised nothing.
    return distributed is not None and isinstance(error, distributed.KilledWorker)


def _fail(error: BaseException, as_json: bool) -> NoReturn:
    code = next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), 1)
    message = "Interrupted." if code == 130 else str(error)
    if _killed_workers(error):
        code, message = 6, "Workers keep dying, most likely from lack of memory. Give them more."
    elif code == 1:
        message = f"Unexpected {type(error).__name__}: {error}. RPD_DASK_DEBUG=1 shows where."
    if os.environ.get("RPD_DASK_DEBUG") == "1":
        click.echo(redact("".join(traceback.format_exception(error))), err=True)
    click.echo(f"Error: {printable(redact(message))}", err=True)
    if as_json:
        click.echo(json.dumps({"error": redact(message), "exit_code": code}))
    sys.exit(code)


@contextmanager
def _progress(quiet: bool) -> Iterator[None]:
    """Bars on a terminal, and plain lines in a log."""
    from .._chunked.execute import listening

    if quiet:
        yield
    elif not sys.stderr.isatty():
        with listening(_log_lines()):
            yield
    else:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description:<28}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
        )
        bars: dict[str, progress.TaskID] = {}
        with progress.Progress(*columns, console=Console(stderr=True)) as display:

            def draw(stage: str, done: int, total: int) -> None:
                if stage not in bars:
                    bars[stage] = display.add_task(stage)
                display.update(bars[stage], completed=done, total=total)

            with listening(draw):
                yield


def _log_lines() -> Callable[[str, int, int], None]:
    logged: dict[str, float] = {}

    def log(stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if stage not in logged or now - logged[stage] > _LOG_INTERVAL:
            share = f" {done / max(total, 1):.0%}" if stage in logged else ""
            click.echo(f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} {stage}{share}", err=True)
            logged[stage] = now

    return log
