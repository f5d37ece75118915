"""Options as the keywords of a Python function."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from .._text import suggest
from .config import CONFIG, read_config
from .option import Option, rows

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PLACE_IN_DOCSTRING = re.compile(r"^( *)\*\*options\n", re.MULTILINE)


def _documented(options: dict[str, Option], indent: str) -> str:
    keywords = {option.flag: keyword for keyword, option in options.items()}
    lines = []
    for keyword, option in options.items():
        kind = re.sub(r"typing\.|collections\.abc\.|<class '|'>", "", str(option.annotation))
        kind = "{" + ", ".join(map(repr, option.choices)) + "}" if option.choices else kind
        kind = re.sub(r"^Optional\[(.*)\]$| \| None", r"\1", kind)
        default = f"default {option.shown_default}" if option.shown_default else "optional"
        words = re.sub(r"--[a-z-]+", lambda flag: f"``{keywords[flag[0]]}``", option.help)
        lines += [f"{indent}{keyword} : {kind}, {default}\n", f"{indent}    {words}\n"]
    return "".join(lines)


def takes(
    table: type, *, defaults: bool = False, config: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Spell out a function's ``**options`` in its signature and docstring, and refuse others.

    Without ``defaults`` the signature shows None, which leaves the choice to the stored run or
    to the input. With ``config``, a file may give the options that the call does not.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature, options = inspect.signature(function), rows(table)
        options = options | {"config": CONFIG} if config else options
        *parameters, _ = signature.parameters.values()
        parameters += [
            inspect.Parameter(
                keyword,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default if defaults or option.default is False else None,
                annotation=option.annotation,
            )
            for keyword, option in options.items()
        ]
        known = [parameter.name for parameter in parameters]

        @functools.wraps(function)
        def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            for name in sorted(keywords.keys() - set(known)):
                raise TypeError(
                    f"{function.__name__}() has no option {name!r}. {suggest(name, known)}"
                )
            if path := keywords.pop("config", None):
                for name, value in read_config(cast("str", path), function.__name__).items():
                    if name in options and keywords.get(name) is None:
                        keywords[name] = value
            return function(*args, **keywords)

        vars(checked)["__signature__"] = signature.replace(parameters=parameters)
        checked.__doc__ = _PLACE_IN_DOCSTRING.sub(
            lambda place: _documented(options, place[1]), function.__doc__ or ""
        )
        return checked

    return decorate
