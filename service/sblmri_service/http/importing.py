"""Routes that make a scan from a file, which comes in one request or as an upload in pieces."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import BaseModel, Field

from sblmri import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.series import MeasuredSeries, Series
from sblmri_service.config import Config
from sblmri_service.engine import Engine
from sblmri_service.engine.jobs.orders import MOST_DRAWS
from sblmri_service.feeding.answers import Answers, UndersamplingChoice
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.feeding.opening import open_upload, read_upload
from sblmri_service.feeding.origin import Origin
from sblmri_service.feeding.threads import in_own_thread
from sblmri_service.feeding.uploads import MOST_FILES, PIECE_BYTES, UploadedFile
from sblmri_service.http.bodies import body_chunks, read_model, validated
from sblmri_service.http.dependencies import EngineDep, JobsDep
from sblmri_service.http.frame_schema import BINARY, json_content, request_body
from sblmri_service.http.import_body import FORM_TYPE, receive_files
from sblmri_service.http.json_body import parse_document
from sblmri_service.http.models import AskedOptions, Closed, Name, ScanInfo
from sblmri_service.http.problems import documented

router = APIRouter(tags=["importing"])

UploadId = Annotated[str, Path(description="The upload's id.")]


class NewUpload(Closed):
    files: list[UploadedFile] = Field(min_length=1, max_length=MOST_FILES)


class OpenUpload(BaseModel):
    id: str
    piece_bytes: int = Field(description="The most that one piece may hold.")


class FoundSeries(BaseModel):
    label: str
    understood: str
    measured: bool = Field(description="False for images, whose measurements would be simulated.")
    operator: str | None = None
    shape: tuple[int, int]
    count: int | None


class Question(BaseModel):
    found: str
    option: str = Field(description="The option that answers it.")
    choices: list[dict[str, str]]


class Reading(BaseModel):
    """Just one of these is set. A file that cannot be read is an answer, and not a refused request."""

    series: list[FoundSeries] | None = None
    question: Question | None = None
    problem: str | None = None


class NewScan(AskedOptions, Answers, UndersamplingChoice):
    """The options of an import: the solver's, how to read the file, and how to undersample a file of images."""

    upload: str | None = Field(None, description="The upload that holds the files, unless this request does.")
    name: Name | None = Field(None, description="The scan's name (the file's).")
    slice: int | None = Field(None, ge=0, description="Take only this one of the file's series, counted from 0.")
    frames: int | None = Field(None, ge=1, lt=2**31, description="Take only so many first frames of each.")
    refine: bool = Field(False, description="Refine each session once it has all its frames.")
    draws: int = Field(0, ge=0, le=MOST_DRAWS, description="Then draw so many plausible series, with `seed`.")

    def to_origin(self, upload: str) -> Origin:
        def given(model: type[BaseModel]) -> dict[str, Any]:
            return self.model_dump(mode="json", include={*model.model_fields}, exclude_unset=True, exclude_none=True)

        return Origin(
            source="file",
            name=self.name or "",
            reading=given(Answers),
            undersampling=given(UndersamplingChoice),
            solver=given(AskedOptions),
            series=self.slice,
            most_frames=self.frames,
            upload=upload,
            refine=self.refine,
            phases=self.phases,
            draws=self.draws,
            seed=self.seed,
        )


BODIES = (NewUpload, Answers, NewScan)
_FORM = {"schema": {"type": "object", "properties": {"file": {"type": "array", "items": BINARY["schema"]}}}}


@router.post(
    "/scans",
    status_code=201,
    responses=documented(400, 404, 408, 409, 413, 429, 507),
    openapi_extra=request_body({FORM_TYPE: _FORM, "application/octet-stream": BINARY, **json_content(NewScan)}),
)
async def import_scan(request: Request, response: Response, engine: EngineDep, jobs: JobsDep) -> ScanInfo:
    """Import a file as a scan. The reply comes once the scan exists; the rest is fed in the background.

    The body is a form of files and options; or one file, with `?file=NAME` and the options in the URL; or JSON that
    names an `upload`. The options are those of the JSON body.
    """
    jobs.check_room()
    if request.headers.get("content-type", "").startswith(FORM_TYPE) or _names_a_file(request):
        upload_id = await jobs.uploads.create([])
        try:
            with jobs.uploads.using(upload_id) as upload:
                asked = validated(NewScan, await receive_files(request, jobs.uploads, upload))
            if asked.upload is not None:
                raise InvalidInputError("upload", "this, or files in the body", "both")
            scan_id = await _import(asked, upload_id, engine, jobs)
        finally:
            jobs.uploads.discard(upload_id)
    else:
        asked = await _read_options(request)
        scan_id = await _import(asked, asked.upload or "", engine, jobs)
    response.headers["Location"] = f"/v1/scans/{scan_id}"
    return ScanInfo.of(engine.scan(scan_id), jobs)


