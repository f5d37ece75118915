"""Simulated curves, and the bike-sharing data of the paper."""

from ._bikes import load_bike_sharing
from ._network import bike_network
from ._simulate import simulate

__all__ = ["bike_network", "load_bike_sharing", "simulate"]
