"""Routes that return a result's arrays."""

import asyncio
import io
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response

from sblmri_service.http.dependencies import EngineDep, FrameIndex, Refined, SessionId
from sblmri_service.http.frame_schema import BINARY
from sblmri_service.http.problems import documented

router = APIRouter(
    prefix="/sessions/{id}/frames/{t}", tags=["images"], responses=documented(404, 409), default_response_class=Response
)

NPY_TYPE = "application/x-npy"
_NPY: dict[int | str, dict[str, Any]] = {200: {"content": {NPY_TYPE: BINARY}}}


@router.get("/image.png", responses={200: {"content": {"image/png": BINARY}}})
async def get_picture(
    id: SessionId,
    t: FrameIndex,
    engine: EngineDep,
    white: Annotated[
        float | None, Query(gt=0, allow_inf_nan=False, description="The magnitude shown as white.")
    ] = None,
    refined: Refined = False,
) -> Response:
    """The magnitude in 8-bit grey. All frames of a session share one brightness window, set by its first image."""
    image = await engine.array(id, t, "image", refined=refined)
    picture = await asyncio.to_thread(_png, image, white or await engine.window(id, t))
    return Response(picture, media_type="image/png")


@router.get("/image.npy", responses=_NPY)
async def get_image(id: SessionId, t: FrameIndex, engine: EngineDep, refined: Refined = False) -> Response:
    """The image (y, x), at full precision and in the input's units."""
    return _npy(await engine.array(id, t, "image", refined=refined))


@router.get("/std.npy", responses=_NPY)
async def get_std(id: SessionId, t: FrameIndex, engine: EngineDep, refined: Refined = False) -> Response:
    """The posterior standard deviation of each pixel."""
    return _npy(await engine.array(id, t, "std", refined=refined))


def _npy(array: np.ndarray) -> Response:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return Response(file.getvalue(), media_type=NPY_TYPE)


def _png(image: np.ndarray, white: float) -> bytes:
    import imageio.v3 as imageio

    grey = np.rint(np.minimum(abs(image).astype(np.float64), white) / white * 255).astype(np.uint8)
    return imageio.imwrite("<bytes>", grey, extension=".png", plugin="pillow", compress_level=1)
