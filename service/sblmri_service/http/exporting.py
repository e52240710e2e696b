"""The route that gives a whole scan as a download, through the writers that the command line uses."""

import math
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from sblmri import InvalidInputError
from sblmri.io.solved import Solved, Stage, Study
from sblmri.io.writing import SUFFIXES, write_scan
from sblmri_service.errors import BusyError, ConflictError, StorageFullError
from sblmri_service.feeding.rerun import scan_name
from sblmri_service.feeding.threads import in_own_thread
from sblmri_service.feeding.uploads import SPARE_BYTES
from sblmri_service.http.dependencies import EngineDep, JobsDep, ScanPath, Which
from sblmri_service.http.downloads import attachment, file_stem
from sblmri_service.http.frame_schema import BINARY
from sblmri_service.http.problems import documented
from sblmri_service.http.shown import Kind, ShownImages, shown_geometry, stamp_of
from sblmri_service.store.database import refusing_when_full

router = APIRouter(tags=["scans"])

FORMATS = {suffix.lstrip(".") or "dicom": suffix for suffix in SUFFIXES}
"""Each format's name in a request, and the suffix of its writer."""

STAGES: dict[Kind, Stage] = {"live": "live", "refined": "refined", "beat": "one beat"}
MOST_WRITING = 2
CHUNK_BYTES = 2**20
BYTES_PER_PIXEL = 24
"""The most that a pixel takes on the disk meanwhile: restacked, written, and archived."""


@router.get(
    "/scans/{id}/export",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/octet-stream": BINARY}}, **documented(404, 409, 429, 507)},
)
async def export_scan(
    id: ScanPath,
    request: Request,
    engine: EngineDep,
    jobs: JobsDep,
    job: Which,
    format: Annotated[str, Query(description=f"One of {', '.join(FORMATS)}.")] = "dicom",
    incomplete: Annotated[bool, Query(description="With false, a scan that lacks frames is refused.")] = True,
) -> Response:
    """The whole scan with its geometry, and its slices stacked. Several files come as a zip.

    If it lacks frames, the file's name and the header `Sblmri-Incomplete` say how many there are.
    """
    if (suffix := FORMATS.get(format.lower().removeprefix("."))) is None:
        raise InvalidInputError("format", "one of " + ", ".join(FORMATS), ascii(format[:20]))
    scan = engine.scan(id)
    if (origin := jobs.origin(scan)) and origin.is_unfinished:
        raise ConflictError("Some of the scan is not reconstructed yet. Download it when it is complete, or stop it.")
    kind: Kind = "beat" if job == "beat" else "refined" if job else "live"
    every = [ShownImages(engine, session.id, kind).for_download() for session in scan.sessions]
    members = [images for images in every if images]
    # A frame that failed is written blank, so it counts as lacking.
    held = None if kind == "beat" else await in_own_thread(lambda: list(map(_count_done, every)))
    lack = jobs.shortfall(scan, held)
    if not members or (len(members) < len(every) and not lack):
        raise ConflictError("Some of the scan has no image yet. Download it when it is complete.")
    if lack and not incomplete:
        raise ConflictError(f"The scan is {lack}. Ask with incomplete=true to get what there is.")
    if (writing := request.app.state.exporting).locked():
        raise BusyError("The server is writing other downloads. Try again when they are done.")
    stem = file_stem(scan_name(scan), scan.records[0].id, members[0].kind, lack)
    async with writing:
        name, content = await in_own_thread(lambda: _write_files(members, stem, suffix, jobs.uploads.folder))
    headers = attachment(name) | ({"Sblmri-Incomplete": lack} if lack else {})
    return StreamingResponse(_chunks(content), headers=headers, media_type="application/octet-stream")


def _count_done(images: ShownImages) -> int:
    return sum(result.status == "done" for page in images.pages() for result in page)


def _write_files(scan: Sequence[ShownImages], stem: str, suffix: str, scratch: Path) -> tuple[str, IO[bytes]]:
    """The download's name, and its content in a file that goes when it is closed. Several files become a zip."""
    needed = BYTES_PER_PIXEL * sum(len(images) * math.prod(images.shape) for images in scan)
    scratch.mkdir(exist_ok=True)
    if needed > (room := max(0, shutil.disk_usage(scratch).free - SPARE_BYTES)):
        raise StorageFullError(f"The server needs {needed:,} bytes of disk to write this scan, and has {room:,} spare.")
    with refusing_when_full(), tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        write_scan(
            folder / f"{stem}{suffix}", _solved(scan), stack=len(scan) > 1, study=Study(stage=STAGES[scan[0].kind])
        )
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        content = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        if len(files) == 1 and suffix:
            with files[0].open("rb") as file:
                shutil.copyfileobj(file, content)
            return files[0].name, content
        with zipfile.ZipFile(content, "w") as archive:
            for path in files:
                archive.write(path, path.relative_to(folder))
        return f"{stem}-{suffix.split('.')[1] if suffix else 'dicom'}.zip", content


def _chunks(content: IO[bytes]) -> Iterator[bytes]:
    with content:
        content.seek(0)
        while chunk := content.read(CHUNK_BYTES):
            yield chunk


def _solved(scan: Sequence[ShownImages]) -> list[Solved]:
    """Planes are put together as a volume only if none is missing between them. Otherwise they are saved as slices."""
    places = Counter((images.session.contrast, images.session.set) for images in scan)
    is_whole = all(images.session.slice < places[images.session.contrast, images.session.set] for images in scan)
    fields = ("slice", "contrast", "set", *["plane_of"] * is_whole)
    solved = []
    for images in scan:
        results = [result for page in images.pages() for result in page]
        place = {name: getattr(images.session, name) for name in fields}
        stamps, errors = list(map(stamp_of, results)), [result.estimated_nmse for result in results]
        geometry = shown_geometry(images.session)
        if images.kind == "beat" and images.cycle and images.cycle.rr_seconds:
            geometry = replace(geometry, frame_seconds=images.cycle.rr_seconds / images.cycle.phases)
        solved.append(Solved(images, geometry, **place, stamps=stamps, cycle=images.cycle, estimated_nmse=errors))
    return solved
