"""The Capital Bikeshare data that the paper analyses."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from .._errors import InputError
from .._io.ingest import ingest
from .._io.location import PathLike
from .._options.definitions import ReadingOptions
from .._text import redact

_URL = "https://archive.ics.uci.edu/static/public/275/bike+sharing+dataset.zip"


def load_bike_sharing(
    path: PathLike | None = None,
    *,
    value: str | Sequence[str] = "cnt",
    missing: Literal["interpolate", "zero", "drop", "error"] = "zero",
    cache_dir: PathLike | None = None,
    url: str = _URL,
) -> xr.DataArray:
    r"""Load hourly bike rentals in Washington, D.C., one curve for each day of 2011 and 2012.

    The data are by H. Fanaee-T and J. Gama (2014), UCI Machine Learning Repository data set 275.

    Parameters
    ----------
    path : str or path-like, default=None
        A copy of ``hour.csv``, or of the zip archive. By default it is downloaded, once.
    value : str or list of str, default="cnt"
        The column of counts. ``["casual", "registered"]`` gives a dimension ``channel``.
    missing : {"zero", "interpolate", "drop", "error"}, default="zero"
        What to do about the 165 absent hours. ``"drop"`` leaves the 655 complete days.
    cache_dir : str or path-like, default=None
        Where to keep the download; by default, the user's cache folder.
    url : str, default=the address at the UCI repository
        Where to download the archive from.

    Returns
    -------
    curves : xarray.DataArray
        In memory, with dimensions ``("curve", "t")``: 731 days of 24 hours. The coordinates
        ``date`` and ``weekday`` label the days, and ``gaps`` counts their absent hours.

    Examples
    --------
    Two days in the form of ``hour.csv`` stand in for the download. Midnight is absent from both.

    >>> import tempfile
    >>> from pathlib import Path
    >>> from rpd_dask.datasets import load_bike_sharing
    >>> rows = [f"2011-01-0{day},{hr},{day * hr}" for day in (1, 2) for hr in range(1, 24)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "hour.csv")
    ...     _ = file.write_text("\n".join(["dteday,hr,cnt", *rows]))
    ...     days = load_bike_sharing(file)
    >>> days.shape
    (2, 24)
    >>> days[:, :4].to_numpy()
    array([[0., 1., 2., 3.],
           [0., 2., 4., 6.]])
    """
    file = Path(path) if path is not None else _download(url, cache_dir)
    options: ReadingOptions = {"time": "dteday", "hour": "hr", "value": value, "missing": missing}
    if not zipfile.is_zipfile(file):
        return ingest(file, **options)
    with zipfile.ZipFile(file) as archive, archive.open("hour.csv") as table:
        return ingest(pd.read_csv(table), **options)


def _download(url: str, cache_dir: PathLike | None) -> Path:
    import pooch

    folder = Path(cache_dir or pooch.os_cache("rpd-dask"))
    try:
        file = Path(pooch.retrieve(url, known_hash=None, path=folder))
    except OSError as error:
        raise OSError(
            f"Cannot download {redact(url)}. Fetch it by hand, and pass its path."
        ) from error
    if not zipfile.is_zipfile(file) or "hour.csv" not in zipfile.ZipFile(file).namelist():
        file.unlink()
        raise InputError(f"{redact(url)} did not give an archive with hour.csv in it.")
    return file
