"""The kernels of the multi-view detector."""
