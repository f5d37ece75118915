"""Options as the keywords of a Python function."""

import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar, cast

from .._errors import InputError
from .._text import suggest
from .config_file import CONFIG, read_config
from .option import Option, option_fields

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PLACE_IN_DOCSTRING = re.compile(r"^( *)\*\*options\n", re.MULTILINE)
_DIM = Option("Another name for --along, as the estimators call it.", flag="--dim", annotation=str)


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


def require_known(function: str, keywords: Iterable[str], known: Collection[str]) -> None:
    for name in sorted(set(keywords) - set(known)):
        raise TypeError(f"{function}() has no option {name!r}. {suggest(name, known)}")


def accepts_options(
    table: type, *, defaults: bool = False, config: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Spell out a function's ``**options`` in its signature and docstring, and refuse others.

    Without ``defaults`` the signature shows None, which leaves the choice to the stored run or
    to the input. With ``config``, a file may give the options that the call does not.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature, options = inspect.signature(function), option_fields(table)
        options = options | {"config": CONFIG} if config else options
        options = options | {"dim": _DIM} if "along" in options else options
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
            require_known(function.__name__, keywords, known)
            if "along" in options and (dim := keywords.pop("dim", None)) is not None:
                if keywords.get("along") not in (None, dim):
                    raise InputError("dim= is another name for along=. Give only one.")
                keywords["along"] = dim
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
