"""The attributes that describe a variable, by the Climate and Forecast (CF) conventions."""

import re
from collections.abc import Hashable, Mapping

_DESCRIBING = ("long_name", "standard_name", "units", "axis", "calendar")
# xarray would read a variable with such units back as times.
_OF_TIME = re.compile(r" since |^(day|hour|minute|(milli|micro|nano)?second)s$")


def description(attributes: Mapping[Hashable, object]) -> dict[str, str]:
    """What a store keeps of them."""
    texts = {key: text for key in _DESCRIBING if isinstance(text := attributes.get(key), str)}
    if _OF_TIME.search(units := texts.get("units", "")):
        del texts["units"]
        texts |= {} if " " in units else {"units": units.removesuffix("s")}
    return texts
