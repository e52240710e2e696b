"""What the user may say about a file that is imported. The page's fields, and their names, come from here."""

import re
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from sblmri.data import limits
from sblmri.data.series import Domain, TrajectoryUnits
from sblmri.data.settings import LATER_FRAME_FRACTION
from sblmri.raw.radial import CARTESIAN, ORDERINGS
from sblmri.simulation.undersampling import Sampling

FILE_OPTIONS = ("file", "trajectory", "maps")
"""These can name a file of the upload, and never one of the server's."""


def _pair(value: Any) -> Any:
    """Typed as "192x256", or as one number for a square."""
    sides = re.split(r"\s*[x×X,]\s*", value.strip()) if isinstance(value, str) else value
    return sides * 2 if isinstance(value, str) and len(sides) == 1 else sides


def _lengths(value: Any) -> Any:
    """As `_pair`. A comma alone could part the two sides or be a decimal mark."""
    if not isinstance(value, str):
        return value
    if len(sides := re.split(r"[x×X]", value)) == 1 and "," in value:
        raise ValueError("height x width, as in 240,5 x 300")
    return [_decimal(side.strip()) for side in sides] * (2 if len(sides) == 1 else 1)


def _decimal(value: Any) -> Any:
    """A comma may be the decimal mark, but for where it could as well set off thousands."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", value):
        raise ValueError("a number with a decimal point, or with no comma")
    return value.replace(",", ".")


Typed = Annotated[float, BeforeValidator(_decimal), Field(allow_inf_nan=False)]
Pixels = Annotated[int, Field(ge=1, le=2**16)]


class Answers(BaseModel):
    """But for `file`, these are the fields of `ReadOptions`, which checks their ranges."""

    model_config = ConfigDict(extra="forbid")

    file: str | None = Field(None, title="File", description="The one to reconstruct")
    variable: str | None = Field(None, title="Variable", description="Its name in the file")
    axes: str | None = Field(None, title="Axes", description="frame,echo,set,coil,y,x…")
    domain: Domain | None = Field(None, title="Domain", description="K-space or images")
    centring: str | None = Field(None, title="Centring", description="uncentred, kspace-only…")
    trajectory: str | None = Field(None, title="Trajectory", description="A radial ordering, or a file")
    trajectory_units: TrajectoryUnits | None = Field(None, title="Trajectory units")
    oversampling: Typed | None = Field(None, title="Oversampling", description="Of the readout; often 2")
    gradient_delay: Typed | None = Field(None, title="Gradient delay", description="In samples")
    spokes_per_frame: int | None = Field(None, title="Spokes per frame", description="Of radial data")
    shape: Annotated[tuple[Pixels, Pixels] | None, BeforeValidator(_pair)] = Field(
        None, title="Shape", description="Height x width"
    )
    maps: str | None = Field(None, title="Coil maps", description="A file sent with the data")
    estimate_maps: bool = Field(False, title="Estimate coil maps", description="Leave out the file's own")
    fov_mm: Annotated[tuple[Typed, Typed] | None, BeforeValidator(_lengths)] = Field(
        None, title="Field of view", description="Height x width, in mm"
    )
    thickness_mm: Typed | None = Field(None, title="Slice thickness", description="In mm")
    frame_ms: Typed | None = Field(None, title="Frame time", description="In ms")
    phases: int | None = Field(None, title="Cardiac phases", description="Of one heartbeat")


class UndersamplingChoice(BaseModel):
    """How measurements are simulated from a file that holds images. The fields mean what the command's flags do."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    sampling: Sampling = "cartesian"
    fraction: float = Field(LATER_FRAME_FRACTION, gt=0, le=1)
    first_fraction: float | None = None
    acceleration: int | None = None
    centre_lines: int | None = None
    partial_fourier: float | None = None
    spokes: int | None = None
    coils: int = 1
    snr_db: float | None = None
    sparsify: bool | None = Field(None, description="If left out, only for `gaussian`.")
    seed: int = Field(0, ge=0, lt=2**32)
    size: Annotated[tuple[Pixels, Pixels] | None, BeforeValidator(_pair)] = Field(
        None, description="Resize them to this."
    )
    largest_side: Pixels = Field(limits.MAX_SIDE, description="Larger images are shrunk to this.")


_CHOICES = {
    "domain": get_args(Domain),
    "trajectory": (*ORDERINGS, CARTESIAN),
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
