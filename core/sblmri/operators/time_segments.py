"""exp(−2πi · Hz · seconds) as a short sum of products, each of a function of time and a function of frequency."""

import numpy as np

from sblmri.data.errors import InvalidInputError

TOLERANCE = 5e-3
"""The root mean square error, over the whole range of times and frequencies."""
MAX_CYCLES = 32
"""Of the field's range over the readout. Each cycle costs one more segment."""


def time_segments(seconds: np.ndarray, hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Complex64 (segment, *seconds.shape) and (segment, *hertz.shape), whose products sum to the exponential."""
    (first, last), (low, high) = ((float(each.min()), float(each.max())) for each in (seconds, hertz))
    if (cycles := (last - first) * (high - low)) > MAX_CYCLES:
        expected = f"a field that spans at most {MAX_CYCLES} cycles during a readout, with sample_times in seconds"
        raise InvalidInputError("field_map", expected, f"{high - low:.4g} Hz over {last - first:.4g} s")
    # Both middles are taken out, so that the tables need only resolve the two ranges.
    middle, centre, knots = (first + last) / 2, (low + high) / 2, np.linspace(-0.5, 0.5, 24 + int(16 * cycles))
    left, values, right = np.linalg.svd(np.exp(-2j * np.pi * cycles * np.outer(knots, knots)))
    count = np.count_nonzero(np.cumsum(values[::-1] ** 2) > TOLERANCE**2 * len(knots) ** 2)
    fine = np.linspace(-0.5, 0.5, 512 * (1 + int(cycles)) + 1)
    table = np.exp(-2j * np.pi * cycles * np.outer(knots, fine))
    in_time, in_space = right[:count].conj() @ table, left[:, :count].conj().T @ table / values[:count, None]
    since = seconds.astype(np.float64) - middle
    return (
        _looked_up(in_time, since, last - first) * _turns(centre * since),
        _looked_up(in_space, hertz - centre, high - low) * _turns(hertz * middle),
    )


def _looked_up(table: np.ndarray, offsets: np.ndarray, span: float) -> np.ndarray:
    places = np.rint((offsets / (span or 1) + 0.5) * (table.shape[1] - 1)).astype(np.intp)
    return table.astype(np.complex64).take(places, axis=1, mode="clip")


def _turns(cycles: np.ndarray) -> np.ndarray:
    return np.exp(np.complex64(-2j * np.pi) * cycles.astype(np.float32))
