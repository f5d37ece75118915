"""From tables to a store of curves."""

from __future__ import annotations

import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, InputWarning, StoreError
from .._options.keywords import takes
from .._options.table import ReadingOptions
from .arrays import open_curves
from .editor import Editor
from .location import Location, PathLike
from .stores import fingerprint, open_store, require_free, store_attributes
from .tables.block import COMPLETE, FILLED, UNSCORED, Block, join
from .tables.log import Conventions, ReadingLog
from .tables.long import read_long
from .tables.merge import find_stored, merged, require_same_form
from .tables.options import completed
from .tables.series import SeriesTable
from .tables.sources import Source, digest, expand, is_array, open_table, source_name
from .tables.wide import read_array, read_wide
from .workspace import Workspace

_OneInput: TypeAlias = PathLike | pd.DataFrame | xr.Dataset | xr.DataArray
# What ingest, run and update read. Text is a path, a URL or a glob.
Inputs: TypeAlias = _OneInput | Iterable[_OneInput]

_DROPPED = "dropped"  # A group of the store, where late readings can still complete them.
_REMEMBERED = ("date_order", "hour_ending", "decimal")


@dataclass(frozen=True)
class Input:
    source: Source
    digest: str


def inputs_from(inputs: Inputs) -> list[Input]:
    return [Input(source, digest(source)) for source in expand(inputs)]


def _read(
    sources: Sequence[Source], options: ReadingOptions, known: Conventions, log: ReadingLog
) -> tuple[ReadingOptions, Iterator[Block]]:
    """The blocks, and the options with whatever an array's dimensions add to it."""
    if options["time"] is None:
        return options, (
            block for source in sources for block in _rows(source, options, known, log)
        )
    tables = [open_table(source, options) for source in sources]
    if isinstance(tables[0], SeriesTable):
        options = options | tables[0].options
    return options, read_long(tables, options, known, log)


def _rows(
    source: Source, options: ReadingOptions, known: Conventions, log: ReadingLog
) -> Iterator[Block]:
    if is_array(source):
        return read_array(
            open_curves(source, variable=options["variable"], along=options["along"]), log
        )
    return read_wide(open_table(source, options), options, known, log)


def _tally(dataset: xr.Dataset) -> Counter[str]:
    status, gaps = dataset.status.to_numpy(), dataset.gaps.to_numpy()
    states = {"complete": COMPLETE, "filled": FILLED, "unscored": UNSCORED}
    counts = Counter({name: int((status == code).sum()) for name, code in states.items()})
    counts["points_filled"] = int(gaps[status == FILLED].sum())
    return counts


class _Writer:
    """Sends each block's curves to their place: a stored row, a new row, or the dropped ones."""

    def __init__(
        self, draft: Location, base: Location | None, options: ReadingOptions, log: ReadingLog
    ) -> None:
        self.draft, self.options, self.log = draft, options, log
        self.stored = open_store(base, "curves") if base else None
        self.before = self.stored.attrs if self.stored else {}
        self.revision = self.before.get("revision", -1) + 1
        self.totals: Counter[str] = Counter(self.before.get("curves", {}))
        self.editor, self.form = Editor(draft, base), self.stored
        self.dropped: list[Block] = []
        self.waiting = (
            open_store(base / _DROPPED, "curves").load()
            if base and self.totals["dropped"]
            else None
        )

    def add(self, block: Block) -> None:
        if self.form is None:
            self.form = block.take(slice(0)).to_dataset("drop", 0)
        require_same_form(block, self.form, "The input")
        self.template = block.take(slice(0))
        if self.stored is not None:
            block = self._continue_stored(block, self.stored)
        if self.waiting is not None:
            block = self._continue_dropped(block, self.waiting)
        if self.options["missing"] == "drop":
            self.dropped.append(block.take(block.gaps() > 0))
            block = block.take(block.gaps() == 0)
        if len(block):
            dataset = block.to_dataset(self.options["missing"], self.revision)
            self.editor.append(dataset)
            self.totals.update(_tally(dataset))
            self.log.count("curves_added", len(block))

    def _continue_stored(self, block: Block, stored: xr.Dataset) -> Block:
        rows = find_stored(block, stored, self.options)
        if (known := rows >= 0).any():
            old = stored.isel(curve=rows[known]).load()
            updated, changed = merged(
                block.from_dataset(old), block.take(known), self.options, self.log
            )
            if changed.any():
                dataset = updated.take(changed).to_dataset(self.options["missing"], self.revision)
                self.editor.replace(rows[known][changed], dataset)
                self.totals.update(_tally(dataset))
                self.totals.subtract(_tally(old.isel(curve=changed)))
                self.log.count("curves_changed", changed.sum())
        return block.take(~known)

    def _continue_dropped(self, block: Block, waiting: xr.Dataset) -> Block:
        rows = find_stored(block, waiting, self.options)
        known = rows >= 0
        old = block.from_dataset(waiting.isel(curve=rows[known]))
        self.waiting = waiting.isel(curve=np.setdiff1d(np.arange(waiting.sizes["curve"]), rows))
        return join([merged(old, block.take(known), self.options, self.log)[0], block.take(~known)])

    def finish(self, attributes: dict[str, object]) -> None:
        if self.waiting is not None:
            self.dropped.insert(0, self.template.from_dataset(self.waiting))
        self.totals["dropped"] = sum(map(len, self.dropped))
        if not self.editor.length:
            raise InputError(
                f"All {self.totals['dropped']} curves have gaps, so --missing drop leaves none."
            )
        if self.totals["dropped"] or self.waiting is not None:
            side = Editor(self.draft / _DROPPED)
            side.append(join(self.dropped).to_dataset("drop", self.revision))
            side.finish("curves", {"recipe": self.options})
        self.editor.finish(
            "curves", attributes | {"revision": self.revision, "curves": dict(self.totals)}
        )


