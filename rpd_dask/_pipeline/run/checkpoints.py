"""The stages of a run. Each leaves a complete draft, which a repeat of the command finds again."""

import numpy as np
import xarray as xr

from ..._base.model import Model
from ..._base.saving import open_model, write_model
from ..._curves.curves import Curves
from ..._dask.blocks import Array, is_lazy
from ..._dask.execution import compute
from ..._dask.resources import active_client
from ..._errors import TooFewCurvesError, ignore_skipped_groups
from ..._io.executor import workers_see
from ..._io.location import Location
from ..._io.store.format import open_store, store_attributes, write_store
from ..._io.store.staging import MODEL, SCORES, PublishPlan, Staging
from ..._outliers.base import Detector
from ..curve_source import CurveSource
from .folder import finished_summary
from .scoring import compute_resumably, scores_dataset


class Checkpoints:
    """Tracks which outputs a command has drafted, and where each can be read."""

    def __init__(self, staging: Staging, *, finds_incidents: bool = False) -> None:
        self.staging, self.finds_incidents = staging, finds_incidents
        self.plan: PublishPlan = {}
        self._model: Model | None = None

    @classmethod
    def of_finished_run(cls, staging: Staging) -> "Checkpoints":
        """Once a run is monitored, every command keeps its incidents current."""
        return cls(staging, finds_incidents="incidents" in finished_summary(staging.folder))

    @property
    def model(self) -> Model:
        """The drafted or else the published one. It may be large, so it is loaded once."""
        if self._model is None:
            self._model = Model(open_model(self.place(MODEL)[0]))
        return self._model

    def reload_model(self) -> None:
        self._model = None

    def write_model(self, model: Model, fingerprint: str) -> None:
        write_model(model.estimator, self.staging.draft(MODEL), fingerprint)
        self.plan[MODEL], self._model = "replace", model

    def is_done(self, name: str, fingerprint: str, action: str = "replace") -> bool:
        """Whether this work is drafted or published. Unless published, it joins the plan."""
        if store_attributes(self.staging.folder / name).get("fingerprint") == fingerprint:
            return True
        self.plan[name] = action
        return bool(store_attributes(self.staging.draft(name)).get("fingerprint") == fingerprint)

    def place(self, name: str) -> tuple[Location, Location | None]:
        """Where a store is now and, if that is a patch, its base."""
        action, published = self.plan.get(name), self.staging.folder / name
        if action is None:
            return published, None
        return self.staging.draft(name), published if action == "patch" else None

    def scores(self) -> xr.Dataset:
        place, base = self.place(SCORES)
        return open_store(place, "scores", base)

    def parts(self, fingerprint: str) -> Location:
        return self.staging.draft(f"scores-{fingerprint}")

    def fit_and_score(
        self,
        detector: Detector,
        archive: CurveSource,
        fingerprint: str,
        window: np.ndarray | None = None,
    ) -> None:
        """Draft the model and all scores. ``window`` marks the curves to fit on."""
        done = [self.is_done(name, fingerprint) for name in (MODEL, SCORES)]
        self.reload_model()
        if all(done):
            return
        model = Model(detector)
        curves = archive.curves(model).persist_if_small()
        reference = curves if window is None else model.prepare(archive.lazy(window.nonzero()[0]))
        learned, scores = self.staging.draft("learned.zarr"), None
        if store_attributes(learned).get("fingerprint") == fingerprint:
            model = _reopened(learned)
        else:
            scores = _learn(model, reference, archive, score=window is None)
            if scores is None or is_lazy(scores):  # Scoring is long, and may be cut short.
                write_model(detector, learned, fingerprint)
                if model.groups.named:  # Then each task reads its own groups from there.
                    model, scores = _reopened(learned), None
        depths = compute_resumably(
            model.score(curves) if scores is None else scores, self.parts(fingerprint)
        )
        del scores  # Lets the workers drop what the fit kept for them.
        if window is None:
            flagged = model.calibrate(reference, depths)
            fit = counts_of_fit(len(curves), depths, flagged)
        else:
            depths = np.asarray(compute("Scoring", depths)[0])
            own = model.calibrate(reference, depths[window])
            fit = counts_of_fit(len(curves), depths[window], own)
            flagged = np.asarray(model.flag(curves, depths))
            flagged[window] = own
        self.write_model(model, fingerprint)
        dataset = scores_dataset(model, curves, depths, flagged)
        self.write_scores(dataset, archive, fingerprint, fingerprint, fit)

    def write_scores(
        self,
        scores: xr.Dataset,
        archive: CurveSource,
        fingerprint: str,
        model: str,
        fit: dict[str, int],
    ) -> None:
        attributes = provenance(archive, scores, fingerprint, model) | {"fit": fit}
        write_store(scores, self.staging.draft(SCORES), "scores", attributes)
        self.plan[SCORES] = "replace"


def _reopened(place: Location) -> Model:
    """Only workers that see the store can be left to read from it."""
    return Model(open_model(place, defer=active_client() is None or workers_see([place])))


def provenance(
    archive: CurveSource, scores: xr.Dataset, fingerprint: str, model: str
) -> dict[str, object]:
    """What an update needs in order to tell which scores are out of date."""
    of_curves = {key: archive.attributes.get(key) for key in ("origin", "revision")}
    if "odd_view" in scores:  # Only the multi-view detector judges a period so far.
        of_curves["interim"] = archive.unfinished_date
    return {"fingerprint": fingerprint, "model": model, **of_curves}


def counts_of_fit(n: int, depths: Array, flagged: Array) -> dict[str, int]:
    scored, outliers = compute("Counting outliers", np.isfinite(depths).sum(), flagged.sum())
    return {"curves": n, "scored": int(scored), "outliers": int(outliers)}


def _learn(model: Model, curves: Curves, archive: CurveSource, *, score: bool) -> Array | None:
    try:
        with ignore_skipped_groups():  # The summary lists them.
            if score:
                return model.learn_and_score(curves)
            model.learn(curves)
            return None
    except TooFewCurvesError as error:
        if not (unscored := archive.attributes.get("curves", {}).get("unscored")):
            raise
        raise TooFewCurvesError(
            f"{error} {unscored} curves lack over a quarter of their points; "
            "check --step and --missing."
        ) from None
