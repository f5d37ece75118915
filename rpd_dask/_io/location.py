"""Paths and URLs, which never print their credentials."""

import os
import re
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import fsspec

from .._errors import InputError
from .._text import redact

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Location:
    url: str

    @classmethod
    def of(cls, place: "PathLike | Location") -> "Location":
        """Local paths become absolute, since workers have their own working directory."""
        if isinstance(place, Location):
            return place
        text = os.fspath(place).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    def __getstate__(self) -> dict[str, str]:
        return {"url": self.url}

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        path = self.url if self.is_local else re.sub(r"\?[^/]*=.*", "", self.url)
        return os.path.basename(path)

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    @cached_property
    def _resolved(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True), self.url
        try:
            # Listings go stale as soon as a worker or another run writes.
            options = {} if self.url.startswith("http") else {"use_listings_cache": False}
            fs, path = fsspec.core.url_to_fs(self.url, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {redact(str(error))}") from None
        return fs, path

    @property
    def fs(self) -> Any:
        return self._resolved[0]

    @property
    def path(self) -> str:
        return self._resolved[1]

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_folder(self) -> bool:
        return bool(self.fs.isdir(self.path))

    def children(self) -> list[str]:
        if not self.is_folder():
            return []
        paths = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        return sorted(os.path.basename(path) for path in paths if path != self.path)

    def open(self, mode: str = "rb") -> Any:
        return self.fs.open(self.path, mode)

    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes) -> None:
        """Replace the file in one step; object stores do so by themselves."""
        if not self.is_local:
            self.fs.pipe_file(self.path, content)
            return
        draft = self.parent / f".{self.name}.{uuid.uuid4().hex}.partial"
        try:
            draft.fs.pipe_file(draft.path, content)
            os.replace(draft.path, self.path)
        finally:
            draft.remove()

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.path, recursive=True)

    def move_to(self, target: "Location") -> None:
        if self.is_local:
            os.makedirs(target.parent.path, exist_ok=True)
            os.replace(self.path, target.path)
        else:
            self.fs.mv(self.path, target.path, recursive=self.is_folder())
