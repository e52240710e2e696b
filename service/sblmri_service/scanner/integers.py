"""Images as 16-bit integers, which is all that DICOM converters and scanners' consoles take."""

from typing import Any

import numpy as np

FIRST_PEAK = 2048
"""Leaves room in int16 for later images to be 16 times as bright, as when contrast agent arrives."""
CLIPPED = "Some pixels were too bright for the scan's integer scale, and were clipped."


class IntegerScale:
    """One scale and one window for a scan, set by its first image that is not blank."""

    def __init__(self) -> None:
        self._scale = 0.0
        self._white = FIRST_PEAK

    def apply(self, magnitude: np.ndarray, kind: str) -> tuple[np.ndarray, dict[str, Any], bool]:
        """The integers, their attributes, and whether any were clipped."""
        if not self._scale and (peak := float(magnitude.max())) > 0:
            self._scale = FIRST_PEAK / peak
            self._white = round(self._scale * np.percentile(magnitude[magnitude > peak / 50], 99.5))
        values, most = np.rint(magnitude.astype(float) * self._scale), np.iinfo(kind).max
        window = {"WindowCenter": (self._white + 1) // 2, "WindowWidth": self._white + 1}
        return values.clip(0, most).astype(kind), window | {"SblmriScale": self._scale or 1.0}, values.max() > most
