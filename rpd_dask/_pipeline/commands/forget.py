"""``forget``: removing ids from every file of a run."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..._base.model import Model
from ..._curves.ids_and_dates import id_keys
from ..._curves.labels import factorize_block
from ..._errors import InputError
from ..._io.location import Location, PathLike
from ..._io.store.format import fingerprint, store_attributes
from ..._io.store.staging import CURVES, MODEL, SCORES, Staging
from ..._io.writing.writer import copy_rows, stored_readings, write_without_ids
from ..._options.definitions import ForgetOptions
from ..._options.keywords import accepts_options
from ..._outliers.multiview.updates import forget_ids
from ..._text import label_text, suggest
from ..curve_source import CurveSource
from ..driver import Appended, run_steps
from ..folder.decisions import Decisions
from ..folder.drafts import Drafts
from ..folder.layout import DECISIONS, EVENTS, open_source, own_store
from ..monitoring.migration import open_log
from ..outputs.reproduce import not_reproducible
from ..outputs.results import Scored
from ..scoring.fitting import refit, require_window_has_refit, score_attributes
from ..scoring.ranking import Ranking
from ..scoring.rescoring import scores_are_current


@accepts_options(ForgetOptions, config=True)
def forget(
    folder: PathLike, id: str | int | Iterable[str | int], **options: Unpack[ForgetOptions]
) -> dict[str, Any]:
    """Remove ids, such as meters, from a run's curves, scores, model, lists and report.

    The other curves keep their scores, and updates go on. An id that a later input holds comes
    back as a new one. A model that pools ids keeps what it learned from these, which may include
    unnamed example curves; ``refit`` renews it without them.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`run`.
    id : str or int, or a list of them
        The ids to remove. One that the run does not have is an error.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``, and in ``forgotten`` what this call removed.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=3, n_days=40)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.run(curves, folder, by="id", n_directions=100)
    ...     rpd.forget(folder, "S002")["forgotten"]
    {'ids': 1, 'curves': 40, 'groups': 1}
    """
    require_window_has_refit(options)
    given = [id] if isinstance(id, str) or not isinstance(id, Iterable) else id
    ids = set(map(label_text, given))
    with Staging.for_run(Location.parse(folder), options.get("wait")) as staging:
        drafts = Drafts(staging)
        earlier = drafts.finished
        source = own_store(drafts.folder, earlier.provenance)
        if not scores_are_current(drafts.folder, earlier.provenance):
            raise InputError(f"{drafts.folder} has changed since it was scored. Update it first.")
        before = open_source(source, earlier.provenance)
        model = drafts.model
        gone = _rows_of(ids, before)
        groups = _own_groups(model, before, gone)

        def append(drafts: Drafts) -> Appended:
            write_without_ids(ids, ~gone, source, drafts.new(CURVES))
            _forget_decisions_and_events(drafts, ids)
            provenance = replace(earlier.provenance, source=CURVES)
            archive = open_source(drafts.place(CURVES)[0], provenance)
            return Appended(archive, not_reproducible(provenance, "Ids were forgotten."))

        def score(drafts: Drafts, archive: CurveSource) -> Scored:
            if options.get("refit"):
                refit(drafts, model.estimator, archive, options.get("window"))
            else:
                _forget_in_model(drafts, model, archive, ~gone, groups, ids)
            return Scored(Ranking(drafts.scores(), archive), earlier.alert_scope, earlier.update)

        record = run_steps(drafts, append, score)
    notes = []
    if source != drafts.folder / CURVES:
        notes.append(f"The run's input, {source}, is unchanged.")
    if not options.get("refit") and "id" not in model.groups.keys:
        notes.append("The model pools ids, and keeps what it learned. --refit renews it.")
    counts = {"ids": len(ids), "curves": int(gone.sum()), "groups": len(groups)}
    return replace(record, warnings=notes).to_json() | {"forgotten": counts}


def _forget_decisions_and_events(drafts: Drafts, ids: set[str]) -> None:
    if (drafts.folder / DECISIONS).exists():
        decisions = Decisions.read(drafts)
        for name in ids:
            decisions.muted.pop(name, None)
            decisions.accepted.pop(name, None)
        decisions.closures = [closure for closure in decisions.closures if closure.id not in ids]
        decisions.draft(drafts)
    log = open_log(drafts)
    if log.events:
        monitoring = drafts.finished.monitoring
        log.forget(ids, monitoring.last_date if monitoring else log.events[-1].date)
        log.write(drafts.new(EVENTS))


def _rows_of(ids: set[str], archive: CurveSource) -> np.ndarray:
    if "id" not in archive.store.coords:
        raise InputError("This run's curves have no ids. They come from --id.")
    codes, names = factorize_block(archive.store.id.to_numpy())
    texts = list(map(label_text, names))
    dropped = archive.dropped()
    known = {*texts, *stored_readings(archive.places[0]).ids}
    known |= set() if dropped is None else set(map(label_text, dropped["id"].unique()))
    for name in sorted(ids - known):
        raise InputError(f"This run has no id {name!r}. {suggest(name, sorted(known))}")
    gone = np.array([*(text in ids for text in texts), False])[codes]
    if gone.all():
        raise InputError("That would leave no curves. Remove the run's folder instead.")
    return np.asarray(gone)


def _own_groups(model: Model, archive: CurveSource, gone: np.ndarray) -> set[Hashable]:
    """Return the groups that only these curves belong to."""
    if not model.groups.named:
        return set()
    codes, names = factorize_block(archive.group_labels(model, np.arange(len(gone))))
    only_gone = np.setdiff1d(codes[gone], codes[~gone])
    return set(names[only_gone[only_gone >= 0]])


def _forget_in_model(
    drafts: Drafts,
    model: Model,
    archive: CurveSource,
    kept: np.ndarray,
    groups: set[Hashable],
    ids: set[str],
) -> None:
    if model.groups.names.isin(groups).all():
        raise InputError("That would leave the model no fitted group. Add --refit.")
    published = drafts.folder
    stamp = fingerprint(store_attributes(published / MODEL)["fingerprint"], archive.state)
    model.drop_groups(groups)
    forget_ids(model, id_keys(np.array(list(ids), object)))
    drafts.write_model(model, stamp)
    scores = drafts.scores()
    fit = scores.attrs["fit"] | {"curves": int(kept[: scores.attrs["fit"]["curves"]].sum())}
    copy_rows(scores, kept, drafts.new(SCORES)).finish(
        "scores", score_attributes(archive, stamp, stamp, model) | {"fit": fit}
    )
