"""Numba kernels: arrays in, arrays out. Nothing here knows of Dask or xarray.

Docstrings give shapes in words. ``panels`` is always (panels, points, 64), as ``panels.py``
explains, and ``directions`` is (directions, points). *Lanes* are the curves with their padding: 64
for each panel. A *strip* is as many lanes as a kernel holds in vector registers. ``worst`` is each
lane's outlyingness so far. "The paper" is that of Bočinec, Nagy and Yeon (arXiv:2602.22877).
"""
