"""Checks on parameters, with messages that give the allowed values."""

from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from ._errors import InputError
from ._text import format_names

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

MAX_POINTS = 100_000  # In one curve, over all of its channels.


def check_integer(name: str, value: object, least: int, most: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limit = f"from {least:,} to {most:,}" if np.isfinite(most) else f"of at least {least:,}"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, low: float, high: float, ends: str = "[)") -> float:
    """Return the value as a float, and refuse it unless it is a number in the interval.

    ``ends`` tells which ends of the interval are allowed, as in mathematics.
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        found = float(value)
        if low < found < high or (found, ends[0]) == (low, "[") or (found, ends[1]) == (high, "]"):
            return found
    raise InputError(f"{name} must be a number in {ends[0]}{low}, {high}{ends[1]}, not {value!r}.")


def check_choice(name: str, value: object, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {format_names(options)}, not {value!r}.")
    return value


def seed_from(random_state: Seed) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return check_integer("random_state", random_state, 0)
