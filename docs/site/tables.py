"""Fill the reference tables in docs/ from the code. Run: python docs/site/tables.py

A table stands between a comment such as <!-- generated: names depth median --> and <!-- end -->.
"""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path

import click

import rpd_dask as rpd
import rpd_dask.xarray
from rpd_dask._cli.commands import main
from rpd_dask._options import definitions
from rpd_dask._options.option import option_fields

_PLACE = re.compile(r"^(<!-- generated: (\w+)([^\n]*) -->\n).*?^(<!-- end -->)", re.M | re.S)


def _markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    cells = [header, *([cell.replace("|", r"\|") for cell in line] for line in lines)]
    first, *rest = ("| " + " | ".join(line) + " |\n" for line in cells)
    return "".join(["\n", first, "|---" * len(header) + "|\n", *rest, "\n"])


def _names(names: Sequence[str], linked: bool) -> Iterator[list[str]]:
    """A module stands for all of its names."""
    for name in names:
        if inspect.ismodule(found := attrgetter(name)(rpd)):
            yield from _names([f"{name}.{each}" for each in found.__all__], linked)
            continue
        summary = " ".join(inspect.getdoc(found).partition("\n\n")[0].split())
        summary = re.sub(r":\w+:`(?:~[\w.]*\.)?(\w+)`", r"`\1`", summary).replace("``", "`")
        yield [f"[`{name}`](../reference/{name}.rst)" if linked else f"`{name}`", summary]


def _options(tables: Sequence[str]) -> Iterator[list[str]]:
    for name in tables:
        for keyword, option in option_fields(getattr(definitions, name)).items():
            value = "|".join(option.choices) or option.metavar or ""
            spellings = [f"{option.flag} {value}".strip(), *filter(None, [option.off])]
            flags = ", ".join(f"`{each}`" for each in spellings)
            flags += "" if option.flag[2:].replace("-", "_") == keyword else f" (`{keyword}`)"
            meaning = re.sub(r"--[a-z-]+", r"`\g<0>`", option.help)
            yield [flags, option.shown_default or "", meaning + " Repeatable." * option.repeatable]


def _usage(parameter: click.Parameter) -> str:
    if isinstance(parameter, click.Argument):
        words = (parameter.metavar or parameter.name.upper()) + "..." * (parameter.nargs < 0)
    else:
        value = "" if parameter.is_flag else f" {parameter.metavar or 'N'}"
        words = " / ".join([parameter.opts[-1], *parameter.secondary_opts]) + value
    return words if parameter.required else f"[{words}]"


def _commands() -> Iterator[list[str]]:
    for name, command in main.commands.items():
        own = [_usage(each) for each in command.params if not hasattr(each, "section")]
        yield [f"`{' '.join([name, *own])}`", command.help.partition("\n")[0]]


def filled(page: str, *, linked: bool = False) -> str:
    """``linked`` is for the site, on which each name has a page."""

    def fill(place: re.Match[str]) -> str:
        kind, arguments = place[2], place[3].split()
        if kind == "names":
            text = _markdown(["Name", "Summary"], _names(arguments, linked))
        elif kind == "options":
            text = _markdown(["Option", "Default", "Meaning"], _options(arguments))
        else:
            text = _markdown(["Command", "Does"], _commands())
        return place[1] + text + place[4]

    return _PLACE.sub(fill, page)


if __name__ == "__main__":
    for file in Path(__file__).parents[1].glob("*.md"):
        file.write_text(filled(file.read_text("utf-8")), "utf-8")
