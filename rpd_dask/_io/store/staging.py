"""Changing outputs so that a crash at any moment leaves either the old ones or the new.

Everything is first written to a hidden folder. A plan, written in one step, then commits to
moving it into place. Each move can be repeated, so the next writer finishes a plan that a
crash cut short. Against a power loss, each step is on the disk before the next begins.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..._errors import StoreError
from ..location import ROOT, Location
from ..periods import Duration, duration_seconds
from .lock import DRAFTS, Commit, OutputLock, locked

PublishPlan = dict[str, str]  # For each name, in order: "replace", "patch" or "remove".
_SET_ASIDE = "old"
CURVES, MODEL, SCORES = "curves.zarr", "model.zarr", "scores.zarr"


@dataclass(frozen=True)
class Staging:
    folder: Location  # Where the outputs go.
    hidden: Location
    lock: OutputLock

    @classmethod
    @contextmanager
    def _open(
        cls, folder: Location, hidden: Location, output: Location, resumable: bool, wait: Duration
    ) -> Iterator["Staging"]:
        try:
            with locked(hidden / "lock", output, duration_seconds(wait, "--wait")) as lock:
                staging = cls(folder, hidden, lock)
                if plan := lock.committed():
                    staging._carry_out(plan)
                elif resumable and lock.earlier_drafts:
                    _copy_if_at_rest(hidden / lock.earlier_drafts, hidden / lock.drafts)
                try:
                    yield staging
                except BaseException:
                    with suppress(Exception):  # The first error tells more.
                        if not resumable and not lock.committed():
                            staging._clear()
                    raise
        finally:
            if hidden.is_local:
                with suppress(OSError):  # Stays while it holds work to resume.
                    os.rmdir(hidden.path)

    @classmethod
    def inside(cls, folder: Location, wait: Duration = None) -> AbstractContextManager["Staging"]:
        """Lock a folder of results, and stage its changes inside it. Drafts outlive a failure."""
        return cls._open(folder, folder / ".work", folder, True, wait)

    @classmethod
    def for_run(cls, folder: Location, wait: Duration = None) -> AbstractContextManager["Staging"]:
        """Lock a run's folder, which must exist, and stage its changes as ``inside`` does."""
        if not folder.is_folder():
            raise FileNotFoundError(f"{folder} does not exist. Make it with rpd-dask run.")
        return cls.inside(folder, wait)

    @classmethod
    def beside(
        cls, output: Location, *, resumable: bool = False, wait: Duration = None
    ) -> AbstractContextManager["Staging"]:
        """Lock one store or file, and stage its changes beside it.

        If it belongs to a run, that run's lock guards it too.
        """
        # While a run publishes, it has no summary; by the third look, it may have one again.
        signs = (output.parent / name for name in ("summary.json", ".work", "summary.json"))
        if output.name in (CURVES, MODEL, SCORES) and any(sign.exists() for sign in signs):
            return cls._open(output.parent, output.parent / ".work", output, resumable, wait)
        return cls._open(
            output.parent, output.parent / f".{output.name}.work", output, resumable, wait
        )

    def draft(self, name: str) -> Location:
        return self.hidden / self.lock.drafts / name

    def publish(self, steps: PublishPlan, *, last_is_mark: bool = False) -> None:
        """Move the drafts into place. A mark of completion is absent while the others move."""
        mark = list(steps)[-1] if last_is_mark else None
        plan = Commit(steps=steps, mark=mark, drafts=self.lock.drafts)
        self._require_drafts(plan)
        self._drafts_of(plan).sync(contents=True)
        for folder in (self.hidden, self.folder, self.folder.parent):
            folder.sync()
        self.lock.commit(plan)
        self._carry_out(plan)

    def _drafts_of(self, plan: Commit) -> Location:
        return self.hidden / plan.get("drafts", DRAFTS)

    def _require_drafts(self, plan: Commit) -> None:
        for name, action in plan["steps"].items():
            draft = self._drafts_of(plan) / name
            if action != "remove" and not (draft / ROOT if draft.is_folder() else draft).exists():
                self.lock.confirm()  # Most likely, a later writer removed it.
                raise StoreError(
                    f"The draft of {self.folder / name} is missing, so it cannot be published. "
                    f"Remove {self.hidden}, and repeat the command."
                )

    def _clear(self) -> None:
        names = [name for name in self.hidden.children() if name.startswith((DRAFTS, _SET_ASIDE))]
        self.lock.confirm()  # After the listing, so that none of these is a later writer's.
        for name in names:
            (self.hidden / name).remove()

    def _carry_out(self, plan: Commit) -> None:
        drafts = self._drafts_of(plan)
        if not drafts.is_local:  # On a disk, a draft that is gone has been moved into place.
            self._require_drafts(plan)
        if plan["mark"] and (drafts / plan["mark"]).exists():
            self._set_aside(plan["mark"])
        for name, action in plan["steps"].items():
            draft = drafts / name
            if action == "remove":
                self._set_aside(name)
            elif draft.exists():
                if action == "replace" and draft.is_folder():
                    self._set_aside(name)
                _transfer(draft, self.folder / name, self.lock)
        self.lock.commit(None)
        self._clear()

    def _set_aside(self, name: str) -> None:
        target = self.folder / name
        if not target.is_local:
            files = [target / each for each in _roots_last(target.files())[::-1] if each]
            self.lock.confirm()
            for file in files or ([target] if target.exists() else []):
                self.lock.confirm(hurried=True)
                file.fs.rm_file(file.path)
        elif target.exists():
            (self.hidden / _SET_ASIDE / name).remove()
            target.rename_to(self.hidden / _SET_ASIDE / name)
            target.parent.sync()


def _roots_last(names: Iterable[str]) -> list[str]:
    """Sort a store's files: chunks, then the arrays' metadata, then the root.

    The root says how long the arrays are.
    """
    return sorted(names, key=lambda name: (name.endswith(ROOT), -name.count("/")))


def _transfer(draft: Location, target: Location, lock: OutputLock) -> None:
    """Move a draft to its target: locally by renaming, and remotely by copying.

    A remote draft thus stays whole for a retry.
    """
    move = Location.rename_to if draft.is_local else Location.copy_to
    if not draft.is_folder() or (draft.is_local and not target.exists()):
        moves = [(draft, target)]
    else:
        moves = [(draft / name, target / name) for name in _roots_last(draft.files())]
    lock.confirm()
    for source, place in moves:
        lock.confirm(hurried=True)
        move(source, place)
    if target.is_local:
        changed = {folder for _, place in moves for folder in Path(place.path).parents}
        for folder in changed.difference(Path(target.parent.path).parents):
            Location(str(folder)).sync()


def _copy_if_at_rest(drafts: Location, own: Location) -> None:
    """Copy an earlier writer's drafts, and discard the copy if they change meanwhile.

    Work resumes from a copy, as a writer that only seemed dead may wake up and go on writing.
    """
    before = drafts.files()
    names = _roots_last(before)
    with suppress(FileNotFoundError):
        for roots in (False, True):
            for name in names:
                if name.endswith(ROOT) == roots:
                    (drafts / name).copy_to(own / name)
            if drafts.files() != before:
                break
        else:
            return
    own.remove()
