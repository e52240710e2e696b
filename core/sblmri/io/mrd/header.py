"""What the reconstruction needs of an MRD XML header, and apart from that whose scan it is. No error quotes its text.

The `ismrmrd` package's parser insists on the whole schema, which converters and later versions depart from, and it
would hold the patient's details in memory for the length of the scan.
"""

import codecs
import math
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

from sblmri.data.errors import InvalidInputError
from sblmri.data.identity import Identity
from sblmri.raw.epi import ramp_positions
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol, Space, check_single_band

TRAJECTORIES = {name: name for name in ("cartesian", "epi", "radial", "goldenangle", "spiral")} | {
    "": "cartesian",
    "propellor": "propeller",
}
MAX_ENCODINGS = 16
MAX_ECHOES = 1024
MAX_COUNTER = 2**16 - 1
_IDENTITY = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "PatientPosition": "measurementInformation/patientPosition",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "StudyDescription": "studyInformation/studyDescription",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "ProtocolName": "measurementInformation/protocolName",
}


def decode_text(data: bytes) -> str:
    """Text up to the NUL with which C clients end it. A name in a legacy code page does no harm."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data[: len(data) // 2 * 2].decode("utf-16", "replace")
    else:
        text = data.decode("utf-8-sig", "replace")
    return text.partition("\0")[0].strip()


def parse_identity(text: str) -> Identity:
    """For files alone: a server never asks."""
    root = _root(text)
    return Identity.checked(**{name: root.findtext(_path(path)) for name, path in _IDENTITY.items()})


def names_pulseq(text: str) -> bool:
    """Whether the scan's sequence or protocol is called so. Its header is then a placeholder."""
    root = _root(text)
    return any("pulseq" in _text(root, f"measurementInformation/{name}") for name in ("sequenceName", "protocolName"))


def _root(text: str) -> ElementTree.Element:
    if "<!DOCTYPE" in text:
        raise InvalidInputError("header", "MRD XML", "a document type declaration, which MRD does not use")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InvalidInputError("header", "MRD XML", f"text that is not XML at line {error.position[0]}") from None


def parse_header(text: str) -> ScanProtocol:
    root = _root(text)
    encodings = root.findall("{*}encoding")
    if not 1 <= len(encodings) <= MAX_ENCODINGS:
        raise InvalidInputError("header", f"1 to {MAX_ENCODINGS} encoding sections", str(len(encodings)))
    siemens = "siemens" in _text(root, "acquisitionSystemInformation/systemVendor")
    echoes, repetitions = (root.findall("{*}sequenceParameters/{*}" + name)[:MAX_ECHOES] for name in ("TE", "TR"))
    repetition = _optional(repetitions[0].text) if repetitions else None
    given = {_text(each, "name"): _text(each, "value") for each in root.findall(_path("userParameters") + "/*")}
    return ScanProtocol(
        tuple(map(_encoding, encodings)),
        siemens,
        tuple(_optional(te.text) for te in echoes),
        repetition,
        gated_phases=round(_optional(given.get("retrogatedimages"))),
    )


def _encoding(node: ElementTree.Element) -> EncodingSpace:
    check_single_band(_optional(_text(node, "parallelImaging/multiband/multiband_factor")))
    encoded = _space(node, "encodedSpace")
    averages, phases, segments = (_limit(node, name) for name in ("average", "phase", "segment"))
    encoding = EncodingSpace(
        encoded=encoded,
        recon=encoded if node.find("{*}reconSpace") is None else _space(node, "reconSpace"),
        trajectory=TRAJECTORIES.get(_text(node, "trajectory"), "other"),
        lines=_limit(node, "kspace_encoding_step_1"),
        partitions=_limit(node, "kspace_encoding_step_2"),
        last_average=averages.maximum if averages else None,
        last_phase=phases.maximum if phases else 0,
        last_segment=segments.maximum if segments else 0,
        acceleration=max(1, _count(node, "parallelImaging/accelerationFactor/kspace_encoding_step_1")),
        separate_calibration=_text(node, "parallelImaging/calibrationMode") in ("separate", "external"),
    ).in_millimetres()
    is_epi = _text(node, "trajectoryDescription/identifier") == "conventionalepi"
    return _with_ramps(encoding, node) if is_epi and encoding.trajectory in ("cartesian", "epi") else encoding


def _with_ramps(encoding: EncodingSpace, node: ElementTree.Element) -> EncodingSpace:
    """siemens_to_ismrmrd's description of EPI. One of its stylesheets leaves the readout's oversampling out."""
    given = {
        _text(each, "name"): _optional(_text(each, "value")) for each in node.findall("{*}trajectoryDescription/*")
    }
    names = ("rampuptime", "flattoptime", "rampdowntime", "acqdelaytime", "dwelltime", "numsamples")
    up, flat, down, delay, dwell, samples = (given.get(name, 0) for name in names)
    encoded, (height, width) = encoding.encoded, encoding.encoded.matrix
    if round(samples) > width:
        fov = encoded.fov_mm and (encoded.fov_mm[0], encoded.fov_mm[1] * round(samples) / width)
        encoded = replace(encoded, matrix=(height, round(samples)), fov_mm=fov)
    ramps = ramp_positions(up, flat, down, delay, dwell * samples, round(samples))
    return replace(encoding, encoded=encoded, trajectory="epi", ramps=ramps)


def _space(node: ElementTree.Element, name: str) -> Space:
    depth, height, width = (_count(node, f"{name}/matrixSize/{axis}") for axis in "zyx")
    if not (height and width):
        raise InvalidInputError(f"header {name}/matrixSize", "x and y of at least 1", f"x = {width}, y = {height}")
    y, x, z = (_number(node, f"{name}/fieldOfView_mm/{axis}") for axis in "yxz")
    return Space((height, width), (y, x) if min(y, x) > 1e-6 else None, z if z > 1e-6 else None, max(1, depth))


def _limit(node: ElementTree.Element, name: str) -> Limit | None:
    if not _text(node, f"encodingLimits/{name}/maximum"):
        return None
    return Limit(*(_count(node, f"encodingLimits/{name}/{part}") for part in ("minimum", "maximum", "center")))


def _text(node: ElementTree.Element, path: str) -> str:
    return node.findtext(_path(path), "").strip().lower()


def _path(path: str) -> str:
    return "{*}" + path.replace("/", "/{*}")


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


def _optional(text: str | None) -> float:
    """Zero for whatever is no usable number, since the images can do without it."""
    with suppress(ValueError):
        if 0 < (value := float(text or 0)) < 1e9:
            return value
    return 0
