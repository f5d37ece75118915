"""Paths and URLs, which never print their credentials."""

import errno
import glob
import gzip
import lzma
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import IO, Any, Literal
from urllib.parse import unquote
from zipfile import BadZipFile

import fsspec

from .._errors import InputError, WrongTypeError, warn_of_input
from .._text import format_names, redact, remember_secrets

PathLike = str | os.PathLike[str]
ROOT = "zarr.json"

_IMPOSSIBLE_NAME = (errno.ENAMETOOLONG, errno.EINVAL)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF)
# What decoders raise, beside a plain OSError. XML's parsers raise a SyntaxError.
_OF_DAMAGE = (
    gzip.BadGzipFile,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    BadZipFile,
    SyntaxError,
    NotImplementedError,
)
# What shells hide, and what Spark, Hadoop and file systems keep for themselves.
_HIDDEN = re.compile(
    r"\..*|_(SUCCESS|temporary|(common_|spark_)?metadata|(started|committed)_.*)|__MACOSX"
    r"|.*_\$folder\$|lost\+found"
)
# What is hardly ever data. Only the name says so, and so a warning lists these.
_STRAY = re.compile(
    r"""(?!.*=)  # Not a Hive partition.
    ( _.* | ~\$.* | thumbs\.db | summary\.json | (.*[-_. ])? read_?me ([-_. ].*)?
    | (licen[cs]e|copying|notice|changelog|citation|manifest|metadata|schema|datapackage
       |checksums?|(md5|sha\d+)(sums?)?) (\.\w+)?
    | (.*[-_. ])? (licen[cs]e|manifest|metadata|schema|checksums?) ([-_. ].*)? \.(json|txt|xml)
    | .*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|ya?ml|toml|ini|cff|py|ipynb|sh
           |(md5|sha\d+)(sum)?|crc|sig|manifest|meta|meta\.json)
    | .*~ | .*\.(bak|tmp|(file)?part|partial|crdownload|inprogress|_copying_)  # Old or half copies.
    )""",
    re.IGNORECASE | re.VERBOSE,
)


@contextmanager
def warning_of_strays() -> Iterator[list["Location"]]:
    """Yield a list that collects the files which listings leave out, and then warn of them once."""
    strays: list[Location] = []
    yield strays
    if strays:
        names = format_names(dict.fromkeys(each.name for each in strays))
        warn_of_input(
            f"Left out, as their names are not those of data files: {names}. "
            "To read one, give its own path."
        )


@contextmanager
def naming_damage(name: object, *more: type[Exception]) -> Iterator[None]:
    """Turn a failure to decode content into an ``InputError`` that names the file.

    Such content is bad input, which no retry would mend.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # A failure of the disk or the network has a number, a class of its own or a cause.
        is_plain = type(error) is OSError and error.errno is None and error.__cause__ is None
        if is_plain or isinstance(error, (*_OF_DAMAGE, *more)):
            raise InputError(f"{name} is damaged or cut short: {error}") from error
        raise


def _flush_drive(descriptor: int) -> None:
    """Flush a file to the disk, also past the drive's own cache, where macOS's fsync leaves it."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # Network file systems lack it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


