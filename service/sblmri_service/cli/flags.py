"""The flags that `reconstruct`, `send` and `simulate` share, in groups."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sblmri import InvalidInputError
from sblmri.data import limits
from sblmri.data.series import CENTRINGS, Domain, TrajectoryUnits
from sblmri.data.settings import SOLVER_OPTIONS
from sblmri.simulation.undersampling import Sampling

if TYPE_CHECKING:
    from sblmri.reconstruction.plan import Plan

Source = Annotated[Path, typer.Argument(metavar="INPUT", help="A file or folder of raw data, k-space or images.")]


def flag(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


OUTPUT_HELP = "Where the images go: .npy, .cfl, .mat, .nii, .nii.gz, .mrd, .gif, .png, .dcm, or a folder for DICOM."


@dataclass(frozen=True)
class MakingFlags:
    """What is made of the frames, beyond their live images."""

    refine: Annotated[bool, flag("Let every frame use the frames after it too.", None, "--refine")] = False
    phases: Annotated[
        int | None, flag("Make one heartbeat of N images from a real-time scan. A gated cine needs no flag.", "N")
    ] = None
    draws: Annotated[
        int | None, flag("Refine, and write K plausible series beside OUTPUT, for error bars. See --seed.", "K")
    ] = None

    def plan(self, solver: "SolverFlags", simulation: "SimulationFlags") -> "Plan":
        from sblmri.reconstruction.plan import Plan

        return Plan(given(solver), self.refine or None, self.phases, self.draws or 0, simulation.seed or 0)


@dataclass(frozen=True)
class OutputFlags:
    """What is saved besides the images, and how."""

    std: Annotated[Path | None, flag("Also save each pixel's estimated error, in any format.", "FILE", "--std")] = None
    csv: Annotated[Path | None, flag("Also save each image's time, place and estimated NMSE.", "FILE", "--csv")] = None
    beat_report: Annotated[
        Path | None, flag("With --phases, also save the beats and the breathing curve as JSON.", "FILE")
    ] = None
    stack: Annotated[
        bool, flag("Put all slices into OUTPUT, and not each into a file of its own.", None, "--stack")
    ] = False
    keep_identity: Annotated[
        bool, flag("Copy INPUT's patient, study and protocol name into DICOM output.", None, "--keep-identity")
    ] = False


@dataclass(frozen=True)
class FileFlags:
    """What a file may leave open."""

    variable: Annotated[str | None, flag("The array to read, in a file of several.", "NAME")] = None
    axes: Annotated[
        str | None,
        flag(
            "The array's axes in order, such as y,x,coil,frame. "
            "Also: slice, echo, set, kz, spoke, sample, complex, colour.",
            "NAMES",
        ),
    ] = None
    domain: Annotated[Domain | None, flag("Whether the array holds k-space or images.")] = None
    centring: Annotated[
        str | None,
        flag(
            f"Which of k-space and the image have their origin at N//2: {', '.join(CENTRINGS)}; or a pair for y,x.",
            "NAME",
        ),
    ] = None
    fov_mm: Annotated[str | None, flag("The field of view in millimetres (the file's).", "HxW")] = None
    thickness_mm: Annotated[float | None, flag("The thickness of a slice (the file's).", "MM")] = None
    frame_ms: Annotated[float | None, flag("The time from frame to frame (the file's).", "MS")] = None
    slice: Annotated[int | None, flag("Read only this slice, contrast or set, from 0 (all).", "N")] = None
    frames: Annotated[int | None, flag("Read only the first N frames (all).", "N")] = None


@dataclass(frozen=True)
class KspaceFlags:
    """What k-space may come without."""

    maps: Annotated[Path | None, flag("Coil maps: an array's file, or FILE:VARIABLE.", "FILE")] = None
    estimate_maps: Annotated[bool, flag("Ignore the maps in INPUT.", None, "--estimate-maps")] = False
    shape: Annotated[str | None, flag("The image's size. Cartesian: the middle part to keep.", "HxW")] = None
    trajectory: Annotated[
        str | None,
        flag(
            "A file, FILE:VARIABLE or a Pulseq FILE.seq; radial-360, radial-180, golden-angle, tiny-golden-N or "
            "angle-DEGREES; or cartesian, for lines that look like spokes.",
            "FILE|NAME",
        ),
    ] = None
    trajectory_units: Annotated[TrajectoryUnits | None, flag("A stored trajectory's units (detected).")] = None
    oversampling: Annotated[float | None, flag("Non-Cartesian readout oversampling (1).", "FACTOR")] = None
    gradient_delay: Annotated[
        float | None, flag("How late the echo comes, for a named trajectory or EPI (0).", "SAMPLES")
    ] = None
    spokes_per_frame: Annotated[int | None, flag("Split the spokes into frames of this many.", "N")] = None
    sample_times: Annotated[
        Path | None, flag("Each sample's seconds since its excitation: a file, or FILE:VARIABLE.", "FILE")
    ] = None
    field_map: Annotated[Path | None, flag("The off-resonance (y, x) in Hz: a file, or FILE:VARIABLE.", "FILE")] = None


@dataclass(frozen=True)
class SimulationFlags:
    """How images are measured."""

    sampling: Annotated[Sampling | None, flag("How to measure images (cartesian, which is random lines).")] = None
    fraction: Annotated[float | None, flag("The share of random lines in a frame (0.3).", "SHARE")] = None
    first_fraction: Annotated[float | None, flag("That share in the first frame (0.6).", "SHARE")] = None
    acceleration: Annotated[int | None, flag("Interleaved or regular: the step from line to line (4).", "N")] = None
    centre_lines: Annotated[int | None, flag("Central lines added to those (interleaved: 0; regular: 24).", "N")] = None
    partial_fourier: Annotated[float | None, flag("The share of k-space that those reach (1).", "SHARE")] = None
    spokes: Annotated[int | None, flag("Spokes or spiral arms in a frame (from --fraction).", "N")] = None
    coils: Annotated[int | None, flag(f"Simulated coils, 1 to {limits.MAX_COILS} (1).", "N")] = None
    snr_db: Annotated[float | None, flag("The SNR, or inf for no noise (30; gaussian: inf).", "DB", "--snr")] = None
    sparsify: Annotated[bool, flag("Keep only 99% of each image's wavelet energy.", None, "--sparsify")] = False
    size: Annotated[str | None, flag("Shrink the images to this size first.", "HxW")] = None
    seed: Annotated[int | None, flag("The seed of the sampling, the noise and any draws (0).", "N")] = None


if TYPE_CHECKING:
    SolverFlags = Any
else:
    SolverFlags = make_dataclass(
        "SolverFlags",
        [(o.name, Annotated[o.kind | None, flag(o.description)], None) for o in SOLVER_OPTIONS],
        frozen=True,
    )


def given(group: Any) -> dict[str, Any]:
    """The flags of a group that the user set."""
    return {name: value for name, value in vars(group).items() if value is not None and value is not False}


def parse_size(name: str, text: str) -> tuple[int, int]:
    height, width = _pair(name, text, r"[1-9]\d{0,5}")
    return int(height), int(width)


def parse_millimetres(name: str, text: str) -> tuple[float, float]:
    height, width = _pair(name, text, r"\d+(?:\.\d*)?")
    return float(height), float(width)


def _pair(name: str, text: str, number: str) -> tuple[str, str]:
    found = re.fullmatch(rf"\s*({number})\s*(?:[xX×, ]\s*({number})\s*)?", text)
    if not found:
        raise InvalidInputError(name, "HEIGHTxWIDTH, such as 192x256, or one number", repr(text))
    return found[1], found[2] or found[1]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer a flag for each field of a command's dataclass parameters, and gather them again for the call."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    parameters = [parameter for name, parameter in own.items() if name not in groups]
    parameters += [parameter for group in groups.values() for parameter in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    gathered.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathered
