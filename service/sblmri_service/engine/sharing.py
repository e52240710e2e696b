"""The sets and echoes of a slice take their calibration from its first session, so that their phases compare."""

from contextlib import suppress

import numpy as np

from sblmri.calibration.sharing import SharedCalibration
from sblmri.data.stamp import MoveKind, Stamp, move_between
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import NotFoundError
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import SessionRecord
from sblmri_service.store.session import SessionStore


def may_lead(leader: SessionRecord, follower: SessionRecord) -> bool:
    return (
        (leader.scan, leader.slice) == (follower.scan, follower.slice)
        and (leader.settings.shape, leader.settings.operator) == (follower.settings.shape, follower.settings.operator)
        and not follower.settings.is_dense
    )


class Leader:
    """The leading session, as the follower whose store is `own` sees it. Its frames are read only as far as needed.

    Where the leader moves to another plane, the sharing begins again.
    """

    def __init__(self, timeline: Timeline, own: SessionStore) -> None:
        self._timeline, self._own = timeline, own
        self._place, self._placed, self._is_served = Stamp(), 0, False
        self._begin(0)

    @property
    def has_none(self) -> bool:
        """Whether no further calibration will ever come: the leader is gone, or has no more to give and cannot move."""
        is_spent = self._is_served or not (self._shared.is_waiting or self._shared.found)
        return self._timeline.deleted or (is_spent and not (self._place.position_mm or self._place.orientation))

    def calibration_for(self, index: int, coils: int) -> np.ndarray | None:
        """What the follower's frame `index` should carry, if that is known by now. Blocks."""
        known, store = min(index + 1, self._timeline.record.frames), self._timeline.store
        try:
            self._follow_moves(known)
            self._is_served = self._is_served or self._has_its_own(index)
            while not self._is_served and self._shared.is_waiting and self._read < known:
                self._read += 1
                with suppress(DamagedError):
                    self._shared.lead(store.read_frame(self._read - 1).measurements)
        except NotFoundError:
            return None
        found = None if self._is_served else self._shared.found
        return found[1] if found and len(found[1]) == coils else None

    def _begin(self, first: int) -> None:
        self._shared = SharedCalibration(self._timeline.record.settings.shape)
        self._first = self._read = first
        self._is_served = False

    def _follow_moves(self, stop: int) -> None:
        """Moves are measured from where the plane was begun, so that a creep adds up."""
        for stamp in self._timeline.store.read_stamps(self._placed, max(0, stop - self._placed)):
            place = stamp.following(self._place)
            if has_moved := move_between(self._place, place).kind == MoveKind.PLANE:
                self._begin(self._placed)
            self._place, self._placed = place if has_moved else self._place.following(place), self._placed + 1

    def _has_its_own(self, index: int) -> bool:
        return (
            self._own.first_frame_with("maps") is not None
            or self._own.read_latest("calibration", range(self._first, index)) is not None
        )
