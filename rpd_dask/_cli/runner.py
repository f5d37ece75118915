"""What surrounds every command: the cluster, progress, the result and the exit code."""

import functools
import json
import logging
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from .._errors import AlertsError, DeliveryError, InputWarning
from .._logging import logger
from .._options.definitions import ClusterOptions
from .._options.option import option_fields, select_options
from .._text import printable, redact
from .exit_codes import ALERTS, OUTAGE, exit_code_and_message
from .flags import command_line_warnings

Result = dict[str, Any]

_LOG_INTERVAL = 10.0  # Seconds between the plain log lines of one stage.


def as_command(
    show: Callable[[Result], str], *, only_tables: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., None]]:
    """Make a command of a function that returns its result; ``show`` words that for people."""

    def decorate(function: Callable[..., Result]) -> Callable[..., None]:
        @functools.wraps(function)
        def command(**options: object) -> None:
            as_json, quiet = bool(options.pop("json")), bool(options.pop("quiet"))
            cluster = select_options(ClusterOptions, options)
            own = {
                key: value
                for key, value in options.items()
                if key not in option_fields(ClusterOptions)
            }
            input_warnings = command_line_warnings(click.get_current_context())
            code = 0
            # At once, as it may be the cause of an error or of a long wait.
            for message in input_warnings:
                _warn(message)
            try:
                from .._pipeline.cluster.start import FOR_DEPTH, FOR_TABLES, open_cluster

                imports = FOR_TABLES if only_tables else FOR_DEPTH
                with (
                    open_cluster(**cluster, warn=_warn, imports=imports),
                    _progress(quiet),
                    _collecting_warnings(input_warnings),
                ):
                    result = function(**own)
            except AlertsError as alerts:
                result = alerts.summary
                code = ALERTS
            except DeliveryError as error:  # The news is printed all the same.
                result = error.summary | {"error": str(error), "exit_code": OUTAGE}
                code = OUTAGE
            except click.ClickException:
                raise
            except (Exception, KeyboardInterrupt) as error:
                _fail(error, as_json)
            for warning in result.get("warnings", ()):
                _warn(warning)
            if input_warnings:
                result = result | {"warnings": [*input_warnings, *result.get("warnings", ())]}
            click.echo(json.dumps(result, indent=2) if as_json else printable(show(result)))
            if code == OUTAGE:
                click.echo(f"Error: {printable(result['error'])}", err=True)
            if code:
                sys.exit(code)

        return command

    return decorate


def _warn(message: str) -> None:
    click.echo(f"Warning: {printable(message)}", err=True)


@contextmanager
def _collecting_warnings(input_warnings: list[str]) -> Iterator[None]:
    """Treat the library's warnings about the input as the command's own."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place)
        elif str(message) not in input_warnings:
            input_warnings.append(str(message))
            _warn(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _fail(error: BaseException, as_json: bool) -> NoReturn:
    code, message = exit_code_and_message(error)
    if os.environ.get("RPD_DASK_DEBUG") == "1":
        click.echo(redact("".join(traceback.format_exception(error))), err=True)
    click.echo(f"Error: {printable(redact(message))}", err=True)
    if as_json:
        click.echo(json.dumps({"error": redact(message), "exit_code": code}))
    sys.exit(code)


@contextmanager
def _progress(quiet: bool) -> Iterator[None]:
    """Show progress during a block: as bars on a terminal, and as plain lines in a log."""
    from .._dask.execution import progress_callback

    if quiet:
        yield
    elif not sys.stderr.isatty():
        with _logging_stages(), progress_callback(_log_lines()):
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

            with progress_callback(draw):
                yield


def _log_line(text: str) -> None:
    click.echo(f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} {printable(text)}", err=True)


class _StageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name == logger.name:  # The engine's own lines are too many.
            _log_line(record.getMessage())


@contextmanager
def _logging_stages() -> Iterator[None]:
    handler = _StageHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _log_lines() -> Callable[[str, int, int], None]:
    """Return a listener that logs a long step as it goes, and always says when it is done."""
    started: dict[str, float] = {}
    logged: dict[str, float] = {}

    def log(step: str, done: int, total: int) -> None:
        now = time.monotonic()
        start = started.setdefault(step, now)
        if done >= total:
            del started[step]
            if step not in logged or now - start > _LOG_INTERVAL:  # Some recur many times.
                _log_line(f"{step}: done")
                logged[step] = now
        elif now - max(start, logged.get(step, start)) > _LOG_INTERVAL:
            _log_line(f"{step}: {done / total:.0%} after {now - start:.0f} s")
            logged[step] = now

    return log
