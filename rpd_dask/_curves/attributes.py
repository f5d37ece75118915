"""The attributes of results, by the Climate and Forecast (CF) conventions."""

from collections.abc import Hashable, Mapping

import numpy as np

from .._io.arrays import FOLDING

# These describe the readings, and would be false of a score.
_OF_READINGS = {
    *("units", "long_name", "standard_name", "cell_methods", "positive", "ancillary_variables"),
    *("valid_min", "valid_max", "valid_range", "actual_range", "_FillValue", "missing_value"),
    *("scale_factor", "add_offset", "flag_values", "flag_masks", "flag_meanings", "_Unsigned"),
    *("units_metadata", "GRIB_units", "coordinates", "calendar", "dtype"),
}
_LONG_NAMES = {
    "depth": "depth of the curve",
    "outlyingness": "outlyingness of the curve",
    "margin": "depth minus the outlier threshold",
    "p_value": "chance that an ordinary curve is as odd",
    "score": "strength of membership in the class",
    "direction": "direction in which the curve is most outlying",
    "contribution": "share of the outlyingness",
    "mei": "modified epigraph index",
    "mbd": "modified band depth",
    "mo": "mean directional outlyingness",
    "vo": "variation of directional outlyingness",
}
_WITHOUT_UNITS: dict[str, dict[Hashable, object]] = {
    "label": {
        "long_name": "outlier label",
        "flag_values": np.array([-1, 1]),
        "flag_meanings": "outlier ordinary",
    },
    "outlier": {"long_name": "whether the curve is an outlier"},
    "class": {"long_name": "class of the curve"},
    "view": {"long_name": "view in which the curve is oddest"},
    "odd_point": {"long_name": "index of the point that contributes most to an outlier"},
}


def of_curve(source: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """For a result in the units of the readings. What tells of their ingestion is left out."""
    return {k: v for k, v in source.items() if k != FOLDING and not isinstance(v, dict)}


def of_result(name: str, source: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """The source's own, such as its title or history, with the result's name and units."""
    kept = {key: value for key, value in of_curve(source).items() if key not in _OF_READINGS}
    if name in _LONG_NAMES:
        return {**kept, "long_name": _LONG_NAMES[name], "units": "1"}
    return {**kept, **_WITHOUT_UNITS.get(name, {})}