def write_curves(
    inputs: Sequence[Input],
    given: ReadingOptions,
    draft: Location,
    base: Location | None = None,
    stage: str | None = None,
) -> bool:
    """Write a store, or a patch to ``base``; False if no input is new.

    ``stage`` is the fingerprint by which a run finds this work again.
    """
    before = open_store(base, "curves").attrs if base else {}
    options, log = completed(given, before.get("recipe")), ReadingLog()
    distinct = {each.digest: each for each in inputs}
    if len(distinct) < len(inputs):
        log.warn("Some inputs are exact copies of others, and were read once.")
    fresh = [each for each in distinct.values() if each.digest not in before.get("digests", ())]
    if not base and options["overlap"] == "auto":  # Files that make a store are parts of one table.
        options["overlap"] = "add"
    if not fresh:
        return False
    known = before.get("conventions", {})
    options, blocks = _read([each.source for each in fresh], options, known, log)
    writer = _Writer(draft, base, options, log)
    used: np.ndarray | np.bool_ = np.False_  # Whether each point has any reading.
    for block in blocks:
        writer.add(block)
        used = used | block.cells["readings"].any(axis=(0, 1))
    if not np.ndim(used):
        if base:
            return False
        raise InputError(f"There are no rows of data in {source_name(fresh[0].source)}.")
    if not base and options["time"] and used.sum() == 1 and writer.editor.length > 2:
        raise InputError(
            f"All readings fall on one point of the {options['period']}. Name the column of "
            "hours with --hour; for daily readings, use --period week --step 1d."
        )
    found = {key: log.conventions.get(key) for key in _REMEMBERED if key in log.conventions}
    newly_ending = found.get("hour_ending") and "hour_ending" not in known
    if base and newly_ending and not options["hour_ending"]:
        raise StoreError(
            f"The new hours run from 1 to 24, but those in {base} were read as starting from 0. "
            "Ingest all files afresh with --hour-ending."
        )
    described = {
        "recipe": before.get("recipe", options),
        "origin": before.get("origin", fingerprint([each.digest for each in fresh], options)),
        "conventions": known | found,
        "digests": [*before.get("digests", ()), *(each.digest for each in fresh)],
        "input": {"files": [source_name(each.source) for each in fresh], **log.as_dict()},
    }
    writer.finish(described | {"fingerprint": stage})
    return True


def require_replaceable(store: Location, inputs: Sequence[Input]) -> None:
    """Appended data may exist nowhere else, so only inputs that include it may replace it."""
    require_free(store, "curves")
    held = store_attributes(store)
    if held.get("revision") and not set(held["digests"]) <= {each.digest for each in inputs}:
        raise StoreError(
            f"{store} holds appended data that this would discard. Add to it with update or "
            "--append, choose another output, or remove it."
        )


@takes(ReadingOptions)
def ingest(
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    append: bool = False,
    **options: Unpack[ReadingOptions],
) -> xr.DataArray:
    """Turn tables, or a continuous time axis, into curves.

    Parameters
    ----------
    inputs : str, path-like, DataFrame or xarray object, or an iterable of them
        The data, or their path, URL or glob. Files may be CSV or TSV (also compressed),
        Parquet, xlsx, Zarr, NetCDF or ``.npy``.
    output : str or path-like, default=None
        The path or URL of the Zarr store to write. Without it, the curves are returned in memory.
    append : bool, default=False
        Add to the store, with the options that it was made with. Repeating this is harmless.
    **options

    Returns
    -------
    curves : xarray.DataArray
        As from :func:`open_curves`. Its attributes ``input`` and ``curves`` tell what was
        read, filled, dropped and left unscored. Doubts about the input are issued as warnings.

    See Also
    --------
    open_curves : Open the store again, or curves that are arrays already.

    Examples
    --------
    Two days of hourly readings make two curves; here of four points, each the sum of six hours.

    >>> import pandas as pd
    >>> from rpd_dask import ingest
    >>> hours = pd.date_range("2024-01-01", periods=48, freq="h")
    >>> table = pd.DataFrame({"when": hours, "rentals": range(48)})
    >>> curves = ingest(table, time="when", value="rentals", step="6h", agg="sum")
    >>> curves.to_numpy()
    array([[ 15.,  51.,  87., 123.],
           [159., 195., 231., 267.]])
    >>> curves.weekday.to_numpy().tolist()
    ['Monday', 'Tuesday']
    """
    curves = ingest_quietly(inputs, output, append, options)
    for message in curves.attrs["input"]["warnings"]:
        warnings.warn(message, InputWarning, stacklevel=2)
    return curves


def ingest_quietly(
    inputs: Inputs, output: PathLike | None, append: bool, options: ReadingOptions
) -> xr.DataArray:
    """For commands, which print the warnings themselves."""
    if output is None:
        with tempfile.TemporaryDirectory() as folder:
            stored = ingest_quietly(inputs, f"{folder}/curves.zarr", False, options)
            return stored.compute(scheduler="threads")
    target, sources = Location.of(output), inputs_from(inputs)
    with Workspace.beside(target) as work:
        base = target if append and target.children() else None
        if base is None:
            require_replaceable(target, sources)
        if write_curves(sources, options, work.draft(target.name), base):
            work.publish({target.name: "patch" if base else "replace"})
    attributes = store_attributes(target)
    return open_curves(target).assign_attrs({key: attributes[key] for key in ("input", "curves")})
