"""The table of options as Click's flags, with their help in sections."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from .._options.option import Option, rows

Function = TypeVar("Function", bound=Callable[..., object])


class _Flag(click.Option):
    def __init__(self, *args: Any, section: str, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = parameter.section if isinstance(parameter, _Flag) else "Options"
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def examples(*lines: str) -> str:
    """The end of a command's help. The mark keeps Click from joining the lines."""
    return "\n".join(["\b", "Examples:", *(f"  rpd-dask {line}" for line in lines)])


def _settings(option: Option) -> dict[str, Any]:
    if option.parse is bool:
        return {"is_flag": True, "default": None}
    kind: object = option.parse
    if option.choices:
        kind = click.Choice(option.choices, case_sensitive=False)
    elif option.least is not None:
        kind = click.IntRange(option.least)
    return {"type": kind, "metavar": option.metavar, "multiple": option.repeatable}


def flags(section: str, *tables: type) -> Callable[[Function], Function]:
    """Add a flag for each row. One that is not given arrives as None, or empty if repeatable."""

    def decorate(function: Function) -> Function:
        for keyword, option in reversed([row for table in tables for row in rows(table).items()]):
            names = [f"{option.flag}/{option.off}" if option.off else option.flag, keyword]
            default = f" [default: {option.shown_default}]" if option.shown_default else ""
            function = click.option(
                *([option.short] if option.short else []),
                *names,
                cls=_Flag,
                section=section,
                help=option.help + default,
                **_settings(option),
            )(function)
        return function

    return decorate
