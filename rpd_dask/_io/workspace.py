"""Changing outputs so that a crash at any moment leaves either the old ones or the new.

Everything is first written to a hidden folder. A plan, written in one step, then commits to
moving it into place. Each move can be repeated, so the next writer finishes a plan that a
crash cut short.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from .location import Location
from .lock import locked
from .stores import ROOT

Plan = dict[str, str]  # For each name, in order: "replace", "patch" or "remove".


@dataclass(frozen=True)
class Workspace:
    folder: Location  # Where the outputs go.
    hidden: Location
    confirm_lock: Callable[[], None]

    @classmethod
    @contextmanager
    def _open(
        cls, folder: Location, hidden: Location, output: Location, resumable: bool
    ) -> Iterator["Workspace"]:
        try:
            with locked(hidden / "lock", output) as confirm:
                work = cls(folder, hidden, confirm)
                work._carry_out()
                try:
                    yield work
                except BaseException:
                    if not resumable and not (hidden / "plan.json").exists():
                        work._clear()
                    raise
        finally:
            if hidden.is_local:
                with suppress(OSError):  # Stays while it holds work to resume.
                    os.rmdir(hidden.path)

    @classmethod
    def inside(cls, folder: Location) -> AbstractContextManager["Workspace"]:
        """For a folder of results. Drafts outlive a failure."""
        return cls._open(folder, folder / ".work", folder, True)

    @classmethod
    def beside(
        cls, output: Location, *, resumable: bool = False
    ) -> AbstractContextManager["Workspace"]:
        """For one store or file. If it belongs to a run, that run's lock guards it too."""
        if (output.parent / "summary.json").exists() and output.name in (
            "curves.zarr",
            "model.zarr",
            "scores.zarr",
        ):
            return cls._open(output.parent, output.parent / ".work", output, resumable)
        return cls._open(output.parent, output.parent / f".{output.name}.work", output, resumable)

    def draft(self, name: str) -> Location:
        return self.hidden / "new" / name

    def publish(self, plan: Plan, *, last_is_mark: bool = False) -> None:
        """Move the drafts into place. A mark of completion is absent while the others move."""
        self.confirm_lock()
        mark = list(plan)[-1] if plan and last_is_mark else None
        if plan:
            (self.hidden / "plan.json").write(json.dumps({"steps": plan, "mark": mark}).encode())
        self._carry_out()
        self._clear()

    def _clear(self) -> None:
        for name in self.hidden.children():
            if name != "lock":
                (self.hidden / name).remove()

    def _carry_out(self) -> None:
        record = self.hidden / "plan.json"
        if not record.exists():
            return
        plan = json.loads(record.read())
        if plan["mark"] and self.draft(plan["mark"]).exists():
            self._set_aside(plan["mark"])
        for name, action in plan["steps"].items():
            draft, target = self.draft(name), self.folder / name
            if action == "remove":
                self._set_aside(name)
            elif draft.exists():
                if action == "replace" and draft.is_folder():
                    self._set_aside(name)
                _transfer(draft, target)
        record.remove()
        self._clear()

    def _set_aside(self, name: str) -> None:
        target = self.folder / name
        if not target.is_local:
            (target / ROOT).remove()
            target.remove()
        elif target.exists():
            (self.hidden / "old" / name).remove()
            target.rename_to(self.hidden / "old" / name)


def _transfer(draft: Location, target: Location) -> None:
    """Locally by renaming; remotely by copying, so that the draft stays whole for a retry."""
    move = Location.rename_to if draft.is_local else Location.copy_to
    if not draft.is_folder() or (draft.is_local and not target.exists()):
        move(draft, target)
        return
    # Chunks, then the arrays' metadata, then the root, which says how long the arrays are.
    for name in sorted(draft.files(), key=lambda name: (name.endswith(ROOT), -name.count("/"))):
        move(draft / name, target / name)
