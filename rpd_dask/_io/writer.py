"""Putting blocks of curves into a store, new or standing."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call, getitem

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from .._chunked.blocks import shared, task
from .._chunked.execute import announce
from .._chunked.resources import slices
from .._errors import InputError
from .._options.table import ReadingOptions
from .crew import Crew
from .editor import Editor
from .location import Location
from .stores import open_store
from .tables.block import COMPLETE, FILLED, UNSCORED, Block, join
from .tables.fold import Folding, FoldPart, Notes, Part
from .tables.log import ReadingLog
from .tables.merge import (
    find_stored,
    in_stored_order,
    merged,
    require_as_long,
    require_same_form,
    with_stored_places,
)
from .tables.timing import Timing

DROPPED = "dropped"  # A group of the store, where late readings can still complete them.
_FOLDING = "Folding into curves"


def tally(dataset: xr.Dataset) -> Counter[str]:
    status, gaps = dataset.status.to_numpy(), dataset.gaps.to_numpy()
    states = {"complete": COMPLETE, "filled": FILLED, "unscored": UNSCORED}
    counts = Counter({name: int((status == code).sum()) for name, code in states.items()})
    counts["points_filled"] = int(gaps[status == FILLED].sum())
    return counts


def _used_points(block: Block) -> np.ndarray:
    return np.asarray(block.cells["readings"].any(axis=(0, 1)))


def _with_sums_marked(block: Block, options: ReadingOptions, scaled_since: int) -> Block:
    if options["agg"] != "sum" or options["missing"] == "zero":
        return block
    since = scaled_since if options["missing"] == "interpolate" else None
    return replace(block, summed_step_ms=Timing.of(options).step_ms, scaled_since=since)


def _stored_form(
    block: Block, options: ReadingOptions, revision: int, log: ReadingLog
) -> xr.Dataset:
    if block.scaled_since is not None and (short := (block.coverage % 1 > 0).sum()):
        log.count("sums_scaled", short)
        log.warn(
            "Some steps lack part of their readings, and their sums were scaled up. "
            "If an absent reading means zero, give --missing zero."
        )
    return block.to_dataset(options["missing"], revision)


def _new_curves(
    fold: FoldPart, locate: Callable[[Block], Block], options: ReadingOptions, part: Part
) -> tuple[xr.Dataset, tuple[Notes, Counter[str], np.ndarray]]:
    """A later part of a new store in its stored form, and what the writer must know of it."""
    block, notes = fold(part)
    dataset = _stored_form(_with_sums_marked(locate(block), options, 0), options, 0, notes.log)
    notes.log.count("curves_added", len(block))
    return dataset, (notes, tally(dataset), _used_points(block))


class Writer:
    """Sends each block's curves to their place: a stored row, a new row, or the dropped ones."""

    def __init__(
        self, draft: Location, base: Location | None, options: ReadingOptions, log: ReadingLog
    ) -> None:
        self.draft, self.options, self.log = draft, options, log
        self.stored = open_store(base, "curves") if base else None
        self.before = self.stored.attrs if self.stored else {}
        self.revision = self.before.get("revision", -1) + 1
        self.scaled_since = self.before.get("scaled_since", self.revision)
        self.totals: Counter[str] = Counter(self.before.get("curves", {}))
        self.editor, self.form = Editor(draft, base), self.stored
        self.dropped: list[Block] = []
        self.used: np.ndarray | np.bool_ = np.False_  # Whether each point has any reading.
        self.template: Block | None = None
        self.waiting = (
            open_store(base / DROPPED, "curves").load() if base and self.totals["dropped"] else None
        )

    def _fitted_to_store(self, block: Block) -> Block:
        absent = [name for name in block.derived if self.form and name not in self.form.coords]
        block = replace(block, labels={k: v for k, v in block.labels.items() if k not in absent})
        if self.stored is not None and self.options["time"] is not None and "id" in block.labels:
            block = with_stored_places(block, self.stored)
        if self.form and "first" not in self.form:  # Made from an array, which has no times.
            return replace(block, cells={k: block.cells[k] for k in ("value", "readings")})
        return _with_sums_marked(block, self.options, self.scaled_since)

    def _stored_form(self, block: Block) -> xr.Dataset:
        return _stored_form(block, self.options, self.revision, self.log)

    def add_folded(self, folding: Folding, locate: Callable[[Block], Block], crew: Crew) -> None:
        """A new store that drops nothing has only its first part written from here."""
        parts, is_plain = folding.parts, self.stored is None and self.options["missing"] != "drop"
        own = 1 if is_plain else len(parts)
        for wave in slices(min(own, len(parts)), crew.threads):
            announce(_FOLDING, wave.start, len(parts))
            for block, notes in crew.run([partial(folding.fold, part) for part in parts[wave]]):
                folding.note(notes)
                self.add(locate(block))
        if parts[own:]:
            self._add_in_tasks(folding, locate, crew)
        elif parts:
            announce(_FOLDING, len(parts), len(parts))
        folding.finish()

    def _add_in_tasks(self, folding: Folding, locate: Callable[[Block], Block], crew: Crew) -> None:
        job = shared(partial(_new_curves, folding.fold, locate, self.options))
        folded = [task(call, job, shared(part)) for part in folding.parts[1:]]

        def compute(*writes: Delayed) -> Sequence[object]:
            told = [task(getitem, each, 1) for each in folded]
            results = crew.compute(*writes, *told, stage=_FOLDING)
            for notes, totals, used in results[len(writes) :]:
                folding.note(notes)
                self.totals.update(totals)
                self.used = self.used | used
            return results

        datasets = [task(getitem, each, 0) for each in folded]
        self.editor.append_in_tasks(datasets, compute)

    def add(self, block: Block) -> None:
        self.used = self.used | _used_points(block)
        block = self._fitted_to_store(block)
        if self.form is None:
            self.form = block.take(slice(0)).to_dataset("drop", 0)
        block = in_stored_order(block, self.form)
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
            dataset = self._stored_form(block)
            self.editor.append(dataset)
            self.totals.update(tally(dataset))
            self.log.count("curves_added", len(block))

    def _continue_stored(self, block: Block, stored: xr.Dataset) -> Block:
        rows = find_stored(block, stored, self.options)
        if (known := rows >= 0).any():
            old = stored.isel(curve=rows[known]).load()
            if block.interpolated:
                require_as_long(block.take(known), block.from_dataset(old))
            updated, changed = merged(
                block.from_dataset(old), block.take(known), self.options, self.log
            )
            if changed.any():
                dataset = self._stored_form(updated.take(changed))
                self.editor.replace(rows[known][changed], dataset)
                self.totals.update(tally(dataset))
                self.totals.subtract(tally(old.isel(curve=changed)))
                self.log.count("curves_changed", changed.sum())
        return block.take(~known)

    def _continue_dropped(self, block: Block, waiting: xr.Dataset) -> Block:
        rows = find_stored(block, waiting, self.options)
        known = rows >= 0
        old = block.from_dataset(waiting.isel(curve=rows[known]))
        self.waiting = waiting.isel(curve=np.setdiff1d(np.arange(waiting.sizes["curve"]), rows))
        return join([merged(old, block.take(known), self.options, self.log)[0], block.take(~known)])

    def finish(self, attributes: dict[str, object]) -> None:
        if self.template is None:  # Only a register moved on.
            self.editor.finish("curves", attributes)
            return
        if self.waiting is not None:
            self.dropped.insert(0, self.template.from_dataset(self.waiting))
        self.totals["dropped"] = sum(map(len, self.dropped))
        if not self.editor.length:
            raise InputError(
                f"All {self.totals['dropped']} curves have gaps, so --missing drop leaves none."
            )
        if self.totals["dropped"] or self.waiting is not None:
            side = Editor(self.draft / DROPPED)
            side.append(join(self.dropped).to_dataset("drop", self.revision))
            side.finish("curves", {"recipe": self.options})
        own = {"revision": self.revision, "scaled_since": self.scaled_since}
        self.editor.finish("curves", attributes | own | {"curves": dict(self.totals)})
