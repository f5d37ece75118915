"""Copying a store without some of its ids."""

from collections import Counter

import numpy as np
import xarray as xr

from .._chunked.execute import announce
from .._chunked.resources import slices
from .._text import label_text
from .editor import Editor
from .location import Location
from .stores import chunk_rows, fingerprint, open_store, storable
from .writer import DROPPED, tally

_CHUNKS_AT_ONCE = 4


def copy_rows(store: xr.Dataset, kept: np.ndarray, draft: Location) -> Editor:
    """The rows that the mask keeps, of which there must be some; the caller finishes the draft."""
    editor, size = Editor(draft), _CHUNKS_AT_ONCE * chunk_rows(store.sizes.get("t", 1))
    for part in slices(len(kept), size):
        if kept[part].any():
            piece = store.isel(curve=part).compute().isel(curve=kept[part])
            editor.append(storable(piece.drop_attrs(deep=False)))
        announce("Copying", part.stop, len(kept))
    return editor


def write_without(ids: set[str], kept: np.ndarray, source: Location, draft: Location) -> None:
    """The digests stay, so that the files which held these ids are still not read again."""
    store = open_store(source, "curves")
    before, editor = store.attrs, copy_rows(store, kept, draft)
    totals = Counter(before["curves"])
    totals.subtract(tally(store[["status"]].isel(curve=np.flatnonzero(~kept))))
    if totals["dropped"]:
        dropped = open_store(source / DROPPED, "curves")
        others = np.array([label_text(name) not in ids for name in dropped.id.to_numpy().tolist()])
        if count := int(others.sum()):
            copy_rows(dropped, others, draft / DROPPED).finish("curves", dropped.attrs)
        totals["dropped"] = count
    files = [
        "(a file)" if any(each in name for each in ids) else name
        for name in before["input"]["files"]
    ]
    changes = {
        "origin": fingerprint(before["origin"], np.packbits(kept).tobytes()),
        "revision": before["revision"] + 1,
        "fingerprint": None,
        "curves": dict(totals),
        "input": before["input"] | {"files": files, "warnings": []},  # They may name an id.
        "registers": {k: v for k, v in before.get("registers", {}).items() if k not in ids},
    }
    editor.finish("curves", before | changes)
