"""The Zarr stores that we write: their format, appends, locks and publishing."""
