"""A command's drafts. Each is complete in itself, so a repeat of the command finds it again."""

import xarray as xr

from ..._base.model import Model
from ..._base.saving import open_model, write_model
from ..._io.location import Location
from ..._io.store.format import open_store, store_attributes
from ..._io.store.staging import MODEL, SCORES, PublishPlan, Staging
from .layout import read_record, unfinished_error
from .record import RunRecord


class Drafts:
    """Tracks which outputs a command has drafted, and where each can be read.

    Once a run is monitored, every command keeps its incidents current, unless it says otherwise.
    """

    def __init__(self, staging: Staging, *, monitored: bool | None = None) -> None:
        self.staging = staging
        self.folder = staging.folder
        self.earlier = read_record(self.folder)  # The published one.
        was_monitored = bool(self.earlier and self.earlier.monitoring)
        self.monitored = was_monitored if monitored is None else monitored
        self.plan: PublishPlan = {}
        self._model: Model | None = None

    @property
    def finished(self) -> RunRecord:
        """The published record, for a command that needs a finished run."""
        if self.earlier is None:
            raise unfinished_error(self.folder)
        return self.earlier

    @property
    def model(self) -> Model:
        """The drafted or else the published model. It may be large, so it is loaded once."""
        if self._model is None:
            self._model = Model(open_model(self.place(MODEL)[0]))
        return self._model

    def reload_model(self) -> None:
        self._model = None

    def write_model(self, model: Model, fingerprint: str) -> None:
        write_model(model.estimator, self.new(MODEL), fingerprint)
        self._model = model

    def new(self, name: str) -> Location:
        """Return where to write a draft that will replace this output."""
        self.plan[name] = "replace"
        return self.staging.draft(name)

    def is_done(self, name: str, fingerprint: str, action: str = "replace") -> bool:
        """Tell whether this work is drafted or published. Unless published, it joins the plan."""
        if store_attributes(self.folder / name).get("fingerprint") == fingerprint:
            return True
        self.plan[name] = action
        return bool(store_attributes(self.staging.draft(name)).get("fingerprint") == fingerprint)

    def place(self, name: str) -> tuple[Location, Location | None]:
        """Return where an output is now and, if that is a patch, its base."""
        action = self.plan.get(name)
        if action is None:
            return self.folder / name, None
        return self.staging.draft(name), self.folder / name if action == "patch" else None

    def scores(self) -> xr.Dataset:
        place, base = self.place(SCORES)
        return open_store(place, "scores", base)

    def parts(self, fingerprint: str) -> Location:
        """Return the folder for the chunks of scores that are done so far."""
        return self.staging.draft(f"scores-{fingerprint}")

    def publish(self) -> None:
        """Move all drafts into place. The summary is drafted last, and marks them as finished."""
        self.staging.publish(self.plan, last_is_mark=True)
