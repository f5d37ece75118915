"""Helpers for tests of whole runs."""

import json
import subprocess
import sys

import xarray as xr
from click.testing import CliRunner
from exports import readings

import rpd_dask as rpd
from rpd_dask._cli.commands import main

TABLE_FLAGS = ["--time", "time", "--id", "station", "--value", "load"]
QUICK_FLAGS = [*TABLE_FLAGS, "--directions", "200"]
QUICK = rpd.OutlierDetector(rpd.ProjectionDepth(n_directions=200))


def with_spike(days=60, start="2024-03-11", seed=0, **options):
    """The first id's second day is an outlier, at 07:00."""
    table = readings(days, start, seed=seed, **options)
    table.loc[(24 + 7) * table.station.nunique(), "load"] = 1e5
    return table


def invoke(*arguments, expect=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code in (expect if isinstance(expect, tuple) else [expect]), result.output
    assert "Traceback" not in result.output
    return result


def invoke_json(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


def command(*arguments, **options):
    line = [sys.executable, "-m", "rpd_dask", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, check=False, **options)


def snapshot(folder):
    """Every published file."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".work" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def assert_same_results(folder, expected):
    for name in ("curves.zarr", "model.zarr", "scores.zarr"):
        xr.testing.assert_equal(xr.open_zarr(folder / name), xr.open_zarr(expected / name))
    for name in ("outliers.csv", "alerts.csv", "summary.json"):
        assert (folder / name).read_bytes() == (expected / name).read_bytes()
    assert not (folder / ".work").exists()
