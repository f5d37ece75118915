"""The errors that name a user's mistake or a damaged file, as opposed to a bug."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._text import type_name


class InputError(ValueError):
    """The curves, a parameter or a file cannot be used; the message says why.

    Examples
    --------
    >>> import xarray as xr
    >>> from rpd_dask import InputError, open_curves
    >>> try:
    ...     open_curves(xr.Dataset({"load": (("day", "t"), [[1, 2]])}), variable="loads")
    ... except InputError as error:
    ...     print(error)
    There is no variable 'loads'. Did you mean 'load'?
    """


class TooFewCurvesError(InputError):
    """A fit got fewer complete curves than it needs."""


class StoreError(OSError):
    """A store is incomplete, damaged or from a newer release, or an output is taken.

    Examples
    --------
    A folder that holds other files is never overwritten.

    >>> import tempfile
    >>> from pathlib import Path
    >>> from rpd_dask import StoreError, datasets, ingest
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Path(folder, "notes.txt").touch()
    ...     try:
    ...         ingest(datasets.simulate("D1", n=10), folder)
    ...     except StoreError as error:
    ...         print("already holds something else" in str(error))
    True
    """


class ClusterError(OSError):
    """A cluster cannot be reached, or runs other software than the client.

    Examples
    --------
    It is an :class:`OSError`, so a handler for other failures of the network catches it too.

    >>> from rpd_dask import ClusterError
    >>> try:
    ...     raise ClusterError("The scheduler does not answer.")
    ... except OSError as error:
    ...     print(error)
    The scheduler does not answer.
    """


class AlertsError(Exception):
    """The latest data has alerts, and ``fail_on_alerts`` was set. The results are published.

    Parameters
    ----------
    summary : dict
        What the call would have returned. It is kept as the attribute ``summary``.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     try:
    ...         rpd.run(curves, folder, fail_on_alerts=True)
    ...     except rpd.AlertsError as error:
    ...         print(error, error.summary["alerts"][0]["kind"])
    The latest data has alerts: 2. outlier
    """

    def __init__(self, summary: dict[str, Any]) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        if "opened" in self.summary:
            return f"Incidents have opened: {len(self.summary['opened']):,}."
        return f"The latest data has alerts: {self.summary['n_alerts']:,}."


class InputWarning(UserWarning):
    """The input was used, but perhaps not as it was meant.

    Examples
    --------
    >>> import warnings
    >>> from rpd_dask import InputWarning, datasets, ingest
    >>> curves = datasets.simulate("D1", n=10)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", InputWarning)
    ...     once = ingest([curves, curves])
    >>> print(caught[0].message)
    Some inputs are exact copies of others, and were read once.
    """


class SkippedGroupWarning(UserWarning):
    """Some groups could not be fitted, so their curves have no depth.

    Examples
    --------
    >>> import warnings
    >>> from rpd_dask import GroupedDepth, SkippedGroupWarning, datasets
    >>> curves = datasets.simulate("D1", n=50, m=1)  # One curve alone has the label 1.
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", SkippedGroupWarning)
    ...     depth = GroupedDepth(by="label").fit(curves)
    >>> print(caught[0].message)
    No depth for the groups '1'; see skipped_ for the reasons.
    """


class VersionMismatchError(ClusterError):
    """A node runs other software, so what it computed cannot be trusted."""


class LockedError(StoreError):
    """Another process is writing to the same output, and ``wait`` has run out.

    Examples
    --------
    Nothing has been changed, so a scheduler can simply try again.

    >>> from rpd_dask import LockedError, StoreError
    >>> issubclass(LockedError, StoreError)
    True
    """


class DeliveryError(ConnectionError):
    """A message was not delivered. The results are published, and ``summary`` has their news."""

    def __init__(self, problem: str, summary: dict[str, Any]) -> None:
        super().__init__(f"{problem} The results are published, and the next call sends the news.")
        self.problem = problem
        self.summary = summary

    def __reduce__(self) -> tuple[type, tuple[str, dict[str, Any]]]:
        return type(self), (self.problem, self.summary)


class WrongTypeError(InputError, TypeError):
    """An object of a type that cannot be read."""

    @classmethod
    def for_value(cls, value: object, wanted: str) -> "WrongTypeError":
        return cls(f"An object of type {type_name(value)} cannot be read. Give {wanted}.")


@contextmanager
def ignore_skipped_groups() -> Iterator[None]:
    """Silence the warning of skipped groups, for a caller that tells of them in its own way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkippedGroupWarning)
        yield


def warn_of_input(message: str) -> None:
    """Issue an ``InputWarning`` at the user's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
