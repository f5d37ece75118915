"""A small remote file that changes only if nobody has changed it since it was read."""

from collections.abc import Iterator
from contextlib import contextmanager

from fsspec.asyn import sync

from .location import Location

_LOST_RACE = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey", "412", "409"}


class ChangedError(Exception):
    """The file is no longer at the version that was read."""


class ConditionalFile:
    """A version of None stands for no file.

    fsspec can only create a file exclusively. Beyond that, this compares and then writes.
    """

    def __init__(self, place: Location) -> None:
        self.place = place

    @staticmethod
    def at(place: Location) -> "ConditionalFile":
        return (_S3File if "s3" in place.fs.protocol else ConditionalFile)(place)

    def read(self) -> tuple[bytes, str | None]:
        try:
            content = self.place.read()
        except FileNotFoundError:
            return b"", None
        return content, content.hex()

    def write(self, content: bytes, version: str | None) -> None:
        self._require(version)
        try:
            mode = "create" if version is None else "overwrite"
            self.place.fs.pipe_file(self.place.path, content, mode=mode)
        except FileExistsError:
            raise ChangedError from None

    def remove(self, version: str) -> None:
        self._require(version)
        self.place.remove()

    def _require(self, version: str | None) -> None:
        if self.read()[1] != version:
            raise ChangedError


@contextmanager
def _racing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if getattr(error.__cause__, "response", {}).get("Error", {}).get("Code") in _LOST_RACE:
            raise ChangedError from None
        raise


class _S3File(ConditionalFile):
    """S3 itself checks the ETag, in the same request."""

    def _call(self, method: str, **arguments: object) -> dict:
        bucket, key, _ = self.place.fs.split_path(self.place.path)
        return self.place.fs.call_s3(method, Bucket=bucket, Key=key, **arguments)

    def read(self) -> tuple[bytes, str | None]:
        try:
            answer = self._call("get_object")
        except FileNotFoundError:
            return b"", None
        try:
            return sync(self.place.fs.loop, answer["Body"].read), answer["ETag"]
        finally:
            answer["Body"].close()

    def write(self, content: bytes, version: str | None) -> None:
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        with _racing():
            self._call("put_object", Body=content, **condition)

    def remove(self, version: str) -> None:
        with _racing():
            self._call("delete_object", IfMatch=version)
