"""Exit codes, by which a scheduler decides whether to try again."""

import re
from collections.abc import Iterator
from concurrent.futures import CancelledError

from .._errors import ClusterError, InputError, LockedError, StoreError

ALERTS = 8
_BUG, _BAD_INPUT, _CLUSTER, OUTAGE = 1, 3, 6, 7
# The first match counts. Click itself exits with 2 on a bad command line.
_CODES: tuple[tuple[type[BaseException], int], ...] = (
    (InputError, _BAD_INPUT),
    (FileNotFoundError, _BAD_INPUT),
    (LockedError, 5),
    (StoreError, 4),
    (ClusterError, _CLUSTER),
    (OSError, OUTAGE),
)
# By name, as these libraries are optional, and slow to import.
_NETWORK_FAILURES = {
    *("builtins.ConnectionError", "builtins.TimeoutError", "socket.gaierror"),
    *("botocore.ConnectionError", "botocore.HTTPClientError", "botocore.IncompleteReadError"),
    *("aiohttp.ClientConnectionError", "aiohttp.ClientPayloadError"),
}
_BAD_SETTINGS = {"botocore.BotoCoreError"}
_NO_WORKER = {"distributed.NoWorkerError", "distributed.NoValidWorkerError"}
_BUSY = (408, 409, 425, 429)
# S3 sends these with the status 400, though a retry may help.
_PASSING = ("RequestTimeout", "IncompleteBody", "BadDigest", "Throttling", "ThrottlingException")
_REFUSALS = {
    400: "refuses the request, so check the settings, and whether the credentials have expired",
    **dict.fromkeys((401, 403), "refuses access, so check the credentials"),
    **dict.fromkeys((405, 501), "does not support a request that is needed"),
}


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, and then each error that led to it.

    Libraries, fsspec above all, turn an outage into "no such file" or "unreadable".
    """
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _kinds(error: BaseException) -> set[str]:
    return {f"{each.__module__.partition('.')[0]}.{each.__name__}" for each in type(error).__mro__}


def _http_status(error: BaseException) -> int:
    if "aiohttp.ClientResponseError" in _kinds(error):
        return int(getattr(error, "status", 0))
    answer = getattr(error, "response", {}) if "botocore.ClientError" in _kinds(error) else {}
    if answer.get("Error", {}).get("Code") in _PASSING:
        return _BUSY[0]
    return int(answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


def _is_outage(error: BaseException) -> bool:
    status = _http_status(error)
    return status >= 500 or status in _BUSY or bool(_kinds(error) & _NETWORK_FAILURES)


def _is_of_shuffle(error: BaseException) -> bool:
    """Tell whether Dask's P2P shuffle has failed, which runs none of our code."""
    is_wrapped = isinstance(error, RuntimeError) and re.match(r"P2P \w+ failed", str(error))
    return bool(is_wrapped or any(kind.startswith("distributed.P2P") for kind in _kinds(error)))


def exit_code_and_message(error: BaseException) -> tuple[int, str]:
    """Return the exit code and the message for an error."""
    if isinstance(error, KeyboardInterrupt):
        return 130, "Interrupted."
    if "distributed.KilledWorker" in _kinds(error):
        return _CLUSTER, "Workers keep dying, most likely from lack of memory. Give them more."
    if _kinds(error) & _NO_WORKER:
        return _CLUSTER, f"The cluster has no worker for the job. {error}"
    if isinstance(error, CancelledError):
        return _CLUSTER, (
            "The cluster cancelled the work, as when its scheduler restarts or lacks a package. "
            "See the scheduler's log, and repeat the command."
        )
    if isinstance(error, RuntimeError) and "deserialization of the task graph" in str(error):
        return _CLUSTER, (
            f"The scheduler cannot load the work: {error.__cause__ or error}. "
            "Install the same packages there as here."
        )
    if _is_of_shuffle(error):
        return _CLUSTER, (
            f"The workers could not exchange data: {list(_chain(error))[-1]}. Check their logs "
            "and their scratch folders, and repeat the command."
        )
    if isinstance(error, MemoryError):
        return _CLUSTER, f"Memory ran out. {error}".strip()
    if not isinstance(error, ClusterError | LockedError):
        for refusal in filter(None, map(_REFUSALS.get, map(_http_status, _chain(error)))):
            return _BAD_INPUT, f"The server {refusal}: {error}"
        for cause in filter(_is_outage, _chain(error)):
            return OUTAGE, f"A server is down or busy, so try again later: {str(cause) or error}"
    if _kinds(error) & _BAD_SETTINGS:
        return _BAD_INPUT, f"Check the settings for S3: {error}"
    for kind, code in _CODES:
        if isinstance(error, kind):
            return code, str(error)
    return _BUG, f"Unexpected {type(error).__name__}: {error}. RPD_DASK_DEBUG=1 shows where."
