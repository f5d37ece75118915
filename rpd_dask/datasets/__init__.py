"""Simulated curves, and the bike-sharing data of the paper."""

from ._bike_network import bike_network
from ._bike_sharing import load_bike_sharing
from ._simulate import simulate

__all__ = ["bike_network", "load_bike_sharing", "simulate"]
