"""Frames of the `gaussian` operator, as `sblmri simulate` saves them: `y`, `counts`, `seed` and `shape`."""

from collections.abc import Iterator

from sblmri.data import checks
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, Series
from sblmri.data.settings import Settings
from sblmri.io.arrays.axes import fitting
from sblmri.io.arrays.companions import checked_frame, each, misfit
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import Variables


def gaussian_series(variables: Variables, y: StoredArray, seed: StoredArray) -> list[Series]:
    """Row t of `y` holds `counts[t]` measurements, and then padding."""
    if len(y.shape) != 2:
        raise misfit(y, "y", "(frame, measurement)")
    rows, (count, most) = NamedArray(y, ("frame", "sample")), y.shape
    settings = Settings(variables.image_shape(), "gaussian")
    stated, images = variables.get("counts"), variables.get("reference")
    for array in (seed, stated):
        if array and array.size != count:
            raise misfit(array, array.name, f"{count} values, one for each frame")
    seeds = seed.whole().ravel()
    counts = checks.whole("counts", stated.whole(), most + 1).ravel() if stated else [most] * count
    sizes = {"frame": count, "y": settings.shape[0], "x": settings.shape[1]}
    reference = next(iter(fitting(images, [("frame", "y", "x")], sizes)), None) if images else None
    if images and not reference:
        raise misfit(images, "a reference", f"(frame, y, x) = {(count, *settings.shape)}")

    def frames() -> Iterator[Frame]:
        references = each(reference, ("y", "x"))
        for index, values in enumerate(rows.frames(("sample",))):
            fields = {"y": values[: counts[index]], "seed": seeds[index], "reference": next(references)}
            yield checked_frame(y, index, settings, fields)

    understood = f"{variables.kind} array {rows}; Gaussian measurements" + f"; reference: {reference}" * bool(reference)
    geometry = variables.geometry()
    return [
        MeasuredSeries(
            shape=settings.shape,
            count=count,
            understood=understood,
            geometry=geometry,
            operator="gaussian",
            frames=frames,
        )
    ]
