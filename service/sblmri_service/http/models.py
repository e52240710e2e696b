"""The JSON that goes in and out, as the OpenAPI page shows it."""

import re
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from sblmri import Settings
from sblmri.data import limits
from sblmri.data.series import Geometry
from sblmri.data.settings import DEFAULT_EFFORT, Method, OperatorName, Prior
from sblmri_service.engine import FrameResult, SessionRecord


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number")
    return value


def _printable(text: str) -> str:
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("text without control characters")
    return text


Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class SessionGeometry(Closed):
    """Sizes and times, kept for display and export. They do not affect the reconstruction."""

    pixel_spacing_mm: tuple[Positive, Positive] | None = Field(None, description="(y, x)")
    slice_thickness_mm: Positive | None = None
    frame_seconds: Positive | None = None


class NewSession(Closed):
    """What is fixed for a whole sequence."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"shape": [256, 256], "operator": "cartesian"}]})

    name: Annotated[str, Field(max_length=1000), AfterValidator(_printable)] | None = None
    shape: tuple[Count, Count] = Field(
        description=f"[height, width]: up to {limits.MAX_DENSE_PIXELS} pixels for `gaussian` and `matrix`, "
        f"and {limits.MAX_SIDE} a side for k-space."
    )
    operator: OperatorName = "gaussian"
    method: Method = "sa-sbl-sl"
    prior: Prior | None = Field(None, description="`support` for `gaussian` and `matrix`, `tracking` for k-space.")
    wavelet: str = Field("db4", max_length=20, description="An orthogonal wavelet: haar, dbN, symN or coifN.")
    levels: Count = Field(2, description=f"Levels of the wavelet transform, up to {limits.MAX_LEVELS}.")
    noise_std: Positive | None = Field(None, description="The noise of one measurement. Learned when left out.")
    effort: Count = Field(DEFAULT_EFFORT, description=f"From 1, fastest, to {limits.MAX_EFFORT}, most accurate.")
    geometry: SessionGeometry | None = None

    def to_settings(self) -> Settings:
        return Settings(**self.model_dump(exclude={"name", "geometry"}))

    def to_geometry(self) -> Geometry:
        return Geometry(**self.geometry.model_dump()) if self.geometry else Geometry()


class AdvisedMeasurements(BaseModel):
    """Measurements per coil. Other counts are accepted."""

    first_frame: int
    later_frames: int


class SessionInfo(BaseModel):
    """A session, with every setting in force."""

    id: str
    name: str
    shape: tuple[int, int]
    operator: OperatorName
    method: Method
    prior: Prior
    wavelet: str
    levels: int
    noise_std: float | None
    effort: int
    advised_measurements: AdvisedMeasurements
    geometry: SessionGeometry
    created: datetime
    updated: datetime = Field(description="When the last frame came.")
    frames: int = Field(description="Frames stored, which is also the index of the next.")
    finished: int = Field(description="Frames that are done or failed; the rest are queued.")
    failed: int
    frames_per_second: float | None = Field(description="The pace of the latest results; null when none are coming.")

    @classmethod
    def of(cls, record: SessionRecord) -> Self:
        first, later = record.settings.advised_measurements
        return cls(
            id=record.id,
            name=record.name,
            **vars(record.settings),
            advised_measurements=AdvisedMeasurements(first_frame=first, later_frames=later),
            geometry=SessionGeometry.model_construct(**asdict(record.geometry)),
            created=datetime.fromtimestamp(record.created, UTC),
            updated=datetime.fromtimestamp(record.updated, UTC),
            frames=record.frames,
            finished=record.finished,
            failed=record.failed,
            frames_per_second=record.frames_per_second,
        )


class Page(BaseModel):
    total: int
    offset: int
    limit: int


class SessionPage(Page):
    sessions: list[SessionInfo]


class FramePage(Page):
    frames: list[FrameResult]


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str = Field(description="One line for a person.")
    field: str | None = None
    expected: str | None = None
    received: str | None = None
    expected_index: int | None = Field(None, description="In a 409 on a frame: the index to send next.")
    frame_status: str | None = Field(None, description="In a 409 on an image: `queued` or `failed`.")
