"""What the reconstruction needs of an MRD XML header. Nothing else in it is kept, and no error quotes its text.

The `ismrmrd` package's parser insists on the whole schema, which converters and later versions depart from, and it
would hold the patient's details in memory for the length of the scan.
"""

import codecs
import math
from dataclasses import dataclass
from xml.etree import ElementTree

from sblmri.data.errors import InvalidInputError

TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral", "other")
SIEMENS_TICK_SECONDS = 0.0025
MAX_ENCODINGS = 16
MAX_COUNTER = 2**16 - 1


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view, both (y, x). The header gives them as (x, y, z)."""

    matrix: tuple[int, int]
    fov_mm: tuple[float, float] | None
    thickness_mm: float | None


@dataclass(frozen=True)
class Limit:
    minimum: int
    maximum: int
    centre: int


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Its limits are hints on when a frame is complete; they never count frames."""

    encoded: Space
    recon: Space
    trajectory: str
    partitions: int
    lines: Limit | None
    averages: Limit | None
    phases: Limit | None
    segments: Limit | None
    acceleration: int
    separate_calibration: bool


@dataclass(frozen=True)
class Header:
    """`tick_seconds` is the unit of the time stamps, which the standard leaves to the vendor."""

    encodings: tuple[Encoding, ...]
    tick_seconds: float | None

    def encoding(self, number: int) -> Encoding:
        """The encoding that a readout refers to, if it is one that can be reconstructed."""
        if number >= len(self.encodings):
            expected = f"one of the header's {len(self.encodings)} encodings, counted from 0"
            raise InvalidInputError("encoding_space_ref", expected, str(number))
        if (partitions := self.encodings[number].partitions) > 1:
            raise three_dimensional(f"{partitions} partitions")
        return self.encodings[number]


def three_dimensional(sign: str) -> InvalidInputError:
    return InvalidInputError("encoding", "2-D slices", f"3-D encoding ({sign}), which is not supported")


def decode_text(data: bytes) -> str:
    """Text up to the NUL with which C clients end it. A name in a legacy code page does no harm."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data[: len(data) // 2 * 2].decode("utf-16", "replace")
    else:
        text = data.decode("utf-8-sig", "replace")
    return text.partition("\0")[0].strip()


def parse_header(text: str) -> Header:
    if "<!DOCTYPE" in text:
        raise InvalidInputError("header", "MRD XML", "a document type declaration, which MRD does not use")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InvalidInputError("header", "MRD XML", f"text that is not XML at line {error.position[0]}") from None
    encodings = root.findall("{*}encoding")
    if not 1 <= len(encodings) <= MAX_ENCODINGS:
        raise InvalidInputError("header", f"1 to {MAX_ENCODINGS} encoding sections", str(len(encodings)))
    siemens = "siemens" in _text(root, "acquisitionSystemInformation/systemVendor")
    return Header(tuple(map(_encoding, encodings)), SIEMENS_TICK_SECONDS if siemens else None)


def _encoding(node: ElementTree.Element) -> Encoding:
    encoded = _space(node, "encodedSpace")
    trajectory = _text(node, "trajectory") or "cartesian"
    step_2 = _limit(node, "kspace_encoding_step_2")
    return Encoding(
        encoded=encoded,
        recon=encoded if node.find("{*}reconSpace") is None else _space(node, "reconSpace"),
        trajectory=trajectory if trajectory in TRAJECTORIES else "other",
        partitions=max(_count(node, "encodedSpace/matrixSize/z"), step_2.maximum - step_2.minimum + 1 if step_2 else 1),
        lines=_limit(node, "kspace_encoding_step_1"),
        averages=_limit(node, "average"),
        phases=_limit(node, "phase"),
        segments=_limit(node, "segment"),
        acceleration=max(1, _count(node, "parallelImaging/accelerationFactor/kspace_encoding_step_1")),
        separate_calibration=_text(node, "parallelImaging/calibrationMode") in ("separate", "external"),
    )


def _space(node: ElementTree.Element, name: str) -> Space:
    height, width = (_count(node, f"{name}/matrixSize/{axis}") for axis in "yx")
    if not (height and width):
        raise InvalidInputError(f"header {name}/matrixSize", "x and y of at least 1", f"x = {width}, y = {height}")
    y, x, z = (_number(node, f"{name}/fieldOfView_mm/{axis}") for axis in "yxz")
    return Space((height, width), (y, x) if min(y, x) > 1e-6 else None, z or None)


def _limit(node: ElementTree.Element, name: str) -> Limit | None:
    if not _text(node, f"encodingLimits/{name}/maximum"):
        return None
    return Limit(*(_count(node, f"encodingLimits/{name}/{part}") for part in ("minimum", "maximum", "center")))


def _text(node: ElementTree.Element, path: str) -> str:
    return node.findtext("{*}" + path.replace("/", "/{*}"), "").strip().lower()


def _number(node: ElementTree.Element, path: str) -> float:
    """Zero where the element is absent."""
    try:
        value = float(_text(node, path) or 0)
    except ValueError:
        value = math.nan
    if not 0 <= value <= MAX_COUNTER:
        received = "text that is no number" if math.isnan(value) else f"{value:g}"
        raise InvalidInputError(f"header {path}", f"a number from 0 to {MAX_COUNTER}", received)
    return value


def _count(node: ElementTree.Element, path: str) -> int:
    return round(_number(node, path))
