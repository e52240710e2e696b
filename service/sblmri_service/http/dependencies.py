"""What routes ask for."""

from typing import Annotated

from fastapi import Depends, Path, Query, Request

from sblmri_service.engine import Engine

LARGEST_INDEX = 2**53


async def get_engine(request: Request) -> Engine:
    return request.app.state.engine


EngineDep = Annotated[Engine, Depends(get_engine)]
SessionId = Annotated[str, Path(description="The session's id.")]
FrameIndex = Annotated[int, Path(ge=0, le=LARGEST_INDEX, description="The frame's index, from 0.")]
Refined = Annotated[bool, Query(description="The refined result, in place of the live one.")]
Offset = Annotated[int, Query(ge=0, le=LARGEST_INDEX, description="How many to skip.")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="How many to return at most.")]
