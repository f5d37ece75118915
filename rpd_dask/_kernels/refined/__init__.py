"""The kernels of refined depth."""
