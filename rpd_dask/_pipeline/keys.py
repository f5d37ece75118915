"""The keys of ``--by`` as a user spells them: with commas, or as the names of columns."""

from collections.abc import Mapping
from typing import Any

from .._curves.grouping import DERIVED_KEYS, By, keys_of
from .._io.ingest import Input
from .._io.tables.carried import carried_names
from .._io.tables.layout import loose_name
from .._io.tables.options import completed, is_long
from .._io.tables.sources import is_array
from .._options.table import ReadingOptions


def own_keys(by: By, coordinates: list[str], recipe: Mapping[str, Any]) -> By:
    """The names that the curves have for these keys."""
    spelled = {name: name for name in (*DERIVED_KEYS, *coordinates)}
    if is_long(recipe):
        spelled |= {column: name for name, column in carried_names(completed({}, recipe)).items()}
    if recipe.get("id") and "id" in coordinates:
        spelled.setdefault(recipe["id"], "id")
    loosely = {loose_name(column): name for column, name in spelled.items()}
    keys = [
        part if part in coordinates else spelled.get(part) or loosely.get(loose_name(part), part)
        for key in keys_of(by)
        for part in ([key] if loose_name(key) in loosely else _split(key))
    ]
    return keys[0] if len(set(keys)) == 1 else list(dict.fromkeys(keys))


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def with_labels_for(by: By | None, reading: ReadingOptions, inputs: list[Input]) -> ReadingOptions:
    """A long table's column that is to make groups is carried along, as with ``--label``."""
    options = completed(reading)
    if not is_long(options) or not options["value"] or any(is_array(i.source) for i in inputs):
        return reading
    taken = {*DERIVED_KEYS, "id", "date", "gaps", options["id"] or "", *options["label"]}
    known = set(map(loose_name, {*taken, *carried_names(options)}))
    keys = [part for key in keys_of(by) if loose_name(key) not in known for part in _split(key)]
    more = [key for key in keys if loose_name(key) not in known]
    return reading | {"label": [*options["label"], *more]} if more else reading
