"""The name under which each class is saved. Loading finds a class here, and imports no other."""

from .._exports import EXPORTS, exported

_PACKAGE = __name__.partition(".")[0]
_users_classes: dict[str, type] = {}


def is_built_in(definition: object) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] == _PACKAGE


def saved_name(kind: type) -> str:
    """Ours go by their public name, which never changes, and a user's by its module too."""
    return kind.__name__ if is_built_in(kind) else f"{kind.__module__}.{kind.__qualname__}"


def register(kind: type) -> None:
    if not is_built_in(kind):
        _users_classes[saved_name(kind)] = kind


def registered(name: str) -> object:
    """What was saved under this name; None if nothing here is known by it."""
    return exported(name) if name in EXPORTS else _users_classes.get(name)
