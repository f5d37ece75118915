"""Exact order statistics of projections, in memory and across chunks.

Unless a docstring says otherwise, ``rows``, ``values`` and ``sample`` are (curves, points),
``directions`` is (directions, points), ``weights`` is (points,), and ``medians`` and ``mads`` are
(directions,). ``scales`` are the MADs, or (directions, 2) if two-sided. "The paper" is that of
Bočinec, Nagy and Yeon (arXiv:2602.22877).
"""
