"""How a scan was made and how much of it is there. This is stored with the scan."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import BaseModel, Field

Status = Literal["running", "done", "stopped", "failed"]


class Declaration(BaseModel):
    """What the maker of a scan says about it."""

    name: str = Field("", max_length=2000, description="The scan's name. If empty, its sessions' names give it.")
    file: str | None = Field(None, max_length=2000, description="The name of the file or folder that was read.")
    understood: str = Field("", max_length=10_000, description="How it was read, in words.")
    reading: dict[str, Any] = Field({}, description="The options with which it was read.")
    undersampling: dict[str, Any] = Field({}, description="How its measurements were simulated, if they were.")
    solver: dict[str, Any] = Field({}, description="The solver's options that were given, such as `method`.")
    expected_sessions: int | None = Field(None, ge=0, lt=2**53, description="In the whole scan, if known.")
    expected_frames: int | None = Field(None, ge=0, lt=2**53, description="In all its sessions together, if known.")
    status: Status = Field("running", description="Whether more is to come.")
    error: str | None = Field(None, max_length=10_000, description="Why it failed.")


class Origin(Declaration):
    """How a scan was made."""

    source: Literal["file", "rerun", "demo", "sender", "mrd"]
    series: int | None = Field(None, description="The one series of the file that was taken.")
    most_frames: int | None = Field(None, description="How many first frames of each series were taken.")
    upload: str | None = Field(None, description="The upload that is kept until the file has been read.")
    rerun_of: str | None = Field(None, description="The scan whose measurements these are.")
    session: str | None = Field(None, description="The one session of it that was taken.")
    follow: bool = Field(False, description="Whether that session's later frames are taken too.")
    refine: bool = Field(False, description="Whether each session is refined once it has all its frames.")
    phases: int | None = Field(None, description="Those of the one beat that is then made, unless it is gated.")
    draws: int = Field(0, description="How many plausible series, or beats, are then drawn.")
    seed: int = 0

    @property
    def is_unfinished(self) -> bool:
        """Whether the server is at work on it, towards an end that it knows."""
        return self.status == "running" and self.source in ("file", "rerun") and not self.follow

    def shortfall(self, frames: Sequence[int]) -> str | None:
        """What a scan with these counts of frames lacks, as in "incomplete, 80 of 160 frames". None if nothing."""
        stored, sessions = sum(frames), len(frames)
        if self.expected_frames is not None:
            return f"incomplete, {stored} of {self.expected_frames} frames" if stored < self.expected_frames else None
        if sessions < (self.expected_sessions or 0):
            return f"incomplete, {sessions} of {self.expected_sessions} series"
        return None if self.status == "done" else f"incomplete, {stored} frame{'s' * (stored != 1)}"
