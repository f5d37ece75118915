"""Dask graphs: blocks, map, reduce and shuffle. Nothing here knows any statistics."""
