"""Exact order statistics of projections, in memory and across chunks."""
