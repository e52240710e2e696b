"""MRD (ISMRMRD) files, as HDF5 or as the stream protocol on a disk. Importing this needs the `mrd` extra."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES, check_size, parsing
from sblmri.data.series import ReadOptions, Series
from sblmri.io import recorded
from sblmri.io.hdf5.files import SIGNATURE, open_hdf5
from sblmri.io.mrd.containers import is_stream, mrd_groups, open_container
from sblmri.io.mrd.header import parse_header, parse_identity
from sblmri.io.mrd.image_file import image_series, list_images
from sblmri.io.mrd.images import make_image, placed_header
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.solved import Solved
from sblmri.raw.contents import list_contents
from sblmri.raw.recording import Recording

OPTIONS = ("variable", *recorded.OPTIONS)
NO_GROUPS = "A variable was named, but an MRD stream has no groups to choose from."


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
        contents = list_contents(container.heads(), options.spokes_per_frame)
        images = {} if contents.frames else list_images(container)
        series: list[Series] = list(islice(image_series(opener, container, images), MAX_SERIES + 1))
    if series:
        check_size(path, "or more series of images", len(series), MAX_SERIES)
        options.refuse("an MRD file of images", *recorded.OPTIONS)
        with suppress(InvalidInputError):  # Images need no header.
            identity = parse_identity(container.header_text or "")
            series = [replace(each, identity=identity) for each in series]
        return series
    recorded.check_image_lines(path, contents)
    if container.header_text is None:
        raise InvalidInputError("header", "the XML header that describes the acquisitions", "none")
    warnings = (NO_GROUPS,) * bool(options.variable and is_stream(path))
    recording = Recording(container.description, parse_header(container.header_text), contents, opener, warnings)
    return recorded.recorded_series(path, recording, options, parse_identity(container.header_text))


def write_mrd_scan(path: Path, stacks: Sequence[Sequence[Solved]]) -> None:
    """HDF5 with the images under /dataset/image_0, where Gadgetron's client puts them too.

    A group holds images of one size and type, so any others go to image_1 and on.
    """
    path.unlink(missing_ok=True)
    groups: dict[tuple[tuple[int, int], bool], int] = {}
    with ismrmrd.Dataset(str(path)) as dataset:
        for number, stack in enumerate(stacks):
            for series in stack:
                is_complex = any(np.iscomplexobj(image) for image in series.images)
                group = groups.setdefault((series.shape, is_complex), len(groups))
                for index, pixels in enumerate(series.images):
                    header = placed_header(series.geometry, series.slice, series.contrast, series.set, index)
                    values = pixels.astype(np.complex64 if is_complex else np.float32)
                    dataset.append_image(f"image_{group}", make_image(values, series.geometry, header, index, number))
