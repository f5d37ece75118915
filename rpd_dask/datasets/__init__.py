"""Simulated curves."""

from ._network import bike_network

__all__ = ["bike_network"]
