"""The JSON that goes in and out, as the OpenAPI page shows it."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from sblmri import Settings
from sblmri.data import limits
from sblmri.data.cycle import Cycle, Rejection
from sblmri.data.geometry import Geometry, is_orientation
from sblmri.data.settings import SOLVER_OPTIONS, OperatorName, SolverOption
from sblmri.solvers.refine import can_refine
from sblmri_service.engine import Engine, FrameResult, Refinement, SessionRecord, StoredScan
from sblmri_service.engine.timeline import is_compiling, solving_seconds
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.feeding.origin import Origin
from sblmri_service.feeding.rerun import scan_name
from sblmri_service.store.check import described
from sblmri_service.store.records import PLACE_FIELDS, SOLVING_SECONDS, Job

LARGEST_SHOWN_SIDE = 4096


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number")
    return value


def _printable(text: str) -> str:
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("text without control characters")
    return text


def _fit_for_a_path(text: str) -> str:
    if not text.isprintable() or "/" in text or text in (".", ".."):
        raise ValueError("printable text without a slash, to stand in a URL")
    return text


def _orthonormal(cosines: tuple[float, ...]) -> tuple[float, ...]:
    if not is_orientation(cosines):
        raise ValueError("two unit vectors at a right angle")
    return cosines


Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
Counter = Annotated[int, Field(ge=0, lt=2**31), BeforeValidator(_not_boolean)]
Side = Annotated[int, Field(ge=1, le=LARGEST_SHOWN_SIDE), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
Signed = Annotated[float, Field(gt=-1e9, lt=1e9), BeforeValidator(_not_boolean)]
Orientation = Annotated[tuple[Signed, Signed, Signed, Signed, Signed, Signed], AfterValidator(_orthonormal)]
Name = Annotated[str, Field(max_length=1000), AfterValidator(_printable)]
ScanId = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_fit_for_a_path)]


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class SessionGeometry(Closed):
    """Sizes, place and times, kept for display and export. Space is DICOM's patient system (LPS)."""

    pixel_spacing_mm: tuple[Positive, Positive] | None = Field(None, description="(y, x)")
    slice_thickness_mm: Positive | None = None
    frame_seconds: Positive | None = None
    position_mm: tuple[Signed, Signed, Signed] | None = Field(None, description="Of pixel (height//2, width//2).")
    orientation: Orientation | None = Field(None, description="The direction in which x grows, then y.")
    echo_time_ms: Positive | None = None
    repetition_time_ms: Positive | None = None


class SessionBeat(Closed):
    start_seconds: float = Field(allow_inf_nan=False, description="Its R wave, on the clock of `time_seconds`.")
    rr_seconds: float = Field(ge=0, allow_inf_nan=False)
    rejected: Rejection | None = Field(None, description="Why it was left out.")


class SessionCycle(Closed):
    """Says that the frames are the phases of one heartbeat, as in a gated cine."""

    phases: Annotated[Count, Field(lt=2**31)]
    rr_seconds: Positive | None = Field(None, description="The mean R-R interval.")
    beats: list[SessionBeat] = []
    closed: bool = Field(True, description="Whether the first phase follows the last. Refinement then uses that.")


def _asked(option: SolverOption) -> tuple[Any, Any]:
    """An option as a field of a request. `Settings` checks its range."""
    kind: Any = {int: Count, float: Positive, str: Annotated[str, Field(max_length=20)]}.get(option.kind, option.kind)
    return kind | None if option.default is None else kind, Field(option.default, description=option.description)


_asked_fields: dict[str, Any] = {option.name: _asked(option) for option in SOLVER_OPTIONS}
AskedOptions: Any = create_model("AskedOptions", __base__=Closed, **_asked_fields)


