"""Options from a TOML file. One file may serve every command, and each takes what it has."""

import datetime
import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache

from .._errors import InputError
from . import definitions
from .option import Option, numbers, option_fields

COMMANDS = (
    *("demo", "run", "ingest", "update", "forget", "monitor", "mute", "accept"),
    *("fit", "score", "compare", "classify", "report", "info"),
)
# What the commands take beside the table of options.
ARGUMENTS = {
    "inputs": Option("", parse=str, repeatable=True),
    "match": Option("", parse=str, repeatable=True),
    **dict.fromkeys(("append", "verify", "off"), Option("", parse=bool)),
    **dict.fromkeys(("stations", "days"), Option("", parse=int)),
    **dict.fromkeys(
        ("output", "folder", "curves", "model", "train", "apply", "path", "until"),
        Option("", parse=str),
    ),
}
CONFIG = Option(
    "Read options from this TOML file.",
    "FILE",
    flag="--config",
    annotation="str | PathLike",
)
_BACKSLASHES = "Put text with backslashes, such as a Windows path, in 'single quotes'."
_KINDS: dict[object, tuple[tuple[type, ...], str]] = {
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    str: ((str, int, float), "text"),
}


@cache
def _keys() -> dict[str, tuple[str, Option]]:
    """Return the keyword and the option for each key that a file may have.

    An option goes by its flag too, such as ``seed``.
    """
    tables = [each for name, each in vars(definitions).items() if name.endswith("Options")]
    options = ARGUMENTS | {key: row for each in tables for key, row in option_fields(each).items()}
    keys = {row.flag[2:].replace("-", "_"): (key, row) for key, row in options.items() if row.flag}
    return keys | {key: (key, row) for key, row in options.items()}


def read_config(path: str | os.PathLike[str], command: str) -> dict[str, object]:
    """Read a command's options from a TOML file, and return them by keyword.

    The keys of the table named for the command override the top-level ones.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read()
        # Like JSON, it starts in ASCII, which tells UTF-16 and UTF-32 even without a mark.
        text = re.sub(r"\r+\n?", "\n", raw.decode(json.detect_encoding(raw)).lstrip("\ufeff"))
        content = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from None
    except ValueError as error:
        raise InputError(f"{path} is not a TOML file: {error}.{_culprit(text, error)}") from None
    sections = {
        name: _checked(content.pop(name), path)
        for name in COMMANDS
        if isinstance(content.get(name), dict)
    }
    return _checked(content, path) | sections.get(command, {})


def _culprit(text: str, error: ValueError) -> str:
    """Return a sentence on the character at which parsing stopped, which may be invisible."""
    if not (place := re.search(r"line (\d+), column (\d+)", str(error))):
        return ""
    line, column = text.split("\n")[int(place[1]) - 1] + "\n", int(place[2])
    return f" {_BACKSLASHES}" if "\\" in line else f" It stops at {line[column - 1 : column]!r}."


def _nearest(key: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(key.casefold().replace("-", "_"), known, 1, cutoff=0)[0]


def _checked(section: Mapping[str, object], path: object) -> dict[str, object]:
    options: dict[str, object] = {}
    for key, value in section.items():
        if key not in _keys():
            nearest = _nearest(key, COMMANDS if isinstance(value, dict) else _keys())
            raise InputError(f"{path} has the unknown key {key!r}. Did you mean {nearest!r}?")
        keyword, option = _keys()[key]
        if keyword in options:
            raise InputError(f"{path} sets {keyword} under two names.")
        where, is_path = f"{key} in {path}", keyword in ARGUMENTS
        if option.repeatable or (option.parse is numbers and isinstance(value, list)):
            items = value if isinstance(value, list) else [value]
            options[keyword] = tuple(_value(item, option, where, is_path) for item in items)
        else:
            options[keyword] = _value(value, option, where, is_path)
    return options


def _value(value: object, option: Option, where: str, is_path: bool) -> object:
    parse = float if option.parse is numbers else option.parse
    kinds, words = _KINDS[parse]
    if parse is str and type(value) is datetime.date:  # TOML has dates of its own.
        return value.isoformat()
    if type(value) not in kinds:
        raise InputError(f"{where} takes {words}, not {value!r}.")
    if is_path and re.search(r"[\b\t\n\f\r]", str(value)):  # As "new\today.csv" has.
        raise InputError(f"{where} has a control character. {_BACKSLASHES}")
    if option.choices and value not in option.choices:
        raise InputError(f"{where} takes one of {', '.join(option.choices)}, not {value!r}.")
    return str(value) if parse is str else value
