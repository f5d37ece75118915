"""The Capital Bikeshare data that the paper analyses."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._errors import InputError
from .._io.ingest import ingest
from .._io.location import PathLike
from .._redaction import redact

_URL = "https://archive.ics.uci.edu/static/public/275/bike+sharing+dataset.zip"


def load_bike_sharing(
    path: PathLike | None = None,
    *,
    value: str | Sequence[str] = "cnt",
    missing: str = "zero",
    cache_dir: PathLike | None = None,
    url: str = _URL,
) -> xr.DataArray:
    """Hourly bike rentals in Washington, D.C., one curve for each day of 2011 and 2012.

    The data are by H. Fanaee-T and J. Gama (2014), UCI Machine Learning Repository data set 275.

    Parameters
    ----------
    path : path, optional
        A copy of ``hour.csv``, or of the zip archive. By default it is downloaded, once.
    value : str or list of str, default "cnt"
        ``["casual", "registered"]`` gives a dimension ``channel``.
    missing : str, default "zero"
        What to do about the 165 absent hours. ``"drop"`` leaves the 655 complete days.
    cache_dir : path, optional
        Where to keep the download; by default, the user's cache folder.
    url : str, optional
        Where to download the archive from.
    """
    file = Path(path) if path is not None else _download(url, cache_dir)
    options: dict[str, Any] = {"time": "dteday", "hour": "hr", "value": value, "missing": missing}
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
