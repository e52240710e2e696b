"""The flags that `reconstruct`, `send` and `simulate` share, in groups."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from sblmri import InvalidInputError
from sblmri.data.series import Centring, Domain, TrajectoryUnits
from sblmri.data.settings import DEFAULT_EFFORT, Method, Prior

Source = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A file of k-space or images, or a folder of DICOM files or pictures.")
]


def flag(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


OUTPUT_HELP = "Where the images go: .npy, .cfl, .mat, .nii, .nii.gz, .mrd, .gif, .dcm, or a folder for DICOM."
StdPath = Annotated[Path | None, flag("Also save each pixel's standard deviation, in any of those.", "FILE", "--std")]


@dataclass(frozen=True)
class FileFlags:
    """What a file may leave open."""

    variable: Annotated[str | None, flag("The array to read, in a file of several.", "NAME")] = None
    axes: Annotated[
        str | None,
        flag(
            "The array's axes in order, such as y,x,coil,frame. Also: slice, spoke, sample, complex, colour.", "NAMES"
        ),
    ] = None
    domain: Annotated[Domain | None, flag("Whether the array holds k-space or images.")] = None
    centring: Annotated[
        Centring | None, flag("Which of k-space and the image have their origin at N//2: both, neither, or one.")
    ] = None
    slice: Annotated[int | None, flag("Read only this slice, contrast or set, from 0 (all).", "N")] = None
    frames: Annotated[int | None, flag("Read only the first N frames (all).", "N")] = None


@dataclass(frozen=True)
class KspaceFlags:
    """What k-space may come without."""

    maps: Annotated[Path | None, flag("Coil maps, in a .npy, .npz, .mat, .cfl or .h5 file.", "FILE")] = None
    estimate_maps: Annotated[bool, flag("Ignore the maps in INPUT.", None, "--estimate-maps")] = False
    shape: Annotated[str | None, flag("The image's size. Cartesian: the middle part to keep.", "HxW")] = None
    trajectory: Annotated[
        str | None, flag("A trajectory file, or radial-360, radial-180 or golden-angle.", "FILE|NAME")
    ] = None
    trajectory_units: Annotated[TrajectoryUnits | None, flag("A stored trajectory's units (detected).")] = None
    oversampling: Annotated[float | None, flag("Non-Cartesian readout oversampling (1).", "FACTOR")] = None
    gradient_delay: Annotated[float | None, flag("A named trajectory's k = 0, from sample N//2 (0).", "SAMPLES")] = None
    spokes_per_frame: Annotated[int | None, flag("Split the spokes into frames of this many.", "N")] = None


@dataclass(frozen=True)
class SimulationFlags:
    """How images are measured."""

    sampling: Annotated[
        Literal["cartesian", "radial", "spiral", "gaussian"] | None, flag("How to measure images (cartesian).")
    ] = None
    fraction: Annotated[float | None, flag("The share of lines measured in a frame (0.3).", "SHARE")] = None
    first_fraction: Annotated[float | None, flag("That share in the first frame (0.6).", "SHARE")] = None
    spokes: Annotated[int | None, flag("Spokes or spiral arms in a frame (from --fraction).", "N")] = None
    coils: Annotated[int | None, flag("Simulated coils, 1 to 64 (1).", "N")] = None
    snr_db: Annotated[float | None, flag("The SNR, or inf for no noise (30; gaussian: inf).", "DB", "--snr")] = None
    sparsify: Annotated[bool, flag("Keep only 99% of each image's wavelet energy.", None, "--sparsify")] = False
    size: Annotated[str | None, flag("Shrink the images to this size first.", "HxW")] = None
    seed: Annotated[int | None, flag("The seed of the sampling and the noise (0).", "N")] = None


@dataclass(frozen=True)
class SolverFlags:
    """The settings of a session."""

    method: Annotated[Method | None, flag("The method after the first frame (sa-sbl-sl).")] = None
    prior: Annotated[Prior | None, flag("What is sparse (k-space: tracking; gaussian: support).")] = None
    wavelet: Annotated[str | None, flag("An orthogonal wavelet (db4).", "NAME")] = None
    levels: Annotated[int | None, flag("Wavelet levels (2).", "N")] = None
    noise_std: Annotated[float | None, flag("The noise's standard deviation (learned).", "VALUE")] = None
    effort: Annotated[int | None, flag(f"From 1, fastest, to 5, most accurate ({DEFAULT_EFFORT}).", "N")] = None


def given(group: Any) -> dict[str, Any]:
    """The flags of a group that the user set."""
    return {name: value for name, value in vars(group).items() if value is not None and value is not False}


def parse_size(name: str, text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*([1-9]\d{0,5})\s*(?:[xX×, ]\s*([1-9]\d{0,5})\s*)?", text)
    if not found:
        raise InvalidInputError(name, "HEIGHTxWIDTH, such as 192x256, or one number", repr(text))
    return int(found[1]), int(found[2] or found[1])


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
