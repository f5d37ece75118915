"""Groups by several keys, by keys that follow from the date, and by a long table's columns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import READING, moment, nights
from runs import invoke_json
from sklearn.base import clone

import rpd_dask as rpd
from rpd_dask._curves.conversion import as_curves
from rpd_dask._curves.grouping import labels_by
from rpd_dask._curves.ids_and_dates import SATURDAY, SUNDAY, WORKDAY, day_kinds

DEPTH = rpd.ProjectionDepth(n_directions=40)


@pytest.fixture(scope="module")
def curves():
    return rpd.ingest(nights(range(45), "AB", spikes=[("A", 9), ("B", 20)]), **READING)


@pytest.mark.parametrize("lazy", [False, True])
def test_keys_equal_a_group_by(lazy, curves):
    dates = pd.DatetimeIndex(curves.date)
    rest = (dates.day_of_week > 4) | dates.isin(pd.to_datetime(["2024-01-01", "2024-01-15"]))
    labels = pd.Series(rest).groupby([curves.id.data, rest, dates.month]).ngroup().to_numpy()
    given, keys = curves.chunk(curve=17) if lazy else curves, ["id", "daytype", "month"]
    np.testing.assert_array_equal(
        rpd.depth(given, by=keys, holidays="US", n_directions=40),
        rpd.depth(curves, by=labels, n_directions=40),
    )


def test_names_are_readable_and_never_collide():
    index = pd.MultiIndex.from_tuples(
        [("a, b", "c", "2024-02-03"), ("a", "b, c", "2024-02-03"), ("a", None, None)],
        names=["x", "y", "date"],
    )
    curves = as_curves(pd.DataFrame(np.eye(3), index))
    assert labels_by(curves, ["x", "y"]).tolist() == ['"a, b", c', 'a, "b, c"', None]
    assert labels_by(curves, ["weekday", "month"])[1:].tolist() == ["Saturday, February", None]
    with pytest.raises(rpd.InputError, match="Did you mean 'daytype'"):
        labels_by(curves, ["x", "day_type"])


@pytest.mark.parametrize(
    ("region", "kinds"),
    [
        (None, "0000012"),
        ("de", "0000012"),
        ("DE-SN", "0002012"),
        ("Israel", None),
        ("IL", "0000120"),
    ],
)
def test_kinds_of_day(region, kinds):
    days = np.arange("2024-10-28", "2024-11-04", dtype="M8[D]").astype(float)
    if kinds is None:
        with pytest.raises(rpd.InputError, match="ISO code"):
            day_kinds(days, region)
    else:
        assert "".join(map(str, day_kinds(days, region))) == kinds


@pytest.mark.parametrize(
    ("region", "thursday", "kinds"),
    [
        ("MY-02", "2023-03-09", [WORKDAY, SATURDAY, SUNDAY, WORKDAY]),
        ("AE", "2021-03-18", [WORKDAY, SATURDAY, SUNDAY, WORKDAY]),
        ("AE", "2023-03-09", [WORKDAY, WORKDAY, SATURDAY, SUNDAY]),
    ],
)
def test_a_weekend_depends_on_the_region_and_the_date(region, thursday, kinds):
    days = np.datetime64(thursday).astype(float) + np.arange(4)
    assert day_kinds(days, region).tolist() == kinds


def test_the_calendar_view_expects_a_sunday_on_a_holiday():
    dates = pd.date_range("2024-05-01", periods=120)
    rest = (dates.day_of_week > 4) | (dates == "2024-07-04")
    values = np.random.default_rng(0).normal(size=(120, 12)) + 20 * ~rest[:, None] * np.hanning(12)
    frame = pd.DataFrame(values, dates)
    flags = [rpd.MultiViewDetector(holidays=each).fit_predict(frame) for each in (None, "US")]
    assert [each["2024-07-04"] for each in flags] == [-1, 1]
    assert flags[1]["2024-05-27"] == -1  # A holiday that looks like a workday.


@pytest.mark.parametrize("kind", [rpd.FunctionalBoxplot, rpd.Outliergram, rpd.MagnitudeShape])
def test_a_classical_detector_by_group_equals_one_for_each(kind, tmp_path):
    parts = [rpd.datasets.simulate(model, n=40, m=3) for model in ("D1", "D4")]
    both = xr.concat(parts, "curve").assign_coords(site=("curve", np.repeat(["x", "y"], 40)))
    expected = np.concatenate([kind().fit_predict(part) for part in parts])
    detector = kind(by="site")
    np.testing.assert_array_equal(detector.fit_predict(both), expected)
    assert (expected == -1).any()
    detector.save(tmp_path / "model")
    loaded, alone = rpd.load_model(tmp_path / "model"), clone(detector).set_params(by=None)
    method = "indices" if hasattr(kind, "indices") else "decision_function"
    xr.testing.assert_allclose(
        getattr(loaded, method)(both.chunk(curve=33)).isel(curve=slice(40, None)).drop_vars("site"),
        getattr(alone.fit(parts[1]), method)(parts[1]),
    )


@pytest.mark.parametrize(
    ("flags", "by", "groups"),
    [
        (["--by", "id", "--by", "weekday"], ["id", "weekday"], 21),
        (["--by", "Meter, daytype", "--holidays", "CZ"], ["id", "daytype"], 6),
        (["--by", "Grid area", "--detector", "boxplot"], "Grid_area", 2),
    ],
)
def test_the_flags(flags, by, groups, tmp_path):
    table = nights(range(21))
    table.assign(**{"Grid area": table.meter == "A"}).to_csv(tmp_path / "a.csv")
    reading = [word for key, value in READING.items() for word in (f"--{key}", value)]
    quick = [] if "--detector" in flags else ["--directions", 20, "--pilot", 8]
    found = invoke_json("run", tmp_path / "a.csv", "-o", tmp_path / "run", *reading, *quick, *flags)
    assert (found["model"]["by"], found["groups"], found["n_unscored"]) == (by, groups, 0)


def test_a_label_is_that_of_a_curves_first_row_however_the_rows_come(tmp_path):
    table = nights(range(3), ["007", "b"])
    table["tariff"] = np.where(table.ts < moment(1, 12), "old", "new")
    table.loc[table.ts < moment(0, 6), "tariff"] = None
    with pytest.warns(rpd.InputWarning, match="'tariff' changes within some curves"):
        whole = rpd.ingest(table.sample(frac=1, random_state=0), label="tariff", **READING)
    assert whole.tariff.data.tolist() == ["old"] * 4 + ["new"] * 2
    for part in (table[30:], table[:4], table[4:30]):
        stored = rpd.ingest(part, tmp_path / "c.zarr", append=True, label="tariff", **READING)
    xr.testing.assert_equal(stored.compute().sortby(["date", "id"]), whole)
