"""MRD (ISMRMRD) files, as HDF5 or as the stream protocol on a disk. Importing this needs the `mrd` extra."""

from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import MAX_SERIES, FileError, check_size, parsing
from sblmri.data.series import Geometry, ReadOptions, Series
from sblmri.io.hdf5.files import SIGNATURE, open_hdf5
from sblmri.io.mrd.containers import KIND, is_stream, mrd_groups, open_container
from sblmri.io.mrd.image_file import image_series, list_images
from sblmri.io.mrd.images import make_image
from sblmri.io.mrd.raw_file import RawFile, list_contents, varying_axes
from sblmri.raw.library import ismrmrd


def is_mrd(path: Path) -> bool:
    """By content, whatever the file's name."""
    with path.open("rb") as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            return is_stream(path)
    with open_hdf5(path) as file, parsing(path, "HDF5"):
        return bool(mrd_groups(file))


def read_mrd(path: Path, options: ReadOptions) -> list[Series]:
    """The raw data's slices, contrasts and sets; or the images, if the file has no raw data."""
    opener = partial(open_container, path, options.variable)
    with opener() as container:
        contents = list_contents(container)
        if contents.frames:
            raw = RawFile(opener, container, contents, options)
            check_size(path, "slices, contrasts and sets", len(raw.times), MAX_SERIES)
            axes = varying_axes(list(raw.times))
            return [raw.series(key, key.label(axes), container) for key in raw.times]
        series: list[Series] = list(islice(image_series(opener, container, list_images(container)), MAX_SERIES + 1))
    check_size(path, "or more series of images", len(series), MAX_SERIES)
    if not series:
        others = len(contents.noise) + sum(map(len, contents.calibration.values())) + contents.skipped
        raise FileError(f"{path.name}: {KIND} with no images and no image lines ({others} noise or other readouts)")
    return series


def write_mrd(path: Path, images: Iterable[np.ndarray], geometry: Geometry) -> None:
    """HDF5 with the images under /dataset/image_0, where Gadgetron's client puts them too."""
    path.unlink(missing_ok=True)
    with ismrmrd.Dataset(str(path)) as dataset:
        for index, pixels in enumerate(images):
            dataset.append_image("image_0", make_image(pixels, geometry, index))
