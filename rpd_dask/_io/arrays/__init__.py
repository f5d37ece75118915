"""Opening arrays of curves: Zarr, NetCDF and .npy."""
