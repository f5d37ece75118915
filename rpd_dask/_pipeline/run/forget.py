"""Removing ids from every file of a run."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, Unpack

import numpy as np

from ..._base.model import Model
from ..._base.saving import open_model
from ..._curves.ids_and_dates import id_keys
from ..._curves.labels import factorize_block
from ..._errors import InputError
from ..._io.location import Location, PathLike
from ..._io.store.format import fingerprint, store_attributes
from ..._io.store.staging import CURVES, MODEL, SCORES, Staging
from ..._io.writing.writer import copy_rows, stored_readings, write_without_ids
from ..._options.definitions import RefitOptions
from ..._options.keywords import accepts_options
from ..._outliers.multiview.updates import forget_ids
from ..._text import label_text, suggest
from ..curve_source import CurveSource
from ..monitor.decisions import Decisions, draft_json, read_json
from ..monitor.incidents import id_text
from ..monitor.rescoring import refit, require_window_has_refit, scores_are_current
from ..outputs.publish import publish_results
from ..outputs.ranking import Ranking
from .checkpoints import Checkpoints, provenance
from .folder import DECISIONS, NOTIFIED, alert_scope_of, finished_summary, open_source, own_store


@accepts_options(RefitOptions, config=True)
def forget(
    folder: PathLike, id: str | int | Iterable[str | int], **options: Unpack[RefitOptions]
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
    ids = set(map(label_text, [id] if isinstance(id, str) or not isinstance(id, Iterable) else id))
    with Staging.for_run(place := Location.parse(folder)) as staging:
        summary, checkpoints = finished_summary(place), Checkpoints.of_finished_run(staging)
        source = own_store(place, summary)
        before, model = open_source(source, summary), Model(open_model(place / MODEL))
        if not scores_are_current(place, summary):
            raise InputError(f"{place} has changed since it was scored. Update it first.")
        gone = _rows_of(ids, before)
        groups = _own_groups(model, before, gone)
        write_without_ids(ids, ~gone, source, staging.draft(CURVES))
        checkpoints.plan[CURVES] = "replace"
        archive = open_source(staging.draft(CURVES), summary)
        if options.get("refit"):
            refit(checkpoints, model.estimator, archive, options.get("window"))
        else:
            _forget_in_model(checkpoints, model, archive, ~gone, groups, ids)
        _forget_decisions(checkpoints, ids)
        details = {key: summary[key] for key in summary if key in ("ingested", "options", "update")}
        details |= {"source": CURVES, "reproduce": [], "not_reproducible": "Ids were forgotten."}
        ranking = Ranking(checkpoints.scores(), archive)
        result = publish_results(
            checkpoints, ranking, details, alert_scope_of(summary), mark_unreported=False
        )
    notes = [] if source == place / CURVES else [f"The run's input, {source}, is unchanged."]
    if not options.get("refit") and "id" not in model.groups.keys:
        notes.append("The model pools ids, and keeps what it learned. --refit renews it.")
    counts = {"ids": len(ids), "curves": int(gone.sum()), "groups": len(groups)}
    return result | {"forgotten": counts, "warnings": notes}


def _forget_decisions(checkpoints: Checkpoints, ids: set[str]) -> None:
    folder, decisions = checkpoints.staging.folder, Decisions.read(checkpoints)
    if (folder / DECISIONS).exists():
        for name in ids:
            decisions.muted.pop(name, None)
            decisions.accepted.pop(name, None)
        decisions.draft(checkpoints)
    if ledger := read_json(folder / NOTIFIED):
        # The reason of the fleet's incident names its ids.
        rows = [row | {"reason": ""} if row["id"] is None else row for row in ledger["open"]]
        rows = [row for row in rows if id_text(row["id"]) not in ids]
        draft_json(checkpoints, NOTIFIED, ledger | {"open": rows})


def _rows_of(ids: set[str], archive: CurveSource) -> np.ndarray:
    if "id" not in archive.store.coords:
        raise InputError("This run's curves have no ids. They come from --id.")
    codes, names = factorize_block(archive.store.id.to_numpy())
    texts, dropped = list(map(label_text, names)), archive.dropped()
    known = {*texts, *stored_readings(archive.places[0]).ids}
    known |= set() if dropped is None else set(map(label_text, dropped["id"].unique()))
    for name in sorted(ids - known):
        raise InputError(f"This run has no id {name!r}. {suggest(name, sorted(known))}")
    gone = np.array([*(text in ids for text in texts), False])[codes]
    if gone.all():
        raise InputError("That would leave no curves. Remove the run's folder instead.")
    return np.asarray(gone)


def _own_groups(model: Model, archive: CurveSource, gone: np.ndarray) -> set[Hashable]:
    """The groups that only these curves belong to."""
    if not model.groups.named:
        return set()
    codes, names = factorize_block(archive.group_labels(model, np.arange(len(gone))))
    own = np.setdiff1d(codes[gone], codes[~gone])
    return set(names[own[own >= 0]])


def _forget_in_model(
    checkpoints: Checkpoints,
    model: Model,
    archive: CurveSource,
    kept: np.ndarray,
    groups: set[Hashable],
    ids: set[str],
) -> None:
    if model.groups.names.isin(groups).all():
        raise InputError("That would leave the model no fitted group. Add --refit.")
    published = checkpoints.staging.folder
    stamp = fingerprint(store_attributes(published / MODEL)["fingerprint"], archive.state)
    model.drop_groups(groups)
    forget_ids(model, id_keys(np.array(list(ids), object)))
    checkpoints.write_model(model, stamp)
    scores = checkpoints.scores()
    fit = scores.attrs["fit"] | {"curves": int(kept[: scores.attrs["fit"]["curves"]].sum())}
    copy_rows(scores, kept, checkpoints.staging.draft(SCORES)).finish(
        "scores", provenance(archive, scores, stamp, stamp) | {"fit": fit}
    )
    checkpoints.plan[SCORES] = "replace"
