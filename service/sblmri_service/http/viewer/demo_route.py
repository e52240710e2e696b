"""The page's route that starts the demo."""

from fastapi import APIRouter

from sblmri_service.http.dependencies import EngineDep, JobsDep
from sblmri_service.http.models import ScanInfo

router = APIRouter()

DEMO_FRAMES = 400


@router.post("/demo", status_code=201)
async def run_demo(engine: EngineDep, jobs: JobsDep) -> ScanInfo:
    """Returns the first stream's scan, which starts last so that it heads the list."""
    from sblmri_service.feeding.demo import demo_origin, demo_sources  # Its phantom would add a fifth to the start.

    sources = demo_sources(DEMO_FRAMES)
    for scan in map(engine.scan, jobs.running("demo")):
        if scan.name == sources[0].name:
            return ScanInfo.of(scan, jobs)
    jobs.check_room(len(sources))
    for source in reversed(sources):
        scan_id = await jobs.start(demo_origin(), [source])
    return ScanInfo.of(engine.scan(scan_id), jobs)
