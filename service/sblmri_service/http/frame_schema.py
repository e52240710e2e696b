"""How the OpenAPI page describes bodies that routes read for themselves."""

from typing import Any

from pydantic import BaseModel, Field

from sblmri_service.http.models import Closed

Vector = list[float]
Plane = list[Vector]
Stack = list[Plane]


class ComplexArray(Closed):
    """Two arrays of one shape."""

    real: Vector | Plane | Stack
    imag: Vector | Plane | Stack


class AnyFrame(Closed):
    reference: Plane | ComplexArray | None = Field(None, description="The true image, used only for `nmse`.")
    index: int | None = Field(None, ge=0, description="The frame's place in the session. It makes a retry safe.")


class GaussianFrame(AnyFrame):
    """y = Q · image.ravel(), with Q = numpy.random.RandomState(seed).standard_normal((len(y), pixels))."""

    y: Vector | ComplexArray
    seed: int = Field(ge=0, lt=2**32)


class MatrixFrame(AnyFrame):
    """y = matrix · image.ravel()."""

    y: Vector | ComplexArray
    matrix: Plane | ComplexArray | None = Field(None, description="(len(y), pixels). If left out, the last one sent.")


class KspaceFrame(AnyFrame):
    maps: Plane | Stack | ComplexArray | None = Field(None, description="Coil maps (coil, y, x), from this frame on.")
    noise: Vector | Plane | ComplexArray | None = Field(
        None, description="With the first frame: noise-only samples (coil, sample), which whiten the whole sequence."
    )
    calibration: Plane | Stack | ComplexArray | None = Field(
        None, description="The centre of a reference scan's k-space (coil, y, x), for the estimated coil maps."
    )
    time_seconds: float | None = Field(None, description="The middle of the frame's acquisition, from any origin.")
    trigger_seconds: float | None = Field(None, description="The same moment, since the last R wave.")
    position_mm: Vector | None = Field(None, description="As in the session's `geometry`, from this frame on.")
    orientation: Vector | None = Field(None, description="As in the session's `geometry`, from this frame on.")


class CartesianFrame(KspaceFrame):
    """Samples of each coil's FFT, which is orthonormal and centred at N//2."""

    kspace: Plane | Stack | ComplexArray = Field(description="(coil, y, x) or (y, x); with `lines`, (coil, rows, x).")
    mask: list[bool | int] | list[list[bool | int]] | None = Field(
        None, description="(y,) or (y, x). Without it or `lines`, exact zeros in all coils count as unmeasured."
    )
    lines: list[int] | None = Field(None, description="The row of the full grid, for each row of `kspace`.")


class NoncartesianFrame(KspaceFrame):
    """Samples of each coil's spectrum along a trajectory."""

    kspace: Vector | Plane | ComplexArray = Field(description="(coil, sample)")
    trajectory: Plane = Field(description="(sample, 2), as (ky, kx) in cycles per field of view.")
    sample_times: Vector | None = Field(
        None, description="(sample,): seconds since each sample's excitation, from this frame on."
    )
    field_map: Plane | None = Field(None, description="(y, x): the off-resonance in Hz, from this frame on.")


FRAME_MODELS = (GaussianFrame, MatrixFrame, CartesianFrame, NoncartesianFrame)
BINARY = {"schema": {"type": "string", "format": "binary"}}


def json_content(*models: type[BaseModel]) -> dict[str, Any]:
    references = [{"$ref": f"#/components/schemas/{model.__name__}"} for model in models]
    return {"application/json": {"schema": references[0] if len(models) == 1 else {"anyOf": references}}}


def request_body(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}