@dataclass(frozen=True, repr=False)
class Location:
    url: str

    @classmethod
    def parse(cls, place: "PathLike | Location") -> "Location":
        """Return the location of a path or a URL.

        Local paths become absolute, since workers have their own working directory.
        """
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
        return Location(f"{self.url.removesuffix('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.startswith("http")

    @property
    def is_s3(self) -> bool:
        return "s3" in self.fs.protocol

    @property
    def name(self) -> str:
        path = self.url if self.is_local else re.sub(r"\?[^/]*=.*", "", self.url)
        return os.path.basename(path)

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    def matches(self, strays: "list[Location]") -> "list[Location] | None":
        """Return the matches of a pattern such as ``*.nc``, or None if this is no pattern.

        fsspec's glob would take a folder that it fails to list for an empty one.
        """
        if self.is_http or not glob.has_magic(self.path) or self.exists():
            return None
        parts = self.posix_path.split("/")
        first = next(number for number, part in enumerate(parts) if glob.has_magic(part))
        root = "/".join(parts[:first])
        if not root or (self.is_local and first == 1):  # "C:" would be that drive's current folder.
            root += "/"
        found = self._sibling(root)._expand(parts[first:], strays)
        if self.is_local:  # So that each is spelled as its own path would be.
            found = (Location.parse(file.url) for file in found)
        return sorted(set(found), key=lambda each: each.url)

    def _expand(self, parts: Sequence[str], strays: "list[Location]") -> "Iterator[Location]":
        part, *rest = parts
        if not rest:
            yield from self.members(strays, part)
        elif part == "**":
            yield from self._expand(rest, strays)
            # Links are not followed, as they may lead in a circle.
            folders = [name for name, kind in self._entries().items() if kind == "directory"]
            for folder in self._matching(folders, "*", strays):
                yield from folder._expand(parts, strays)
        else:
            for member in self.members(strays, part) if glob.has_magic(part) else [self / part]:
                yield from member._expand(rest, strays)

    def members(self, strays: "list[Location]", pattern: str = "*") -> "list[Location]":
        """Return a folder's entries that match the pattern, less those that are no data."""
        return self._matching(self.children(), pattern, strays)

    def _matching(
        self, names: list[str], pattern: str, strays: "list[Location]"
    ) -> "list[Location]":
        """Return the entries with these names that match the pattern, and are not hidden or stray.

        A pattern that itself looks hidden or stray, as ``_*.csv`` does, asks for such names.
        """
        names = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
        if not _HIDDEN.fullmatch(pattern):
            names = [name for name in names if not _HIDDEN.fullmatch(name)]
        if not _STRAY.fullmatch(pattern):
            strays += [self / name for name in names if _STRAY.fullmatch(name)]
            names = [name for name in names if not _STRAY.fullmatch(name)]
        return [self / name for name in names]

    def _sibling(self, path: str) -> "Location":
        """Return the location of another path on this file system, with the same credentials."""
        if self.is_local or not self.url.endswith(self.path.lstrip("/")):
            return Location(path if self.is_local else self.fs.unstrip_protocol(path))
        return Location(self.url.removesuffix(self.path.lstrip("/")) + path.lstrip("/"))

    def for_fsspec(self) -> tuple[str, dict[str, str | bool]]:
        """Return the URL and the storage options with which fsspec opens this location."""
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

    @property
    def posix_path(self) -> str:
        """The path with forward slashes, on Windows too."""
        return str(self.fs._strip_protocol(self.path)) if self.is_local else self.path

    def info(self) -> dict[str, Any]:
        """Return fsspec's details of this path, which are empty if nothing is there.

        Other failures are raised, where fsspec's ``exists`` would hide them as an absence.
        """
        try:
            return dict(self.fs.info(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except OSError as error:
            if self.is_local and error.errno in _IMPOSSIBLE_NAME:
                return {}
            raise

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path) if self.is_http else self.info())

    def absence(self) -> OSError:
        """Return the error that says why this location does not seem to exist.

        To fsspec, a host that is busy or refuses has no files.
        """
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
        if self.is_s3:  # A folder may have an object of the same name; s3fs hides no failure.
            return bool(self.fs.isdir(self.path))
        return self.info().get("type") == "directory"

    def _entries(self) -> dict[str, str]:
        """Return the name and type of each entry of a folder."""
        entries = self.fs.ls(self.path, detail=True) if self.is_folder() else []
        kinds = {entry["name"].rstrip("/"): entry["type"] for entry in entries}
        return {os.path.basename(path): kinds[path] for path in kinds if path != self.path}

    def children(self) -> list[str]:
        return sorted(self._entries())

    @contextmanager
    def open(self, mode: Literal["rb", "wb"] = "rb") -> Iterator[IO[bytes]]:
        with (
            self.fs.open(self.path, mode) as file,
            naming_damage(self) if mode == "rb" else nullcontext(),
        ):
            yield file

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

    def write(self, content: bytes, *, sync: bool = True) -> None:
        """Replace the file in one step; with ``sync``, even across a power loss.

        Object stores do so anyway.
        """
        if not self.is_local:
            self.fs.pipe_file(self.path, content)
            return
        draft = self.parent / f".{self.name}.{uuid.uuid4().hex}.partial"
        try:
            draft.fs.pipe_file(draft.path, content)
            # Zarr's metadata vouches for the whole store, as when a command resumes.
            if self.name == ROOT:
                self.parent.sync(contents=True)
            if sync:
                draft.sync()
            os.replace(draft.path, self.path)
        finally:
            draft.remove()

    def sync(self, *, contents: bool = False) -> None:
        """Wait until a local file, or a folder's list of names, is on the disk."""
        if self.is_local:
            self._sync(contents, _flush_drive)

    def _sync(self, contents: bool, flush: Callable[[int], None]) -> None:
        for name in self.children() if contents else ():
            (self / name)._sync(True, os.fsync)  # To flush the drive once serves them all.
        try:
            descriptor = os.open(self.path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        except (FileNotFoundError, PermissionError):  # Windows opens no folder.
            return
        try:
            flush(descriptor)
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise
        finally:
            os.close(descriptor)

    def files(self) -> dict[str, dict[str, Any]]:
        """Return the relative path of every file below this folder, in order, with its details."""
        # Object stores list all in one go. Elsewhere, fsspec omits a folder that it cannot list.
        is_flat = self.fs.async_impl and not self.is_http
        found = self.fs.find(self.path, detail=True) if is_flat else dict(self._walk(self.path))
        return {path[len(self.path) + 1 :]: found[path] for path in sorted(found)}

    def _walk(self, folder: str) -> Iterator[tuple[str, dict[str, Any]]]:
        try:
            entries = self.fs.ls(folder, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            if self.is_http:
                raise InputError(f"The host of {self} lists no files. Copy it here.") from None
            return
        for entry in entries:
            if entry["type"] != "directory":
                yield entry["name"], entry
            elif (path := entry["name"].rstrip("/")) != folder:
                yield from self._walk(path)

    def remove(self) -> None:
        """Remove this file or folder, if it exists.

        Zarr's metadata goes first, so that a store that is half removed does not look whole.
        """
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
