"""Dask graphs: plan, map, reduce. Nothing here knows any statistics."""
