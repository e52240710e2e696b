"""Siemens and Bruker files made in code, and a plain reconstruction to read them by."""

import struct

import numpy as np
from twixtools import mdh_def

from sblmri.io.finishing import finished
from sblmri.operators.fourier import to_image
from tests.support.scans import PATIENT, SHAPE

AXIAL = (0.5**0.5, 0, 0, 0.5**0.5)
"""The quaternion of a transverse slice, read along the patient's right-left axis."""


def plain(series):
    """(frame, y, x): the root sum of squares of each Cartesian frame's inverse FFT."""
    images = []
    for frame in series.frames():
        kspace = np.zeros((len(frame.measurements.kspace), *series.shape), complex)
        kspace[:, frame.measurements.lines] = frame.measurements.kspace
        images.append(np.linalg.norm([finished(c, series.interpolated, series.crop) for c in to_image(kspace)], axis=0))
    return np.array(images)


def line(data, *flags, centre=None, position=(0, 0, 0), first_channel=0, **counters):
    return {"data": np.asarray(data, np.complex64), "flags": flags, "centre": centre, "position": position,
            "first_channel": first_channel, "counters": counters}  # fmt: skip


def lines(kspace, rows=None, *flags, **fields):
    rows = range(kspace.shape[1]) if rows is None else rows
    return [line(kspace[:, y], *flags, **{"Lin": y, "centre": kspace.shape[1] // 2, **fields}) for y in rows]


def protocol(shape=SHAPE, **more):
    """Pixels of 2 mm, and a readout oversampled twice. A double underscore in a name stands for a dot."""
    values = {
        "sKSpace.lBaseResolution": shape[1],
        "sKSpace.lPhaseEncodingLines": shape[0],
        "sKSpace.ucDimension": "0x2",
        "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * shape[0],
        "sSliceArray.asSlice[0].dReadoutFOV": 2.0 * shape[1],
        "sSliceArray.asSlice[0].dThickness": 8.0,
        "alTE[0]": 2500,
        "alTR[0]": 6000,
        **{name.replace("__", "."): value for name, value in more.items()},
    }
    return "### ASCCONV BEGIN ###\n" + "".join(f"{k}\t = \t{v}\n" for k, v in values.items()) + "### ASCCONV END ###"


def measurement(text, readouts, vb=False, ended=True, **more):
    sections = {"Config": f'<ParamString."tPatientName">  {{ "{PATIENT}" }}', "MeasYaps": text, **more}
    header = b"".join(n.encode() + b"\0" + struct.pack("<I", len(t.encode())) + t.encode() for n, t in sections.items())
    parts = [struct.pack("<2I", 8 + len(header), len(sections)), header]
    kind = mdh_def.VB17_header if vb else mdh_def.Scan_header
    parts.append(bytes(kind(FlagsAndDMALength=400, EvalInfoMask=1 << mdh_def.mask_dict["SYNCDATA"])).ljust(400, b"\1"))
    for number, readout in enumerate(readouts):
        data = readout["data"]
        mdh = kind(SamplesInScan=data.shape[1], UsedChannels=len(data), CenterCol=data.shape[1] // 2)
        mdh.TimeStamp, mdh.PMUTimeStamp = readout.get("stamps", (number, 0))
        mdh.CenterLin, mdh.Counter = readout["centre"] or 0, mdh_def.LineCounter(**readout["counters"])
        mdh.SliceData = mdh_def.SliceData(mdh_def.SlicePos(*readout["position"]), AXIAL)
        mdh_def.set_flags(mdh, list(readout["flags"]))
        parts += [] if vb else [bytes(mdh)]
        for channel, samples in enumerate(data, readout["first_channel"]):
            before = mdh if vb else mdh_def.Channel_header()
            before.ChannelId = channel
            parts += [bytes(before), samples.tobytes()]
    return b"".join(parts) + bytes(kind(EvalInfoMask=1)) * ended


def write_twix(path, *measurements):
    table, offset = struct.pack("<2I", 0, len(measurements)), 10240
    for each in measurements:
        table += struct.pack("<2I2Q128s", 0, 0, offset, len(each), PATIENT.encode())
        offset += len(each)
    path.write_bytes(table.ljust(10240, b"\0") + b"".join(measurements))
    return path


def write_parameters(path, **values):
    def text(value):
        array = np.asarray(value)
        return f"( {', '.join(map(str, array.shape))} )\n{' '.join(map(str, array.ravel()))}" if array.ndim else value

    head = f"##TITLE=Parameter List\n##JCAMPDX=4.24\n##DATATYPE=Parameter Values\n##OWNER={PATIENT}\n"
    path.write_text(head + "".join(f"##${name}={text(value)}\n" for name, value in values.items()) + "##END=\n")
