"""What is usual for each id: its size, and its curve on each kind of day."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from .table import KINDS, Rows

LEAST_FOR_PROFILE = 5
_IDLE_SHARE, _LEAST_IDLE = 0.25, 3
_SHAPE_FLOOR = 0.1  # Of the usual deviation: keeps a nearly flat curve's noise from blowing up.
_LARGEST = 1e15  # In an id's own units. Its square still fits a float32.


def grouped_medians(
    values: np.ndarray, codes: np.ndarray, count: int, least: int = 1
) -> np.ndarray:
    """A row for each code below ``count``; NaN where fewer than ``least`` rows have it."""
    frame = pd.DataFrame(values, copy=False)
    medians = frame.groupby(codes, sort=False).median().reindex(range(count))
    enough = np.bincount(codes + 1, minlength=count + 1)[1:, None] >= least
    return np.where(enough, medians.to_numpy(values.dtype), np.nan)


def _flat_levels(values: np.ndarray) -> np.ndarray:
    """For a curve that is constant in every channel, those constants; else NaN."""
    flat = (values == values[:, :, :1]).all(axis=(1, 2))
    return np.where(flat[:, None], values[:, :, 0], np.nan)


@dataclass(frozen=True)
class Habits:
    """Each array has a row for each id, in the order of their keys."""

    keys: np.ndarray
    centres: np.ndarray  # (ids, channels)
    sizes: np.ndarray  # (ids, channels)
    deviations: np.ndarray  # (ids, channels): of a usual curve about its mean, in sizes
    idle_levels: np.ndarray  # (ids, kinds, channels): where it is often flat; else NaN
    profiles: np.ndarray  # (ids, kinds, 2 x length): the median forms; NaN for a short history

    @classmethod
    def of(cls, rows: Rows, channels: int) -> "Habits":
        """From complete curves, which include all that are to count for their ids."""
        keys, ids = np.unique(rows.keys, return_inverse=True)
        values = rows.values.reshape(len(ids), channels, -1)
        count, cells = len(keys), ids * KINDS + rows.kinds
        idle_levels = _idle_levels(_flat_levels(values), cells, count * KINDS)
        active = ~(values == idle_levels[cells, :, None]).all(axis=(1, 2))
        counted = np.where(active | (np.bincount(ids, active) == 0)[ids], ids, -1)
        # Dividing first keeps sums of enormous values finite.
        centres = grouped_medians((values / values.shape[2]).sum(axis=2), counted, count)
        with np.errstate(over="ignore"):
            reaches = np.abs(values - centres[ids, :, None]).mean(axis=2)
        varies = reaches > 1e-14 * np.abs(centres[ids])
        sizes = grouped_medians(np.where(varies, reaches, np.nan), counted, count)
        sizes = np.where(np.isfinite(sizes), sizes, np.abs(centres) + (centres == 0))
        units = _in_units(values, centres[ids], sizes[ids])
        deviations = grouped_medians(units.std(axis=2), counted, count)
        forms = _forms(units, deviations[ids])
        own = grouped_medians(forms, np.where(active, cells, -1), count * KINDS, LEAST_FOR_PROFILE)
        by_kind = (each.reshape(count, KINDS, -1) for each in (idle_levels, own))
        return cls(keys, centres, sizes, deviations, *by_kind)

    @classmethod
    def joined(cls, parts: list["Habits"]) -> "Habits":
        order = np.argsort(np.concatenate([part.keys for part in parts]))
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(column)[order] for column in columns))

    def take(self, ids: np.ndarray) -> "Habits":
        return Habits(*(getattr(self, field.name)[ids] for field in fields(self)))

    def places(self, keys: np.ndarray) -> np.ndarray:
        """Each key's row, or -1."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, np.nan)[places] == keys, places, -1)

    def covering(self, rows: Rows) -> "Habits":
        """The habits of these rows' ids; those of a new id come from the rows themselves."""
        places = self.places(rows.keys)
        parts = [self.take(np.unique(places[places >= 0]))]
        if (places < 0).any():
            new = Rows(*(column[places < 0] for column in rows))
            parts.append(Habits.of(new, self.centres.shape[1]))
        return Habits.joined(parts)

    def forms(self, rows: Rows, ids: np.ndarray) -> np.ndarray:
        """Each curve in its id's units, and then its shape, side by side."""
        values = rows.values.reshape(len(ids), self.centres.shape[1], -1)
        return _forms(_in_units(values, self.centres[ids], self.sizes[ids]), self.deviations[ids])

    def idle(self, rows: Rows, ids: np.ndarray) -> np.ndarray:
        """Whether each curve is flat at a level where its id often rests on that kind of day."""
        values = rows.values.reshape(len(ids), self.centres.shape[1], -1)
        return np.asarray((values == self.idle_levels[ids, rows.kinds, :, None]).all(axis=(1, 2)))

    def original(self, units: np.ndarray, ids: np.ndarray) -> np.ndarray:
        values = units.reshape(len(ids), self.centres.shape[1], -1)
        return (values * self.sizes[ids, :, None] + self.centres[ids, :, None]).reshape(units.shape)


def _idle_levels(flat: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    levels = grouped_medians(flat, cells, count)
    resting = np.bincount(cells, (flat == levels[cells]).all(axis=1), count)
    often = resting >= np.maximum(_LEAST_IDLE, _IDLE_SHARE * np.bincount(cells, minlength=count))
    return np.where(often[:, None], levels, np.nan)


def _in_units(values: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        units = np.subtract(values, centres[:, :, None], order="C")
        units /= sizes[:, :, None]
    return units.clip(-_LARGEST, _LARGEST, out=units)


def _forms(units: np.ndarray, usual_deviations: np.ndarray) -> np.ndarray:
    forms = np.empty((len(units), 2, *units.shape[1:]), np.float32)
    forms[:, 0] = units
    centred = units - units.mean(axis=2, keepdims=True)
    deviations = np.sqrt(np.square(centred).mean(axis=2)) + _SHAPE_FLOOR * usual_deviations
    forms[:, 1] = centred / np.maximum(deviations, 1e-9)[:, :, None]
    return forms.reshape(len(units), -1)