@router.post(
    "/uploads",
    status_code=201,
    responses=documented(400, 408, 413, 429, 507),
    openapi_extra=request_body(json_content(NewUpload)),
)
async def open_new_upload(request: Request, engine: EngineDep, jobs: JobsDep) -> OpenUpload:
    """Announce files that will come in pieces, as one run of bytes in the order listed."""
    body = await _piece(request, engine.config)
    # A folder's listing is too long for `read_model`, and for the event loop.
    listing = await asyncio.to_thread(lambda: validated(NewUpload, parse_document(body, engine.config)))
    return OpenUpload(id=await jobs.uploads.create(listing.files), piece_bytes=_piece_bytes(engine.config))


@router.put(
    "/uploads/{id}",
    status_code=204,
    responses=documented(400, 404, 408, 409, 413, 429, 507),
    openapi_extra=request_body({"application/octet-stream": BINARY}),
)
async def send_piece(
    id: UploadId,
    offset: Annotated[int, Query(ge=0, description="Where the piece begins in the run of bytes.")],
    request: Request,
    engine: EngineDep,
    jobs: JobsDep,
) -> None:
    """A piece may be sent again, but may not leave a gap."""
    with jobs.uploads.using(id) as upload:
        await asyncio.to_thread(upload.write, offset, await _piece(request, engine.config))


@router.delete("/uploads/{id}", status_code=204)
async def discard_upload(id: UploadId, jobs: JobsDep) -> None:
    """Remove the files. This does nothing once an import has taken them, since that removes them when it ends."""
    jobs.uploads.discard(id)


@router.post(
    "/uploads/{id}/reading",
    responses=documented(400, 404, 408, 409, 413, 429),
    openapi_extra=request_body(json_content(Answers)),
)
async def read_files(id: UploadId, request: Request, engine: EngineDep, jobs: JobsDep) -> Reading:
    """What the files hold when they are read with these options, or what they leave open. Nothing is made."""
    with jobs.uploads.using(id, complete=True) as upload:
        try:
            answers = await read_model(request, Answers)
            _, found = await in_own_thread(lambda: read_upload(upload, answers, engine.config))
        except AmbiguousFileError as error:
            choices = [{"value": v, "meaning": m} for v, m in zip(error.choices, error.meanings, strict=True)]
            return Reading(question=Question(found=error.found, option=error.option, choices=choices))
        except (FileError, InvalidInputError) as error:
            return Reading(problem=str(error))
    return Reading(series=list(map(_found, found)))


async def _import(asked: NewScan, upload_id: str, engine: Engine, jobs: Jobs) -> str:
    with jobs.uploads.using(upload_id, complete=True) as upload:
        origin, sources = await in_own_thread(lambda: open_upload(upload, asked.to_origin(upload_id), engine.config))
        await in_own_thread(upload.sync)
        with jobs.uploads.handing_over(upload_id):
            return await jobs.start(origin, sources)


def _names_a_file(request: Request) -> bool:
    return bool({"file", "name"} & request.query_params.keys()) or "content-disposition" in request.headers


async def _read_options(request: Request) -> NewScan:
    """A file that was sent without its name ends here too, so a body that is no such JSON gets the whole answer."""
    expected = "a form of files (curl -F file=@scan.h5), one file with ?file=NAME, or JSON that names an `upload`"
    if not request.headers.get("content-type", "").startswith("application/json"):
        raise InvalidInputError("body", expected, "a body with no file's name, and not of the type application/json")
    asked = await read_model(request, NewScan)
    if asked.upload is None:
        raise InvalidInputError("upload", expected, "JSON without it")
    return asked


def _found(series: Series) -> FoundSeries:
    facts = vars(series) | ({"shape": series.image_shape} if isinstance(series, MeasuredSeries) else {})
    return FoundSeries(**facts, measured=isinstance(series, MeasuredSeries))


def _piece_bytes(config: Config) -> int:
    return min(PIECE_BYTES, config.max_body_bytes)


async def _piece(request: Request, config: Config) -> bytes:
    chunks = body_chunks(request, _piece_bytes(config), "limit on one piece of an upload")
    return b"".join([chunk async for chunk in chunks])
