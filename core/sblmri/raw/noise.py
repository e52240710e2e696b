"""Noise scans, and the rule that a scan keeps its coils."""

from sblmri.calibration.noise import NoiseCovariance
from sblmri.data.errors import InvalidInputError
from sblmri.raw.readout import Head, Readout

MAX_COIL_SETS = 8

CoilSet = tuple[int, bytes]
"""How many coils, and which. An empty mask says nothing."""


class CoilChannels:
    """A scan's coils are those of its first line. Noise may come for others too, such as the body coil."""

    def __init__(self) -> None:
        self.noise = NoiseCovariance()
        self._scans: dict[CoilSet, NoiseCovariance] = {}
        self._own: CoilSet | None = None
        self._is_chosen = False

    def add_noise(self, readout: Readout) -> None:
        coils = readout.head.coils, readout.head.coil_mask
        if not self._is_chosen and (coils in self._scans or len(self._scans) < MAX_COIL_SETS):
            self._scans.setdefault(coils, NoiseCovariance()).add(readout.kept)

    def choose_noise(self, head: Head) -> None:
        """Noise scans count only before the first image line."""
        if self._is_chosen:
            return
        self._is_chosen = True
        faults = {coils: _fault(head, coils, "noise scan") for coils in self._scans}
        if fitting := [coils for coils, fault in faults.items() if fault is None]:
            self.noise = self._scans[fitting[0]]
        elif fault := next(iter(faults.values()), None):
            raise fault

    def check(self, head: Head) -> None:
        self._own = self._own or (head.coils, head.coil_mask)
        if fault := _fault(head, self._own, "earlier readouts"):
            raise fault


def _fault(head: Head, coils: CoilSet, source: str) -> InvalidInputError | None:
    count, mask = coils
    if head.coils != count:
        return InvalidInputError("active_channels", f"{count} coils, as in the {source}", str(head.coils))
    if head.coil_mask and mask and head.coil_mask != mask:
        return InvalidInputError("channel_mask", f"the same coils as in the {source}", "other coils")
    return None
