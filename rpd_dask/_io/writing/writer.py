"""Adding blocks of curves to a store, new or standing, and removing ids from one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call, getitem
from typing import TypeVar

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..._dask.blocks import shared, task
from ..._dask.execution import report_progress
from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import label_text
from ..curve_block import COMPLETE, FILLED, UNSCORED, CurveBlock, concat_blocks
from ..executor import IngestExecutor
from ..location import Location
from ..log import ReadingLog
from ..options import has_column_for_each_id
from ..periods import ResampleSpec
from ..resample.stored_readings import StoredReadings
from ..restatement import Restatement
from ..store.day_index import index_attribute
from ..store.editor import StoreEditor
from ..store.format import chunk_rows, concat_curves, fingerprint, open_store, to_storable
from ..store.read import values_at
from .merge import (
    find_stored,
    in_stored_order,
    merge_readings,
    require_as_long,
    require_same_form,
    with_stored_places,
)
from .restating import note_removal, restated_cells, restated_rows, with_cells_of, without_cells

DROPPED = "dropped"  # A group of the store, where late readings can still complete them.
Part = TypeVar("Part")
Summary = TypeVar("Summary")

_CHUNKS_PER_BATCH = 4


def _count_statuses(dataset: xr.Dataset) -> Counter[str]:
    status, gaps = dataset.status.to_numpy(), dataset.gaps.to_numpy()
    states = {"complete": COMPLETE, "filled": FILLED, "unscored": UNSCORED}
    counts = Counter({name: int((status == code).sum()) for name, code in states.items()})
    counts["points_filled"] = int(gaps[status == FILLED].sum())
    return counts


def _used_points(block: CurveBlock) -> np.ndarray:
    return np.asarray(block.cells["readings"].any(axis=(0, 1)))


def _with_sums_marked(block: CurveBlock, options: ReadingOptions, scaled_since: int) -> CurveBlock:
    if options["agg"] != "sum" or options["missing"] == "zero":
        return block
    since = scaled_since if options["missing"] in ("interpolate", "impute") else None
    return replace(
        block, summed_step_ms=ResampleSpec.from_options(options).step_ms, scaled_since=since
    )


def _stored_form(
    block: CurveBlock, options: ReadingOptions, revision: int, log: ReadingLog
) -> xr.Dataset:
    if block.scaled_since is not None and (short := (block.coverage % 1 > 0).sum()):
        log.count("sums_scaled", short)
        log.warn(
            "Some steps lack part of their readings, and their sums were scaled up. "
            "If an absent reading means zero, give --missing zero."
        )
    return block.to_dataset(options["missing"], revision)


def _new_curves(
    read: Callable[[Part], tuple[CurveBlock, Summary]], options: ReadingOptions, part: Part
) -> tuple[xr.Dataset, tuple[Summary, ReadingLog, Counter[str], np.ndarray]]:
    """Read a later part of a new store; return its stored form, and what the writer must know."""
    (block, summary), log = read(part), ReadingLog()
    dataset = _stored_form(_with_sums_marked(block, options, 0), options, 0, log)
    log.count("curves_added", len(block))
    return dataset, (summary, log, _count_statuses(dataset), _used_points(block))


class CurveWriter:
    """A writer that sends each curve to its place: a stored row, a new row, or the dropped ones."""

    def __init__(
        self, draft: Location, base: Location | None, options: ReadingOptions, log: ReadingLog
    ) -> None:
        self.draft, self.options, self.log = draft, options, log
        self.stored = open_store(base, "curves") if base else None
        self.before = self.stored.attrs if self.stored else {}
        self.revision = self.before.get("revision", -1) + 1
        self.scaled_since = self.before.get("scaled_since", self.revision)
        self.totals: Counter[str] = Counter(self.before.get("curves", {}))
        self.editor, self.form = StoreEditor(draft, base), self.stored
        self.dropped: list[CurveBlock] = []
        self.used: np.ndarray | np.bool_ = np.False_  # Whether each point has any reading.
        self.template: CurveBlock | None = None  # An empty block, once any has been added.
        self.restated: Restatement | None = None
        self._stale = np.empty(0, np.intp)  # The restated rows that no new curve has met yet.
        self.n_given = 0  # Curves.
        self._removed: list[np.ndarray] = []
        self.waiting = (
            open_store(base / DROPPED, "curves").load() if base and self.totals["dropped"] else None
        )

    def restate(self, restated: Restatement) -> None:
        """Let the curves that come from now on replace all that the store has for some days."""
        self.restated = restated
        if self.stored is None:
            return
        self._stale = restated_rows(self.stored, restated, self.options)
        if self.waiting is not None:
            rows = restated_rows(self.waiting, restated, self.options)
            rest = self._rest_of(self.waiting.isel(curve=rows))
            rest = rest.take(np.flatnonzero(rest.cells["readings"].any(axis=(1, 2))))
            parts = [self.waiting.drop_isel(curve=rows), rest.to_dataset("drop", self.revision)]
            self.waiting = concat_curves(parts)

    def _empty_block(self) -> CurveBlock:
        """Return a block without curves, in the form of the store."""
        assert self.stored is not None
        shape = (0, self.stored.sizes.get("channel", 1), self.stored.sizes["t"])
        names = [name for name in ("value", "readings", "first", "last") if name in self.stored]
        cells = {name: np.empty(shape, self.stored[name].dtype) for name in names}
        labels = {
            str(name): values_at(label.variable, np.empty(0, np.intp))
            for name, label in self.stored.coords.items()
            if label.dims == ("curve",) and name != "gaps"
        }
        labels = {k: v.astype(object) if v.dtype.kind == "T" else v for k, v in labels.items()}
        grid = self.stored.t.to_numpy() if "t" in self.stored.coords else None
        channels = tuple(self.stored.channel.to_numpy()) if "channel" in self.stored.dims else ()
        return self._fitted_to_store(CurveBlock(labels, cells, grid, channels))

    def _rest_of(self, curves: xr.Dataset) -> CurveBlock:
        """Return these stored curves without their restated readings."""
        assert self.restated is not None
        block = self._empty_block().from_dataset(curves)
        return without_cells(block, restated_cells(block, self.restated, self.options))

    def _fitted_to_store(self, block: CurveBlock) -> CurveBlock:
        absent = [name for name in block.derived if self.form and name not in self.form.coords]
        block = replace(block, labels={k: v for k, v in block.labels.items() if k not in absent})
        if self.stored is not None and self.options["time"] is not None and "id" in block.labels:
            block = with_stored_places(block, self.stored)
        if self.form and "first" not in self.form:  # Made from an array, which has no times.
            return replace(block, cells={k: block.cells[k] for k in ("value", "readings")})
        return _with_sums_marked(block, self.options, self.scaled_since)

    def _stored_form(self, block: CurveBlock) -> xr.Dataset:
        return _stored_form(block, self.options, self.revision, self.log)

    def add_parts(
        self,
        stage: str,
        read: Callable[[Part], tuple[CurveBlock, Summary]],
        parts: Sequence[Part],
        note: Callable[[Summary], None],
        executor: IngestExecutor,
    ) -> None:
        """Add the curves of one source. ``note`` gets what each read found, in order.

        A new store that drops nothing has only its first part written from here.
        """
        if not parts:
            return
        is_plain = self.form is None and self.options["missing"] != "drop" and not self.restated
        own = 1 if is_plain else len(parts)
        for wave in slices(own, executor.threads):
            report_progress(stage, wave.start, len(parts))
            for block, summary in executor.run([partial(read, part) for part in parts[wave]]):
                note(summary)
                self.add(block)
        if own == len(parts):
            report_progress(stage, own, own)
            return
        job = shared(partial(_new_curves, read, self.options))
        found = [task(call, job, shared(part)) for part in parts[own:]]

        def compute(*writes: Delayed) -> Sequence[object]:
            summaries = [task(getitem, each, 1) for each in found]
            results = executor.compute(*writes, *summaries, stage=stage)
            for summary, log, totals, used in results[len(writes) :]:
                note(summary)
                self.log.merge(log)
                self.totals.update(totals)
                self.used = self.used | used
            return results

        self.editor.append_in_tasks([task(getitem, each, 0) for each in found], compute)

    def add(self, block: CurveBlock) -> None:
        self.n_given += len(block)
        self.used = self.used | _used_points(block)
        block = self._fitted_to_store(block)
        if self.form is None:
            self.form = block.take(slice(0)).to_dataset("drop", 0)
        block = in_stored_order(block, self.form)
        require_same_form(block, self.form, "The input")
        self.template = block.take(slice(0))
        is_empty = not block.cells["readings"].any()
        if self.restated is not None:
            block = self._replace_stored(block, self.restated)
        elif self.stored is not None:
            block = self._continue_stored(block, self.stored)
        if self.waiting is not None:
            block = self._continue_dropped(block, self.waiting)
        if self.stored is not None and has_column_for_each_id(self.options) and not is_empty:
            # An empty column is an id that sent nothing, and makes no curve.
            block = block.take(np.flatnonzero(block.cells["readings"].any(axis=(1, 2))))
        if self.options["missing"] == "drop":
            self.dropped.append(block.take(block.gaps() > 0))
            block = block.take(block.gaps() == 0)
        if len(block):
            dataset = self._stored_form(block)
            self.editor.append(dataset)
            self.totals.update(_count_statuses(dataset))
            self.log.count("curves_added", len(block))

    def _continue_stored(self, block: CurveBlock, stored: xr.Dataset) -> CurveBlock:
        rows = find_stored(block, stored, self.options)
        if (known := rows >= 0).any():
            old = stored.isel(curve=rows[known]).load()
            if block.interpolated:
                require_as_long(block.take(known), block.from_dataset(old))
            updated, changed = merge_readings(
                block.from_dataset(old), block.take(known), self.options, self.log
            )
            if changed.any():
                self._overwrite(
                    rows[known][changed], old.isel(curve=changed), updated.take(changed)
                )
        return block.take(~known)

    def _overwrite(self, rows: np.ndarray, old: xr.Dataset, block: CurveBlock) -> None:
        dataset = self._stored_form(block)
        self.editor.replace(rows, dataset)
        self.totals.update(_count_statuses(dataset))
        self.totals.subtract(_count_statuses(old))
        self.log.count("curves_changed", len(rows))

    def _replace_stored(self, block: CurveBlock, restated: Restatement) -> CurveBlock:
        """Put the curves in place of the stored ones, and return those that need another place."""
        covered = restated_cells(block, restated, self.options)
        if ((block.cells["readings"] > 0) & ~covered).any():
            raise restated.outside_error(f"on other days of a {self.options['period']}")
        if self.stored is None:
            return block
        rows = find_stored(block, self.stored, self.options)
        is_known = np.isin(rows, self._stale)
        if (rows[~is_known] >= 0).any():
            raise InputError("Several inputs have the same curve, so it is unclear which holds.")
        old = self.stored.isel(curve=rows[is_known]).load()
        updated, changed = with_cells_of(
            block.from_dataset(old), block.take(is_known), covered[is_known]
        )
        stays = self._may_stay(updated)
        self._stale = np.setdiff1d(self._stale, rows[is_known])
        self._removed.append(rows[is_known][~stays])
        if (changed := changed & stays).any():
            self._overwrite(rows[is_known][changed], old.isel(curve=changed), updated.take(changed))
        return concat_blocks([block.take(~is_known), updated.take(~stays)])

    def _may_stay(self, block: CurveBlock) -> np.ndarray:
        """Return the mask of the curves that are not to be dropped for their gaps."""
        return (block.gaps() == 0) | (self.options["missing"] != "drop")

    def _remove_stale(self) -> dict[str, object]:
        """Take the restated readings from curves that the input lacks, and note what is gone."""
        if self.restated is None or self.stored is None:
            return {}
        for part in slices(len(self._stale), chunk_rows(self.editor.points)):
            rows = self._stale[part]
            old = self.stored.isel(curve=rows).load()
            rest = self._rest_of(old)
            has_readings = np.asarray(rest.cells["readings"].any(axis=(1, 2)))
            stays = has_readings & self._may_stay(rest)
            self._removed.append(rows[~stays])
            self.dropped.append(rest.take(has_readings & ~stays))
            changed = stays & (
                rest.cells["readings"].sum((1, 2)) < old.readings.sum(old.readings.dims[1:]).data
            )
            if changed.any():
                self._overwrite(rows[changed], old.isel(curve=changed), rest.take(changed))
        if not len(rows := np.sort(np.concatenate([np.empty(0, np.intp), *self._removed]))):
            return {}
        if len(rows) == self.editor.length:
            raise InputError("That would leave the store no curves. Remove it instead.")
        self.totals.subtract(_count_statuses(self.stored[["status"]].isel(curve=rows)))
        self.log.count("curves_removed", len(rows))
        self.editor.remove(rows)
        return {"removal": note_removal(rows, self.restated, self.revision, self.before)}

    def _continue_dropped(self, block: CurveBlock, waiting: xr.Dataset) -> CurveBlock:
        rows = find_stored(block, waiting, self.options)
        known = rows >= 0
        old = block.from_dataset(waiting.isel(curve=rows[known]))
        self.waiting = waiting.isel(curve=np.setdiff1d(np.arange(waiting.sizes["curve"]), rows))
        return concat_blocks(
            [merge_readings(old, block.take(known), self.options, self.log)[0], block.take(~known)]
        )

    def finish(self, attributes: dict[str, object], files: list[str]) -> None:
        """Complete the draft. ``files`` names the inputs that were read."""
        if self.template is None and self.restated is not None:
            self.template = self._empty_block()
        attributes = attributes | self._remove_stale() | index_attribute(self.editor, self.before)
        attributes["input"] = {"files": files, **self.log.as_dict()}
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
            side = StoreEditor(self.draft / DROPPED)
            side.append(concat_blocks(self.dropped).to_dataset("drop", self.revision))
            side.finish("curves", {"recipe": self.options})
        own = {"revision": self.revision, "scaled_since": self.scaled_since}
        self.editor.finish("curves", attributes | own | {"curves": dict(self.totals)})


def copy_rows(store: xr.Dataset, kept: np.ndarray, draft: Location) -> StoreEditor:
    """Copy the rows that the mask keeps to a draft, and return its editor for the caller to finish.

    The mask must keep some rows.
    """
    editor, size = StoreEditor(draft), _CHUNKS_PER_BATCH * chunk_rows(store.sizes.get("t", 1))
    for part in slices(len(kept), size):
        if kept[part].any():
            piece = store.isel(curve=part).compute().isel(curve=kept[part])
            editor.append(to_storable(piece.drop_attrs(deep=False)))
        report_progress("Copying", part.stop, len(kept))
    return editor


def stored_readings(place: Location) -> StoredReadings:
    return StoredReadings(place, open_store(place, "curves").sizes.get("channel", 1))


def write_without_ids(ids: set[str], kept: np.ndarray, source: Location, draft: Location) -> None:
    """Write a copy of a store without the curves and readings of these ids.

    The digests stay, so that the files which held these ids are still not read again.
    """
    store = open_store(source, "curves")
    before, editor = store.attrs, copy_rows(store, kept, draft)
    totals = Counter(before["curves"])
    totals.subtract(_count_statuses(store[["status"]].isel(curve=np.flatnonzero(~kept))))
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
        "registers": {},
        "removal": None,
        **index_attribute(editor, {}),
        "keeps_readings": stored_readings(source).write_without(ids, draft),
    }
    editor.finish("curves", before | changes)
