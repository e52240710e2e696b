"""Routes that return a result's arrays."""

import asyncio
import io
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response

from sblmri_service.http.dependencies import EngineDep, FrameIndex, SessionId, Which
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
    job: Which,
    white: Annotated[
        float | None, Query(gt=0, allow_inf_nan=False, description="The magnitude shown as white.")
    ] = None,
) -> Response:
    """The magnitude in 8-bit grey. All frames of a session share one brightness window, set by its first image."""
    image = await engine.array(id, t, "image", job=job)
    picture = await asyncio.to_thread(_png, image, white or await engine.window(id, t))
    return Response(picture, media_type="image/png")


@router.get("/image.npy", responses=_NPY)
async def get_image(id: SessionId, t: FrameIndex, engine: EngineDep, job: Which) -> Response:
    """The image (y, x), at full precision and in the input's units."""
    return _npy(await engine.array(id, t, "image", job=job))


@router.get("/std.npy", responses=_NPY)
async def get_std(id: SessionId, t: FrameIndex, engine: EngineDep, job: Which) -> Response:
    """The expected error of each pixel, from a fitted error model."""
    return _npy(await engine.array(id, t, "std", job=job))


@router.get("/draws.npy", responses=_NPY)
async def get_draws(id: SessionId, t: FrameIndex, engine: EngineDep, job: Which) -> Response:
    """The frame in each of the drawn series, as (draw, y, x)."""
    return _npy(await engine.array(id, t, "draws", job="beat" if job == "beat" else "draws"))


@router.get("/mask.npy", responses=_NPY)
async def get_mask(id: SessionId, t: FrameIndex, engine: EngineDep) -> Response:
    """The mask (y, x) that the server's hook made of the live image, once the hook has run. Zero is outside."""
    await engine.wait_for_hook(id, t)
    return _npy(await engine.array(id, t, "mask"))


def _npy(array: np.ndarray) -> Response:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return Response(file.getvalue(), media_type=NPY_TYPE)


def _png(image: np.ndarray, white: float) -> bytes:
    import imageio.v3 as imageio

    grey = np.rint(np.minimum(abs(image).astype(np.float64), white) / white * 255).astype(np.uint8)
    return imageio.imwrite("<bytes>", grey, extension=".png", plugin="pillow", compress_level=1)
