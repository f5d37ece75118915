"""What a path holds."""

from .._io.arrays import open_curves
from .._io.location import Location
from .._io.stores import open_store, store_kind, verify
from .._io.workspace import CURVES, MODEL, SCORES
from .._models.saving import open_model
from .._options.table import ArrayOptions
from .folder import finished_summary, read_summary
from .summary import describe_model


def info(path: str, options: ArrayOptions, *, check: bool) -> dict[str, object]:
    location = Location.of(path)
    if location.is_folder() and (read_summary(location) or (location / ".work").exists()):
        summary = finished_summary(location)
        for name in (CURVES, MODEL, SCORES) if check else ():
            if (location / name).exists():
                verify(location / name)
        return {"kind": "run", **summary}
    kind = store_kind(location) if location.is_folder() else None
    found: dict[str, object] = {"kind": kind or "array"}
    if kind is not None:
        dataset = open_store(location, kind)
        found["format"] = dataset.attrs["rpd_dask_format"]
        if check:
            verify(location)
        if kind == "model":
            return found | describe_model(open_model(location))
        if kind != "curves":
            return found | {
                "sizes": dict(dataset.sizes),
                "variables": sorted(map(str, dataset.variables)),
            }
        found |= {key: dataset.attrs[key] for key in ("curves", "input", "recipe", "revision")}
    curves = open_curves(location, **options)
    return found | {
        "sizes": dict(curves.sizes),
        "dtype": str(curves.dtype),
        "coordinates": sorted(map(str, curves.coords)),
    }
