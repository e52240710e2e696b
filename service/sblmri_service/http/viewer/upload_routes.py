"""The page's routes for a dropped file: announce it, send it in pieces, read it, and reconstruct it."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field, ValidationError

from sblmri import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.series import MeasuredSeries, Series
from sblmri_service.config import Config
from sblmri_service.http.bodies import body_chunks, read_model
from sblmri_service.http.json_body import parse_document
from sblmri_service.http.models import AskedOptions, Closed
from sblmri_service.http.problems import invalid_input
from sblmri_service.http.viewer.answers import Answers
from sblmri_service.http.viewer.feeding import Job, Source
from sblmri_service.http.viewer.lanes import in_own_thread
from sblmri_service.http.viewer.opening import UndersamplingChoice, read_upload, sources_of
from sblmri_service.http.viewer.uploads import MOST_FILES, PIECE_BYTES, UploadedFile
from sblmri_service.http.viewer.workshop import WorkshopDep

router = APIRouter(prefix="/uploads")


class NewUpload(Closed):
    files: list[UploadedFile] = Field(min_length=1, max_length=MOST_FILES)


class OpenUpload(BaseModel):
    id: str
    piece_bytes: int


class FoundSeries(BaseModel):
    label: str
    understood: str
    measured: bool
    shape: tuple[int, int]
    count: int | None


class Question(BaseModel):
    found: str
    option: str
    choices: list[dict[str, str]]


class Reading(BaseModel):
    """Just one of these is set. A file that cannot be read is an answer, and not a refused request."""

    series: list[FoundSeries] | None = None
    question: Question | None = None
    problem: str | None = None


class NewJob(Closed):
    answers: Answers = Answers()
    series: int | None = Field(None, ge=0, description="Which series; all of them when null.")
    solver: AskedOptions = AskedOptions()
    undersampling: UndersamplingChoice = UndersamplingChoice()


@router.post("", status_code=201)
async def open_upload(request: Request, workshop: WorkshopDep) -> OpenUpload:
    config = workshop.engine.config
    listing = await asyncio.to_thread(_parse_listing, await _piece(request, config), config)
    return OpenUpload(id=await workshop.uploads.create(listing.files), piece_bytes=_piece_bytes(config))


@router.put("/{id}", status_code=204)
async def send_piece(id: str, offset: Annotated[int, Query(ge=0)], request: Request, workshop: WorkshopDep) -> None:
    with workshop.uploads.using(id) as upload:
        await asyncio.to_thread(upload.write, offset, await _piece(request, workshop.engine.config))


@router.delete("/{id}", status_code=204)
async def discard_upload(id: str, workshop: WorkshopDep) -> None:
    """Does nothing once a job has taken the upload, since the job discards it."""
    workshop.uploads.discard(id)


@router.post("/{id}/reading")
async def read_files(id: str, request: Request, workshop: WorkshopDep) -> Reading:
    with workshop.uploads.using(id, complete=True) as upload:
        try:
            answers = await read_model(request, Answers)
            _, found = await in_own_thread(lambda: read_upload(upload, answers, workshop.engine.config))
        except AmbiguousFileError as error:
            choices = [{"value": v, "meaning": m} for v, m in zip(error.choices, error.meanings, strict=True)]
            return Reading(question=Question(found=error.found, option=error.option, choices=choices))
        except (FileError, InvalidInputError) as error:
            return Reading(problem=str(error))
    return Reading(series=list(map(_found, found)))


@router.post("/{id}/jobs", status_code=201)
async def reconstruct_files(id: str, request: Request, workshop: WorkshopDep) -> Job:
    wanted = await read_model(request, NewJob)

    def prepare() -> tuple[list[Source], str]:
        name, found = read_upload(upload, wanted.answers, workshop.engine.config)
        chosen = found if wanted.series is None else found[wanted.series : wanted.series + 1]
        if not chosen:
            raise InvalidInputError("series", f"one of the file's {len(found)}, counted from 0", str(wanted.series))
        return sources_of(name, chosen, wanted.solver.model_dump(), wanted.undersampling)

    with workshop.uploads.using(id, complete=True) as upload:
        sources, understood = await in_own_thread(prepare)
        job = await workshop.jobs.start(sources, understood, refine=True)
        workshop.jobs.when_ended(job.id, workshop.uploads.hand_over(id))
    return job


def _found(series: Series) -> FoundSeries:
    facts = vars(series) | ({"shape": series.image_shape} if isinstance(series, MeasuredSeries) else {})
    return FoundSeries(**facts, measured=isinstance(series, MeasuredSeries))


def _piece_bytes(config: Config) -> int:
    return min(PIECE_BYTES, config.max_body_bytes)


async def _piece(request: Request, config: Config) -> bytes:
    chunks = body_chunks(request, _piece_bytes(config), "limit on one piece of an upload")
    return b"".join([chunk async for chunk in chunks])


def _parse_listing(body: bytes, config: Config) -> NewUpload:
    """A folder's listing is too long for `read_model`, and for the event loop."""
    try:
        return NewUpload.model_validate(parse_document(body, config))
    except ValidationError as error:
        raise invalid_input(error.errors()[0]) from None
