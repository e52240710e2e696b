"""MRD scans made in code, whose right images are known."""

import io

import h5py
import numpy as np

from sblmri import Settings, State, step
from sblmri.io.finishing import finished
from sblmri.io.mrd.library import ismrmrd
from sblmri.operators.fourier import to_kspace

SHAPE = (24, 32)
PATIENT = "Zzyzx^Placeholder"


def picture(shape=SHAPE, time=0, edge=40):
    """An ellipse with a spot that moves. No flip, transposition or shift leaves it the same."""
    y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in shape))

    def blob(centre_y, centre_x, height, width):
        return 0.5 - 0.5 * np.tanh(edge * height * (np.hypot((y - centre_y) / height, (x - centre_x) / width) - 1))

    return (
        blob(0.02, -0.03, 0.36, 0.4) + blob(-0.15, -0.2 + 0.1 * (time % 5), 0.1, 0.09) - blob(0.17, 0.1, 0.08, 0.15) / 2
    )


def volume(depth=6, shape=SHAPE, time=0):
    """(z, y, x), which no flip along z leaves the same either."""
    z = (np.arange(depth) - depth // 2) / depth
    return np.exp(-16 * (z - 0.05) ** 2)[:, None, None] * picture(shape, time, edge=20)


def sensitivities(shape, coils):
    """Smooth maps whose root sum of squares is 1."""
    y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in shape))
    angles = (2 * np.pi * np.arange(coils) / coils + 0.6)[:, None, None]
    along = y * np.sin(angles) + x * np.cos(angles)
    maps = np.exp(2.5 * along + 1j * (angles + 2 * along))
    return maps / np.linalg.norm(maps, axis=0) if coils > 1 else np.ones((1, *shape))


def kspace_of(image, coils=1, encoded=None):
    """(coil, y, x) k-space, of a field of view that is widened to `encoded`."""
    encoded = encoded or image.shape
    wide = np.zeros((coils, *encoded), complex)
    top, left = (m // 2 - n // 2 for m, n in zip(encoded, image.shape, strict=True))
    wide[:, top : top + image.shape[0], left : left + image.shape[1]] = image * sensitivities(image.shape, coils)
    return to_kspace(wide)


def header(recon=SHAPE, encoded=None, *, fov=None, encoded_fov=None, z=1, trajectory="cartesian", extra="", **limits):
    """Pixels are 2 mm high and 3 mm wide unless a field of view is given. A limit is its maximum or a whole triple."""
    encoded = encoded or recon

    def space(name, matrix, span):
        span = span or (2 * matrix[0], 3 * matrix[1])
        return (
            f"<{name}><matrixSize><x>{matrix[1]}</x><y>{matrix[0]}</y><z>{z}</z></matrixSize>"
            f"<fieldOfView_mm><x>{span[1]}</x><y>{span[0]}</y><z>8</z></fieldOfView_mm></{name}>"
        )

    def limit(name, value):
        low, high, centre = value if isinstance(value, tuple) else (0, value, 0)
        return f"<{name}><minimum>{low}</minimum><maximum>{high}</maximum><center>{centre}</center></{name}>"

    limits = {"kspace_encoding_step_1": limits.pop("lines", (0, encoded[0] - 1, encoded[0] // 2)), **limits}
    return f"""<?xml version="1.0" encoding="utf-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>
<measurementInformation><patientPosition>HFS</patientPosition><protocolName>{PATIENT}</protocolName>
</measurementInformation>
<acquisitionSystemInformation><systemVendor>Siemens</systemVendor></acquisitionSystemInformation>
<experimentalConditions><H1resonanceFrequency_Hz>63500000</H1resonanceFrequency_Hz></experimentalConditions>
<encoding>{space("encodedSpace", encoded, encoded_fov)}{space("reconSpace", recon, fov)}
<encodingLimits>{"".join(limit(*item) for item in limits.items() if item[1] is not None)}</encodingLimits>
<trajectory>{trajectory}</trajectory>{extra}</encoding></ismrmrdHeader>"""


def parallel_imaging(mode, acceleration=2):
    factor = f"<kspace_encoding_step_1>{acceleration}</kspace_encoding_step_1>"
    return (
        f"<parallelImaging><accelerationFactor>{factor}<kspace_encoding_step_2>1</kspace_encoding_step_2>"
        f"</accelerationFactor><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    )


def readout(data, line=0, *flags, trajectory=None, **fields):
    """`flags` are names such as IS_REVERSE, and `fields` are counters or fields of the acquisition's header."""
    acquisition = ismrmrd.Acquisition.from_array(data, trajectory, center_sample=data.shape[1] // 2)
    acquisition.idx.kspace_encode_step_1 = line
    for name, value in fields.items():
        setattr(acquisition.idx if hasattr(acquisition.idx, name) else acquisition, name, value)
    return flagged(acquisition, *flags)


def flagged(acquisition, *flags):
    for flag in flags:
        acquisition.set_flag(getattr(ismrmrd, "ACQ_" + flag))
    return acquisition


def readouts(kspace, lines=None, *flags, last=None, **fields):
    made = [readout(kspace[:, y], y, *flags, **fields) for y in (range(kspace.shape[1]) if lines is None else lines)]
    return [*made[:-1], flagged(made[-1], last)] if last else made


def text_message(identifier, text):
    """With the closing NUL of python-ismrmrd-server's and Gadgetron's clients."""
    data = (text if isinstance(text, bytes) else text.encode()) + b"\0"
    return identifier.to_bytes(2, "little") + len(data).to_bytes(4, "little") + data


def messages(*items):
    buffer = io.BytesIO()
    for item in items:
        ismrmrd.ProtocolSerializer(buffer).serialize(item)
    return buffer.getvalue()


CLOSE = b"\4\0"


def opening(xml, config=None):
    return (text_message(2, config) if config else messages(ismrmrd.ConfigFile("default.xml"))) + text_message(3, xml)


def stream(xml, acquisitions, config=None):
    return opening(xml, config) + messages(*acquisitions) + CLOSE


def write_hdf5(path, xml, acquisitions, group="dataset"):
    with ismrmrd.File(str(path), "a") as file:
        file[group].acquisitions = acquisitions
    with h5py.File(path, "a") as file:
        file[group].create_dataset("xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
    return path


def solved(series, part=abs):
    state, images = State(Settings(series.shape, series.operator)), []
    for frame in series.frames():
        state, result = step(state, frame.measurements, threads=1)
        images.append(part(finished(result.image, series.interpolated, series.crop)))
    assert len(images) == series.count
    return np.array(images)


def error_of(image, truth):
    assert image.shape == truth.shape
    return np.linalg.norm(abs(image) - abs(truth)) / np.linalg.norm(truth)
