"""The kernels of the reduction across chunks."""
