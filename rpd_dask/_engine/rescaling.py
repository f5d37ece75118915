"""The shift and scale that bring curves of any offset and size near 1, where float32 is safe."""

from dataclasses import dataclass

import numpy as np

from .._kernels.panels import pack


def _power_of_two(size: float) -> float:
    """Round a size up to a power of two, since scaling by one rounds nothing."""
    return float(2.0 ** np.ceil(np.log2(np.clip(size, 1e-300, 1e300))))


def upper_median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return the upper median, which is one of the values and so cannot overflow."""
    middle = values.shape[axis] // 2
    return np.take(np.partition(values, middle, axis=axis), middle, axis=axis)


def rescaling_sample_size(points: int) -> int:
    return int(np.clip(2**21 // points, 63, 255))


@dataclass(frozen=True)
class Rescaling:
    """The shift and scale with which curves enter the kernels.

    They enter as ``(curve - centre) * weights / scale``, in ``dtype``.
    """

    centre: np.ndarray
    weights: np.ndarray
    scale: float
    dtype: str

    @classmethod
    def from_sample(cls, sample: np.ndarray, weights: np.ndarray, dtype: str) -> "Rescaling":
        """Centre on a random sample, and scale its typical curve to a length of about 1."""
        sample = sample[: rescaling_sample_size(sample.shape[1])]
        centre = upper_median(sample)
        with np.errstate(over="ignore"):
            deviations = np.minimum(np.abs(sample - centre) * weights, 1e300)
        peaks = deviations.max(axis=1)
        deviations, peaks = deviations[peaks > 0], peaks[peaks > 0]
        lengths = peaks * np.linalg.norm(deviations / peaks[:, None], axis=1)
        return cls(
            centre, weights, _power_of_two(float(upper_median(lengths)) if len(peaks) else 1), dtype
        )

    @classmethod
    def from_centre(cls, centre: np.ndarray, weights: np.ndarray, size: float) -> "Rescaling":
        return cls(centre, weights, _power_of_two(size), "float64")

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """Return the rescaled rows, in float64."""
        return np.asarray((rows - self.centre) * self.weights / self.scale)

    def pack(
        self, rows: np.ndarray, order: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rescaled rows as panels, and the factor by which each had to be shrunk."""
        unit = _power_of_two(self.weights.max())
        return pack(rows, self.centre, self.weights / unit, self.scale / unit, self.dtype, order)

    def panels(self, rows: np.ndarray) -> np.ndarray:
        return self.pack(rows)[0]
