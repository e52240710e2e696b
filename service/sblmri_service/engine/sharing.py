"""The sets and echoes of a slice take their calibration from its first session, so that their phases compare."""

import numpy as np

from sblmri.calibration.sharing import SharedCalibration
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import NotFoundError
from sblmri_service.store.records import SessionRecord


def may_lead(leader: SessionRecord, follower: SessionRecord) -> bool:
    return (
        (leader.scan, leader.slice) == (follower.scan, follower.slice)
        and (leader.settings.shape, leader.settings.operator) == (follower.settings.shape, follower.settings.operator)
        and not follower.settings.is_dense
    )


class Leader:
    """The leading session, as a follower sees it. Its stored frames are read only as far as they are needed."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._shared = SharedCalibration(timeline.record.settings.shape)
        self._read = 0

    @property
    def has_none(self) -> bool:
        """Whether no calibration will ever come: the leader has one coil, was given maps, or is gone."""
        return not self._shared.found and (self._timeline.deleted or not self._shared.is_waiting)

    def calibration_for(self, index: int, coils: int) -> np.ndarray | None:
        """What the follower's frame `index` should carry, if that is known by now. Blocks."""
        while self._shared.is_waiting and self._read < self._timeline.record.frames:
            try:
                self._shared.lead(self._timeline.store.read_frame(self._read).measurements)
            except NotFoundError:
                return None
            self._read += 1
        found = self._shared.found
        return found[1] if found and index >= found[0] and len(found[1]) == coils else None
