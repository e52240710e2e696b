"""Video, decoded a frame at a time by the ffmpeg of the `video` extra."""

import re
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import damaged
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries
from sblmri.io.pictures.luminance import MAX_PICTURE_PIXELS, check_picture_size

CONTAINERS = {".mp4": "mov", ".m4v": "mov", ".mov": "mov", ".avi": "avi"}
_FRAME_MARK = b"FRAME\n"


def read_video(path: Path) -> ImageSeries:
    if CONTAINERS[path.suffix.lower()] == "mov":
        _check_boxes(path)
    with _decoder(path) as (stream, _):
        shape, seconds = _header(path, stream)

    def images() -> Iterator[np.ndarray]:
        with _decoder(path) as (stream, process):
            _header(path, stream)
            length = len(_FRAME_MARK) + shape[0] * shape[1]
            while len(frame := stream.read(length)) == length:
                yield np.frombuffer(frame, np.uint8, offset=len(_FRAME_MARK)).reshape(shape)
            if process.wait() or frame:
                raise damaged(path, "video")

    geometry = Geometry.checked(None, None, seconds)
    return ImageSeries(shape=shape, count=None, understood="video, as its luminance", geometry=geometry, images=images)


@contextmanager
def _decoder(path: Path) -> Iterator[tuple[IO[bytes], subprocess.Popen]]:
    """The container is fixed, so that a playlist under a video's name cannot make ffmpeg read anything else."""
    source = f"-protocol_whitelist file -max_pixels {MAX_PICTURE_PIXELS} -f {CONTAINERS[path.suffix.lower()]}"
    output = "-map 0:v:0 -fps_mode passthrough -pix_fmt gray -f yuv4mpegpipe -"
    ffmpeg = import_extra("imageio_ffmpeg", "video").get_ffmpeg_exe()
    command = [ffmpeg, "-nostdin", "-xerror", *source.split(), "-i", f"file:{path.absolute()}", *output.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout is not None
            yield process.stdout, process
        finally:
            process.kill()


def _header(path: Path, stream: IO[bytes]) -> tuple[tuple[int, int], float]:
    found = re.match(rb"YUV4MPEG2 W(\d+) H(\d+) F(\d+):(\d+)", stream.readline(1024))
    if not found:
        raise damaged(path, "video")
    width, height, frames, seconds = map(int, found.groups())
    check_picture_size(path, (height, width))
    return (height, width), seconds / max(frames, 1)


def _check_boxes(path: Path) -> None:
    """An MP4 file is a row of boxes that each state their length. ffmpeg would decode what is left of a cut one."""
    offset, end = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset + 8 <= end:
            file.seek(offset)
            length, _, long_length = struct.unpack(">I4sQ", file.read(16).ljust(16, b"\0"))
            offset += max(8, {0: end - offset, 1: long_length}.get(length, length))
    if offset > end:
        raise damaged(path, "video", f"{end:,} bytes of {offset:,}")
