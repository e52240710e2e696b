"""What routes ask for."""

from typing import Annotated

from fastapi import Depends, Path, Query, Request

from sblmri import InvalidInputError
from sblmri_service.engine import Engine
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.store.records import JobKind

LARGEST_INDEX = 2**53


async def get_engine(request: Request) -> Engine:
    return request.app.state.engine


async def get_jobs(request: Request) -> Jobs:
    return request.app.state.jobs


async def which_results(
    refined: Annotated[bool, Query(description="The refined results, in place of the live ones.")] = False,
    beat: Annotated[bool, Query(description="The phases of the one beat, in place of the frames.")] = False,
) -> JobKind | None:
    if refined and beat:
        raise InvalidInputError("beat", "this or `refined`", "both")
    return "beat" if beat else "refined" if refined else None


EngineDep = Annotated[Engine, Depends(get_engine)]
JobsDep = Annotated[Jobs, Depends(get_jobs)]
ScanPath = Annotated[str, Path(description="The scan's id.")]
SessionId = Annotated[str, Path(description="The session's id.")]
FrameIndex = Annotated[int, Path(ge=0, le=LARGEST_INDEX, description="The frame's index, from 0.")]
Which = Annotated[JobKind | None, Depends(which_results)]
Offset = Annotated[int, Query(ge=0, le=LARGEST_INDEX, description="How many to skip.")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="How many to return at most.")]
