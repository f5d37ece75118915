"""The table of options as Click's flags, with their help in sections."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import click

from .._errors import InputError
from .._options.config_file import CONFIG, read_config
from .._options.option import Option, option_fields
from .._text import printable, redact

Function = TypeVar("Function", bound=Callable[..., object])

_WARNINGS, _SHOWS_ALL = "rpd_dask.warnings", "rpd_dask.shows_all"


class _SectionedOption(click.Option):
    def __init__(self, *args: Any, section: str, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


def _configure(ctx: click.Context, parameter: click.Parameter, path: str | None) -> None:
    if path is not None:
        try:
            ctx.default_map = read_config(path, str(ctx.command.name))
        except InputError as error:
            raise click.UsageError(printable(str(error))) from None


def _help_all(ctx: click.Context, parameter: click.Parameter, is_given: bool) -> None:
    if is_given and not ctx.resilient_parsing:
        ctx.meta[_SHOWS_ALL] = True
        click.echo(ctx.get_help(), color=ctx.color)
        ctx.exit()


def command_line_warnings(ctx: click.Context) -> list[str]:
    """Return the warnings about the command line."""
    return list(ctx.meta.get(_WARNINGS, ()))


class SectionedCommand(click.Command):
    """Takes ``--config``, notices an option that is given twice, and has its help in sections.

    Given the ``common`` flags, ``--help`` shows only those and the command's own.
    """

    def __init__(self, *args: Any, common: str = "", **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.common = common.split()
        shown = {"help": CONFIG.help, "metavar": CONFIG.metavar}
        early: dict[str, Any] = {"is_eager": True, "expose_value": False}
        self.params += [
            _SectionedOption(
                [CONFIG.flag], section="Running", callback=_configure, **shown, **early
            ),
            _SectionedOption(
                ["--help-all"],
                section="Options",
                help="Show every option and exit.",
                is_flag=True,
                hidden=not common,
                callback=_help_all,
                **early,
            ),
        ]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words, rest = list(args), super().parse_args(ctx, args)
        ctx.meta[_WARNINGS] = list(self._repeats(ctx, words))
        return rest

    def _repeats(self, ctx: click.Context, words: list[str]) -> Iterator[str]:
        """Yield a warning for each option that takes one value, but is given different ones.

        Click keeps only the last value, so parse again with options that keep all.
        """
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        twins = [copy.copy(option) for option in options]
        for twin in twins:
            twin.multiple = True
        twin_command = click.Command(None, params=[*twins], add_help_option=False)
        found = twin_command.make_parser(ctx).parse_args(words)[0]
        for option in options:
            values = found.get(str(option.name), ())
            if not option.multiple and len(set(values)) > 1:
                names = " or ".join([option.opts[-1], *option.secondary_opts])
                last = "" if option.is_flag else f", {redact(values[-1])!r},"
                yield f"{names} is given with different values. The last{last} counts."

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        shows_all = not self.common or ctx.meta.get(_SHOWS_ALL)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = parameter.section if isinstance(parameter, _SectionedOption) else "Options"
                if shows_all or title == "Options" or parameter.opts[-1] in self.common:
                    sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=20)


class OrderedGroup(click.Group):
    """Lists the commands as they are defined, so that the common ones come first."""

    command_class = SectionedCommand

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def examples(*lines: str) -> str:
    """Return the examples that end a command's help.

    The mark before them keeps Click from joining the lines.
    """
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
        for keyword, option in reversed(
            [row for table in tables for row in option_fields(table).items()]
        ):
            names = [f"{option.flag}/{option.off}" if option.off else option.flag, keyword]
            default = f" [default: {option.shown_default}]" if option.shown_default else ""
            function = click.option(
                *([option.short] if option.short else []),
                *names,
                cls=_SectionedOption,
                section=section,
                help=option.help + default,
                **_settings(option),
            )(function)
        return function

    return decorate
