"""Readings in other units, codes for no reading, and files that do not continue each other."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks

import rpd_dask as rpd
import rpd_dask.xarray

BY_YEAR = {"time": "time", "period": "year", "step": "1mo"}


def year(number, units="K"):
    months = xr.date_range(str(number), periods=12, freq="MS", calendar="noleap")
    coords = {"time": months, "lat": np.arange(5.0), "lon": np.arange(6.0)}
    values = walks(30, 12).T.reshape(12, 5, 6)
    return xr.DataArray(values, coords, name="tas", attrs={"units": units})


def test_a_saved_model_warns_of_other_units(tmp_path):
    rpd.OutlierDetector(dim="time").fit(year(2001)).save(tmp_path / "model")
    with pytest.warns(rpd.InputWarning, match="in 'degC', but the model was fitted to 'K'"):
        rpd.load_model(tmp_path / "model").predict(year(2002, "degC"))


def test_ingest_refuses_other_units(tmp_path):
    with pytest.raises(rpd.InputError, match="different units: 'K'"):
        rpd.ingest([year(2001), year(2002, "degC")], **BY_YEAR)
    rpd.ingest(year(2001), tmp_path / "store", **BY_YEAR)
    with pytest.raises(rpd.InputError, match="the units 'degC', not 'K'"):
        rpd.ingest(year(2002, "degC"), tmp_path / "store", append=True)


def test_files_that_do_not_continue_each_other_get_a_warning():
    with pytest.warns(rpd.InputWarning, match="no file for 'time' between 2001-12-01"):
        rpd.open_curves([year(2001), year(2005)], dim="time")
    with pytest.warns(rpd.InputWarning, match="share no series and no time"):
        rpd.ingest([year(2001), year(2002).assign_coords(lat=np.arange(5) + 0.5)], **BY_YEAR)


def test_a_fill_value_that_was_not_decoded_is_a_gap():
    cube = year(2001).astype("f4").assign_attrs(_FillValue=1e20)
    cube[:, 1, 2] = 1e20
    depths = xr.Dataset({"tas": cube, "pr": year(2001)}).rpd.depth("time", variable="tas")
    assert np.argwhere(depths.isnull().data).tolist() == [[1, 2]]


def test_columns_that_were_sorted_as_text_get_a_warning():
    table = pd.DataFrame(walks(30, 24)).add_prefix("h").sort_index(axis=1)
    with pytest.warns(rpd.InputWarning, match="scrambled"):
        rpd.depth(table)
