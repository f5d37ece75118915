"""Paths and URLs, which never print their credentials."""

import glob
import os
import re
import shutil
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Literal
from urllib.parse import unquote

import fsspec

from .._errors import InputError, WrongTypeError
from .._text import redact, remember_secrets

PathLike = str | os.PathLike[str]
ROOT = "zarr.json"


@dataclass(frozen=True, repr=False)
class Location:
    url: str

    @classmethod
    def parse(cls, place: "PathLike | Location") -> "Location":
        """Local paths become absolute, since workers have their own working directory."""
        if isinstance(place, Location):
            return place
        if not isinstance(place, str | os.PathLike):
            raise WrongTypeError.for_value(place, "a path or a URL")
        text = os.fspath(place).removeprefix("file://")
        remember_secrets(text)
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url if self.is_local else redact(self.url)

    __repr__ = __str__

    def __getstate__(self) -> dict[str, str]:
        return {"url": self.url}

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.startswith("http")

    @property
    def name(self) -> str:
        path = self.url if self.is_local else re.sub(r"\?[^/]*=.*", "", self.url)
        return os.path.basename(path)

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    def matches(self) -> "list[Location] | None":
        """What a pattern such as ``*.nc`` stands for; None if this is no pattern."""
        if self.is_http or not glob.has_magic(self.path) or self.exists():
            return None
        return [self.sibling(path) for path in sorted(self.fs.glob(self.path))]

    def sibling(self, path: str) -> "Location":
        """Another path on the same file system, with the same credentials."""
        if self.is_local or not self.url.endswith(self.path.lstrip("/")):
            return Location(path if self.is_local else self.fs.unstrip_protocol(path))
        return Location(self.url.removesuffix(self.path.lstrip("/")) + path.lstrip("/"))

    def for_fsspec(self) -> tuple[str, dict[str, str | bool]]:
        """The URL and its storage options."""
        if self.is_http:
            return self.url, {}
        # Listings go stale as soon as a worker or another run writes.
        options: dict[str, str | bool] = {"use_listings_cache": False}
        if keyed := re.fullmatch(r"(s3a?://)([^:/@]+):([^@]*)@(.*)", self.url):
            return keyed[1] + keyed[4], options | {
                "key": unquote(keyed[2]),
                "secret": unquote(keyed[3]),
            }
        return self.url, options

    @cached_property
    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True), self.url
        url, options = self.for_fsspec()
        try:
            fs, path = fsspec.core.url_to_fs(url, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {redact(str(error))}") from None
        return fs, path

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolved[0]

    @property
    def path(self) -> str:
        return self._resolved[1]

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def absence(self) -> OSError:
        """Why it does not seem to exist. To fsspec, a host that is busy or refuses has no files."""
        try:
            if self.is_http:
                self.read()
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                return error
        return FileNotFoundError(f"{self} does not exist.")

    def is_folder(self) -> bool:
        # Over HTTP, fsspec takes any page for a listing.
        if self.is_http:
            return self.name.endswith(".zarr") or (".zarr/" in self.url and "." not in self.name)
        return bool(self.fs.isdir(self.path))

    def children(self) -> list[str]:
        if not self.is_folder():
            return []
        paths = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        return sorted(os.path.basename(path) for path in paths if path != self.path)

    def open(self, mode: Literal["rb", "wb"] = "rb") -> IO[bytes]:
        return self.fs.open(self.path, mode)

    def read(self) -> bytes:
        try:
            return bytes(self.fs.cat_file(self.path))
        except Exception as error:
            if isinstance(error, OSError) or not self.is_http:
                raise
            # aiohttp's errors share no base with OSError.
            raise ConnectionError(f"Cannot read {self}: {redact(str(error))}") from None

    def read_into(self, buffer: memoryview, start: int) -> None:
        if self.is_local:
            with open(self.path, "rb") as file:
                file.seek(start)
                size = file.readinto(buffer)
        else:
            content = self.fs.cat_file(self.path, start, start + len(buffer))
            buffer[: (size := len(content))] = content
        if size != len(buffer):
            raise OSError(f"{self} has become shorter while it was being read.")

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

    def files(self) -> list[str]:
        """The relative path of every file below this folder."""
        return [path[len(self.path) + 1 :] for path in self.fs.find(self.path)]

    def remove(self) -> None:
        """Zarr's metadata goes first, so that a store that is half removed does not look whole."""
        # By exact names: fsspec would read a bracket in a path as a pattern.
        if self.is_local and os.path.isdir(self.path):
            (self / ROOT).remove()
            shutil.rmtree(self.path)
        elif self.is_folder():
            for name in sorted(self.files(), key=lambda name: not name.endswith(ROOT)):
                self.fs.rm_file((self / name).path)
        elif self.exists():
            self.fs.rm_file(self.path)

    def copy_to(self, target: "Location") -> None:
        """Copy one file."""
        if self.fs is target.fs:
            self.fs.cp_file(self.path, target.path)
        else:
            target.write(self.read())

    def rename_to(self, target: "Location") -> None:
        """Move a local file or folder in one step."""
        os.makedirs(target.parent.path, exist_ok=True)
        os.replace(self.path, target.path)
