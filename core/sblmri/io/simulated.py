"""Measurements simulated from a file's images, and the `.npz` that holds them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.geometry import Geometry
from sblmri.data.measurements import CartesianMeasurements
from sblmri.data.series import ImageSeries, MeasuredSeries, Series
from sblmri.data.settings import Settings
from sblmri.data.stamp import Stamp
from sblmri.io.arrays.stamps import stamped_frames
from sblmri.io.finishing import finished, finished_geometry
from sblmri.io.numpy_file import write_npz
from sblmri.io.spool import Spool, Spooled
from sblmri.operators.fourier import to_image
from sblmri.simulation.undersampling import DEFAULT_ACCELERATION, LATTICES, Undersampling, shrink, simulate

NEARLY_FULL = 0.98
"""Measured samples may be zero by chance, so this share of k-space counts as all of it."""


def simulated(series: Series, plan: Undersampling, size: tuple[int, int] | None = None) -> MeasuredSeries:
    """A series' images, shrunk to `size` and measured under `plan`. Fully sampled k-space counts as its images."""
    if series.plane_of:
        raise FileError("simulation needs images or 2-D k-space, and this is a volume")
    source = series if isinstance(series, ImageSeries) else _as_images(series)
    shape, geometry, stamps = size or source.shape, source.geometry, source.stamps
    try:
        Settings(shape, plan.operator)
    except InvalidInputError as error:
        raise InvalidInputError("images", f"{error.expected} (--size shrinks them)", error.received) from error
    geometry = _resized(geometry, source.shape, shape)

    def images() -> Iterator[np.ndarray]:
        for index, image in enumerate(source.images()):
            yield shrink(checks.finite(f"image {index}", image), shape) if shape != source.shape else image

    shrunk = f", resized from {source.shape[0]}×{source.shape[1]}" * (shape != source.shape)
    understood = f"{source.understood}{shrunk}; measurements simulated from them: {_describe(plan, shape)}"

    def frames() -> Iterator[Frame]:
        made = simulate(images(), plan)
        if plan.operator == "gaussian" or not stamps:
            return made
        return stamped_frames(made, [_moved(stamp, source.geometry, source.shape, shape) for stamp in stamps])

    return MeasuredSeries(
        **source.description(shape=shape, understood=understood, geometry=geometry),
        operator=plan.operator,
        frames=frames,
    )


def write_measurements(path: Path, frames: Iterable[Frame], shape: tuple[int, int], geometry: Geometry) -> int:
    """Save simulated frames as an `.npz` that `reconstruct` reads, and return their count."""
    once = {name: np.array(value) for name, value in geometry.to_json().items()}
    with Spool(path.parent) as spool:
        spools: dict[str, Spooled] = {}
        for frame in frames:
            fields = frame.fields()
            if "maps" in fields:
                once["maps"] = fields.pop("maps")
            if "lines" in fields:
                lines, rows = fields.pop("lines"), fields["kspace"]
                fields |= {"kspace": np.zeros((len(rows), *shape), rows.dtype), "mask": np.zeros(shape[0], bool)}
                fields["kspace"][:, lines], fields["mask"][lines] = rows, True
            if "y" in fields:
                count = len(fields["y"])
                fields |= {"y": np.pad(fields["y"], (0, math.prod(shape) - count)), "counts": np.array(count)}
                once["shape"] = np.array(shape)
            spools = spools or {name: Spooled(spool) for name in fields}
            for name, array in fields.items():
                spools[name].append(np.asarray(array))
        write_npz(path, {**once, **spools})
        return len(spools["reference"]) if spools else 0


def _describe(plan: Undersampling, shape: tuple[int, int]) -> str:
    if plan.operator == "noncartesian":
        parts = [
            f"{plan.readouts(shape)} golden-angle {'spokes' if plan.sampling == 'radial' else 'spiral arms'} a frame"
        ]
    elif plan.sampling in LATTICES:
        measured = len(plan.lines(shape[0], 0, np.random.default_rng(plan.seed)))
        parts = [
            f"{plan.sampling} lines {plan.acceleration or DEFAULT_ACCELERATION} apart, {measured} of {shape[0]} in all"
        ]
    else:
        unit = "of the lines" if plan.sampling == "cartesian" else "as many Gaussian projections as pixels"
        parts = [f"{plan.share(1):.0%} {unit} ({plan.share(0):.0%} in the first frame)"]
    parts += [f"{plan.coils} coil{'s' * (plan.coils > 1)}"] * (plan.sampling != "gaussian")
    parts.append("no noise" if math.isinf(plan.noise_db) else f"{plan.noise_db:g} dB SNR")
    return ", ".join([*parts, *["sparsified"] * plan.sparsify, f"seed {plan.seed}"])


def _as_images(series: Series) -> ImageSeries:
    """The inverse FFT of one coil, or the root sum of squares of several."""
    if not isinstance(series, MeasuredSeries) or series.operator != "cartesian":
        raise FileError("simulation needs images or fully sampled Cartesian k-space, and these are other measurements")

    def images() -> Iterator[np.ndarray]:
        for index, frame in enumerate(series.frames()):
            measured = frame.measurements
            assert isinstance(measured, CartesianMeasurements)
            share = len(measured.lines) / series.shape[0] if measured.mask is None else measured.mask.mean()
            if share < NEARLY_FULL:
                hint = "; --variable reference takes the images beside it" * (frame.reference is not None)
                raise FileError(
                    f"simulation needs fully sampled k-space, and frame {index} has {share:.0%} of it{hint}"
                )
            kspace = np.zeros((len(measured.kspace), *series.shape), np.complex64)
            kspace[:, measured.lines] = measured.kspace
            coils = to_image(kspace)
            image = coils[0] if len(coils) == 1 else np.linalg.norm(coils.astype(complex), axis=0)
            yield finished(image, series.interpolated, series.crop)

    understood = f"{series.understood}; taken to images by the inverse FFT"
    geometry = finished_geometry(series.geometry, series.shape, series.interpolated)
    kept = series.description(shape=series.image_shape, understood=understood, geometry=geometry)
    stamps = tuple(frame.stamp for frame in series.frames()) if next(series.frames()).stamp != Stamp() else ()
    return ImageSeries(**kept, images=images, stamps=stamps)


def _moved(stamp: Stamp, geometry: Geometry, old: tuple[int, int], new: tuple[int, int]) -> Stamp:
    """Shrinking moves the middle pixel a little."""
    if stamp.position_mm is None:
        return stamp
    return replace(stamp, position_mm=_resized(stamp.placed(geometry), old, new).position_mm)


def _resized(geometry: Geometry, old: tuple[int, int], new: tuple[int, int]) -> Geometry:
    """Shrinking keeps the outer edges of the pixels in place."""
    resized, corner, axes = finished_geometry(geometry, old, new), geometry.corner_mm(old), geometry.axes
    if old == new or corner is None or axes is None:
        return resized
    inward = (np.array(resized.pixel_spacing_mm) - np.array(geometry.pixel_spacing_mm)) / 2
    return resized.with_corner(corner + inward[::-1] @ axes[:2], new)
