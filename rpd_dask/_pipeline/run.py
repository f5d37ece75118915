"""A whole run: curves in, a folder of results out."""

import json
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from .._chunked.execute import compute
from .._errors import StoreError
from .._io.arrays import open_curves
from .._io.location import Location
from .._io.stores import chunk_rows, open_store, write_store
from .._text import listing

_OURS = {"curves.zarr", "model.zarr", "scores.zarr", "summary.json"}


def write_scores(model: Any, curves: xr.DataArray, output: Location) -> None:
    outlyingness = model.outlyingness(curves)
    scores = xr.Dataset({"depth": 1 / (1 + outlyingness), "outlyingness": outlyingness})
    write_store(scores, output, "scores", "Scoring")


def run(curves: xr.DataArray, folder: Location, model: Any, *, keep_curves: bool) -> dict[str, Any]:
    if foreign := {name for name in folder.children() if name[0] != "."} - _OURS:
        raise StoreError(f"{folder} holds something else than a run: {listing(foreign)}.")
    if keep_curves:
        write_store(curves.to_dataset(), folder / "curves.zarr", "curves", rows=chunk_rows(24))
        curves = open_curves((folder / "curves.zarr").url)
    model.fit(curves).save((folder / "model.zarr").url)
    write_scores(model, curves, folder / "scores.zarr")
    scores = open_store(folder / "scores.zarr", "scores")
    (depth,) = compute("Ranking", scores.depth.chunk().data.ravel())
    places = np.unravel_index(np.argsort(depth)[:12], scores.depth.shape)
    rows = [scores.isel(dict(zip(scores.depth.dims, place))) for place in zip(*places)]
    summary = {
        "version": __version__,
        "n_curves": len(depth),
        "least_deep": [{name: str(row[name].to_numpy()) for name in row.variables} for row in rows],
    }
    (folder / "summary.json").write(json.dumps(summary, indent=2).encode())
    return summary
