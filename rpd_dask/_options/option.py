"""What an option is, and how a set of them becomes keywords or the words of a command."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from types import NoneType, UnionType
from typing import Literal, TypeGuard, TypeVar, Union, cast, get_args, get_origin

OptionSet = TypeVar("OptionSet", bound=Mapping[str, object])


@dataclass(frozen=True)
class Option:
    help: str
    metavar: str | None = None
    default: object = None
    default_text: str | None = None  # For help, where one value is not the whole story.
    flag: str = ""  # By default, the keyword with dashes.
    short: str | None = None
    off: str | None = None  # The flag that sets a switch to False.
    least: int | None = None
    usually_one: bool = False  # Repeatable, but a single value is kept as it is, not in a list.
    # The rest follow from the annotation, where it is enough to tell.
    choices: tuple[str, ...] = ()
    parse: Callable[[str], object] | None = None  # ``bool`` makes a switch.
    repeatable: bool = False
    annotation: object = None

    @property
    def shown_default(self) -> str | None:
        if self.default is None or self.default is False:
            return self.default_text
        return self.default_text or str(self.default)


def numbers(text: str | Sequence[float]) -> list[float]:
    return [float(part) for part in (text.split(",") if isinstance(text, str) else text)]


def _from_annotation(keyword: str, annotation: object, option: Option) -> Option:
    kind = annotation
    if get_origin(kind) in (Union, UnionType):
        kind = next(each for each in get_args(kind) if each is not NoneType)
    if repeatable := get_origin(kind) is Sequence:
        (kind,) = get_args(kind)
    choices = get_args(kind) if get_origin(kind) is Literal else option.choices
    return replace(
        option,
        flag=option.flag or f"--{keyword.replace('_', '-')}",
        choices=choices,
        parse=option.parse or (str if choices else cast("type", kind)),
        repeatable=repeatable,
        annotation=getattr(annotation, "__forward_arg__", annotation),
    )


@cache
def option_fields(table: type) -> dict[str, Option]:
    """Return the options of one of the classes in ``definitions.py``, by keyword."""
    return {
        keyword: _from_annotation(keyword, *get_args(annotated))
        for keyword, annotated in table.__annotations__.items()
    }


def _is_single(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple) and len(value) == 1


def select_options(table: type[OptionSet], keywords: Mapping[str, object]) -> OptionSet:
    """Return the keywords that belong to the table and have a value."""
    chosen = {
        keyword: value[0]
        if option_fields(table)[keyword].usually_one and _is_single(value)
        else value
        for keyword, value in keywords.items()
        if keyword in option_fields(table) and value is not None
        if not (isinstance(value, tuple) and not value)
    }
    return cast("OptionSet", chosen)


def command_line(words: Sequence[str], table: type, options: Mapping[str, object]) -> str:
    line = ["rpd-dask", *words]
    for keyword, option in option_fields(table).items():
        value = options.get(keyword)
        if option.parse is bool:
            line += (
                [option.flag] if value else [option.off] if option.off and value is False else []
            )
        elif isinstance(value, list | tuple):
            texts = list(map(str, value))
            for text in texts if option.repeatable else [",".join(texts)]:
                line += [option.flag, text]
        elif value is not None:
            line += [option.flag, str(value)]
    return shlex.join(line)