class NewSession(AskedOptions):
    """What is fixed for a whole sequence."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"shape": [256, 256], "operator": "cartesian"}]})

    name: Name | None = None
    shape: tuple[Count, Count] = Field(
        description=f"[height, width]: up to {limits.MAX_SIDE} a side for k-space, "
        f"{limits.MAX_GAUSSIAN_PIXELS} pixels for `gaussian` and {limits.MAX_DENSE_PIXELS} for `matrix`."
    )
    operator: OperatorName = "gaussian"
    geometry: SessionGeometry | None = None
    scan: ScanId | None = Field(None, description="Any id, shared by one acquisition's sessions (the session's own).")
    slice: Counter | None = Field(None, description="The slice's counter (the next that is free).")
    contrast: Counter | None = Field(None, description="The echo's counter (0).")
    set: Counter | None = Field(None, description="The set's counter, as for flow encoding (0).")
    plane_of: Literal["x", "z"] | None = Field(None, description="In a 3-D volume, the axis that `slice` counts along.")
    interpolated: tuple[Side, Side] | None = Field(None, description="The page and its downloads zero-fill to this,")
    crop: tuple[Side, Side] | None = Field(None, description="and then cut or pad to this, about the middle.")
    cycle: SessionCycle | None = None
    max_lag_seconds: Positive | None = Field(None, description="Keep the newest image no older than this.")

    def to_settings(self) -> Settings:
        return Settings(**self.model_dump(exclude={"name", "geometry", "cycle", "max_lag_seconds", *PLACE_FIELDS}))

    def to_geometry(self) -> Geometry:
        return Geometry(**self.geometry.model_dump()) if self.geometry else Geometry()

    def to_place(self) -> dict[str, Any]:
        cycle = self.cycle and Cycle.from_json(self.cycle.model_dump())
        return self.model_dump(include={*PLACE_FIELDS, "max_lag_seconds"}, exclude_none=True) | {"cycle": cycle}


class AdvisedMeasurements(BaseModel):
    """Measurements per coil. Other counts are accepted."""

    first_frame: int
    later_frames: int


# The id comes first, where shell scripts cut it out. Of the options, only the noise level can be left open.
_options_in_force: dict[str, Any] = {
    option.name: (option.kind | None if option.name == "noise_std" else option.kind, ...) for option in SOLVER_OPTIONS
}
SessionSettings: Any = create_model(
    "SessionSettings",
    id=(str, ...),
    name=(str, ...),
    shape=(tuple[int, int], ...),
    operator=(OperatorName, ...),
    **_options_in_force,
)


class SessionInfo(SessionSettings):
    """A session, with every setting in force."""

    advised_measurements: AdvisedMeasurements
    geometry: SessionGeometry
    scan: str
    slice: int
    contrast: int
    set: int
    plane_of: Literal["x", "z"] | None
    interpolated: tuple[int, int] | None
    crop: tuple[int, int] | None
    cycle: SessionCycle | None
    max_lag_seconds: float | None
    created: datetime
    updated: datetime = Field(description="When the last frame came.")
    frames: int = Field(description="Frames stored, which is also the index of the next.")
    finished: int = Field(description="Frames that are done or failed; the rest are queued.")
    failed: int
    frames_per_second: float | None = Field(description="The pace of the latest results; null when none are coming.")
    behind_seconds: float | None = Field(description="How far the solver is behind the frames; null while it keeps up.")
    solving_seconds: float | None = Field(description=SOLVING_SECONDS)
    compiling: bool = Field(description="A frame waits for the solver to be compiled, as it is once after installing.")
    refinable: bool
    refinement: Refinement | None
    beat: Job | None = Field(description="The job that makes one clean beat. Its own route gives its report.")
    draws: Job | None
    damage: list[str] = Field(description="What has been found damaged on the server's disk.")

    @classmethod
    def of(cls, record: SessionRecord, engine: Engine) -> Self:
        first, later = record.settings.advised_measurements
        beat = record.jobs.get("beat")
        copied = ("id", "name", *PLACE_FIELDS, "frames", "finished", "failed", "frames_per_second", "refinement")
        return cls(
            **{name: getattr(record, name) for name in (*copied, "max_lag_seconds", "behind_seconds")},
            cycle=record.cycle and record.cycle.to_json(),
            **vars(record.settings),
            advised_measurements=AdvisedMeasurements(first_frame=first, later_frames=later),
            geometry=SessionGeometry.model_construct(**vars(record.geometry)),
            created=datetime.fromtimestamp(record.created, UTC),
            updated=datetime.fromtimestamp(record.updated, UTC),
            solving_seconds=solving_seconds(record),
            compiling=is_compiling(record),
            refinable=can_refine(record.settings),
            beat=beat and beat.model_copy(update={"report": {}}),
            draws=record.jobs.get("draws"),
            damage=list(described(engine.store(record.id).damage)),
        )


class ScanInfo(BaseModel):
    """The sessions of one acquisition."""

    id: str
    name: str = Field(description="The name that it was given, or else what its sessions' names begin with.")
    created: datetime
    updated: datetime
    origin: Origin | None = Field(description="How it was made, and whether more is to come. Null if nobody said.")
    frames: int = Field(description="The frames stored, in all its sessions together.")
    incomplete: str | None = Field(description='What it lacks, as in "incomplete, 80 of 160 frames"; else null.')
    sessions: list[SessionInfo] = Field(description="By position, or else by slice; then by contrast and set.")

    @classmethod
    def of(cls, scan: StoredScan, jobs: Jobs) -> Self:
        created, updated = (datetime.fromtimestamp(moment, UTC) for moment in (scan.created, scan.updated))
        return cls(
            id=scan.id,
            name=scan_name(scan),
            created=created,
            updated=updated,
            origin=jobs.origin(scan),
            frames=sum(record.frames for record in scan.records),
            incomplete=jobs.shortfall(scan),
            sessions=[SessionInfo.of(record, jobs.engine) for record in scan.sessions],
        )


class Page(BaseModel):
    total: int
    offset: int
    limit: int


class SessionPage(Page):
    sessions: list[SessionInfo]


class ScanPage(Page):
    scans: list[ScanInfo]


class FramePage(Page):
    frames: list[FrameResult]


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str = Field(description="One line for a person.")
    field: str | None = None
    expected: str | None = None
    received: str | None = None
    choices: list[str] | None = Field(None, description="For a file that leaves `field` open: likely values.")
    expected_index: int | None = Field(None, description="In a 409 on a frame: the index to send next.")
    frame_status: str | None = Field(None, description="In a 409 on an image: `queued` or `failed`.")
