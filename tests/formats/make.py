"""Write the archive of the current format version. Run it once, when the version is raised."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rpd_dask as rpd
from rpd_dask._io.store.format import FORMAT_VERSION
from rpd_dask._outliers.multiview import config

OPTIONS = {"time": "time", "id": "id", "value": "load", "step": "6h", "missing": "drop"}


def write_register(folder: Path) -> None:
    """It counts one an hour, and its last reading is a false zero."""
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=30, freq="h")})
    table["kwh"] = [*range(500, 529), 0]
    rpd.ingest(table, folder / "register.zarr", time="time", value="kwh", cumulative=True)


def write(folder: Path) -> None:
    write_register(folder)
    times = pd.date_range("2024-01-01", periods=48, freq="6h")
    load = np.random.default_rng(0).normal(size=96).round(2)
    table = pd.DataFrame({"time": times.repeat(2), "id": ["007", "b"] * 48, "load": load})
    table.to_csv(folder / "table.csv", index=False)
    depth = rpd.ProjectionDepth(n_directions=8, n_pilot=4)
    rpd.run(table[:-1], folder / "run", rpd.OutlierDetector(depth, by="id"), **OPTIONS)
    curves = rpd.open_curves(folder / "run/curves.zarr").compute()
    halfspace = rpd.RegularizedHalfspaceDepth(n_directions=8)
    models = [depth, halfspace, rpd.IntegratedDepth(), rpd.InfimalDepth(), rpd.ModifiedBandDepth()]
    models += [rpd.FunctionalBoxplot(), rpd.Outliergram(), rpd.MagnitudeShape()]
    models += [rpd.DDClassifier(depth), rpd.MaxDepthClassifier(depth)]
    models += [rpd.MultiViewDetector(false_alarm_rate=0.1)]
    expected = {}
    for model in models:
        name = type(model).__name__
        model.fit(curves, "id").save(folder / name)
        method = "decision_function" if hasattr(model, "predict") else "score_samples"
        expected[name] = [method, getattr(model, method)(curves).data.tolist()]
    skewed = rpd.ProjectionDepth(n_directions=8, scale="two-sided", preprocess=["log", "smooth"])
    detector = rpd.OutlierDetector(skewed).fit(curves)
    detector.save(folder / "TwoSided")
    expected["TwoSided"] = ["p_values", detector.p_values(curves).data.tolist()]
    detector = rpd.OutlierDetector(rpd.ProjectionDepth(refine=True), by="id").fit(curves)
    detector.save(folder / "Refined")
    expected["Refined"] = ["decision_function", detector.decision_function(curves).data.tolist()]
    imputing = rpd.ProjectionDepth(n_directions=8, missing="impute")
    detector = rpd.OutlierDetector(imputing).fit(curves.where(curves < 1))
    detector.save(folder / "Imputing")
    expected["Imputing"] = ["decision_function", detector.decision_function(curves).data.tolist()]
    on_gaps = detector.score_samples(curves.where(curves < 0.5).data)
    (folder / "imputed.json").write_text(json.dumps(on_gaps.tolist()))
    detector = rpd.Outliergram(by=["id", "daytype"], holidays="US").fit(curves)
    detector.save(folder / "ByKeys")
    expected["ByKeys"] = ["decision_function", detector.decision_function(curves).data.tolist()]
    days = xr.date_range("0001-02-28", periods=4, calendar="360_day")
    model = rpd.IntegratedDepth(dim="t").fit(curves.assign_coords(t=days))
    model.save(folder / "OnModelCalendar")
    expected["OnModelCalendar"] = ["score_samples", model.score_samples(curves.data).tolist()]
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    config.N_DIRECTIONS = 8  # Keeps the archive tiny.
    archive = Path(__file__).parent / f"v{FORMAT_VERSION}"
    if archive.with_suffix(".tar.gz").exists():
        sys.exit("This version has its archive already.")
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        shutil.make_archive(str(archive), "gztar", scratch)
