"""What the user may say about a dropped file. The dialog's fields, and their names in messages, come from here."""

import re
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, Field

from sblmri.data.series import Domain, TrajectoryUnits
from sblmri.raw.radial import ORDERINGS
from sblmri_service.http.models import Closed

FILE_OPTIONS = ("file", "trajectory", "maps")
"""These can name a file of the upload, and never one of the server's."""


def _pair(value: Any) -> Any:
    """Typed as "192x256", or as one number for a square."""
    sides = re.split(r"\s*[x×X,]\s*", value.strip()) if isinstance(value, str) else value
    return sides * 2 if isinstance(value, str) and len(sides) == 1 else sides


Pixels = Annotated[int, Field(ge=1, le=2**16)]


class Answers(Closed):
    """But for `file`, these are the fields of `ReadOptions`, which checks their ranges."""

    file: str | None = Field(None, title="File", description="The one to reconstruct")
    variable: str | None = Field(None, title="Variable", description="Its name in the file")
    axes: str | None = Field(None, title="Axes", description="frame,coil,y,x")
    domain: Domain | None = Field(None, title="Domain", description="K-space or images")
    centring: str | None = Field(None, title="Centring", description="uncentred, kspace-only…")
    trajectory: str | None = Field(None, title="Trajectory", description="A radial ordering, or a file")
    trajectory_units: TrajectoryUnits | None = Field(None, title="Trajectory units")
    oversampling: float | None = Field(None, title="Oversampling", description="Of the readout; often 2")
    gradient_delay: float | None = Field(None, title="Gradient delay", description="In samples")
    spokes_per_frame: int | None = Field(None, title="Spokes per frame", description="Of radial data")
    shape: Annotated[tuple[Pixels, Pixels] | None, BeforeValidator(_pair)] = Field(
        None, title="Shape", description="Height x width"
    )
    maps: str | None = Field(None, title="Coil maps", description="A file dropped with the data")
    estimate_maps: bool = Field(False, title="Estimate coil maps", description="Leave out the file's own")
    fov_mm: Annotated[tuple[float, float] | None, BeforeValidator(_pair)] = Field(
        None, title="Field of view", description="Height x width, in mm"
    )
    thickness_mm: float | None = Field(None, title="Slice thickness", description="In mm")
    frame_ms: float | None = Field(None, title="Frame time", description="In ms")


_CHOICES = {
    "domain": get_args(Domain),
    "trajectory": tuple(ORDERINGS),
    "trajectory_units": get_args(TrajectoryUnits),
    "estimate_maps": (True,),
}


def reading_options() -> list[dict[str, Any]]:
    """An option without `choices` is typed."""
    return [
        {
            "name": name,
            "title": field.title,
            "about": field.description,
            "choices": _CHOICES.get(name),
            "names_a_file": name in FILE_OPTIONS,
        }
        for name, field in Answers.model_fields.items()
    ]
