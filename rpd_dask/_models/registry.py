"""The name under which each class is saved. Loading finds a class here, and imports no other."""

import sys

from .._exports import EXPORTS, exported

_PACKAGE = __name__.partition(".")[0]
_saved_here: dict[str, type] = {}  # For a class that a function made, which no module holds.


def is_built_in(definition: object) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] == _PACKAGE


def register(kind: type) -> str:
    """The name to save a class under: ours by their public name, and a user's by its module too."""
    if is_built_in(kind):
        return kind.__name__
    name = f"{kind.__module__}:{kind.__qualname__}"
    _saved_here[name] = kind
    return name


def is_users_name(name: str) -> bool:
    return ":" in name


def registered(name: str) -> object:
    """What was saved under this name; None if this program has nothing by it."""
    if not is_users_name(name):
        return exported(name) if name in EXPORTS else None
    module, _, path = name.partition(":")
    found: object = sys.modules.get(module)
    for part in path.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found or _saved_here.get(name)
