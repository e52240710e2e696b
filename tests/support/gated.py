"""Cardiac scans as Siemens sends them in MRD, with uneven beats. Times are in ticks of 2.5 ms."""

import numpy as np

from tests.support import scans

MIDNIGHT = 34_560_000
VIEWS, TR = 4, 4
SEGMENTS = np.arange(24).reshape(-1, VIEWS)
REGULAR = list(enumerate([320, 352, 288, 336, 304, 320]))
"""The segment and the length of each beat."""


def heart(share):
    """Contracted a third of the way through the beat, so that a beat played backwards is another."""
    y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in scans.SHAPE))
    squeeze = np.sin(np.pi * (share % 1) ** 0.65) ** 2
    return scans.picture(time=1) + 0.5 - 0.5 * np.tanh(30 * (np.hypot(y, x - 0.1) - 0.2 + 0.1 * squeeze))


def gated_header(phases=8, **options):
    asked = f"<userParameterLong><name>RetroGatedImages</name><value>{phases}</value></userParameterLong>"
    xml = scans.header(**{"phase": phases - 1, "average": 0, **options})
    return xml.replace("</ismrmrdHeader>", f"<userParameters>{asked}</userParameters></ismrmrdHeader>")


def stamped(line, time, trigger):
    line.acquisition_time_stamp, line.physiology_time_stamp[0] = int(time) % MIDNIGHT, int(trigger)
    return line


def cine(beats=REGULAR, start=1000, image=None, coils=1, segments=SEGMENTS, **fields):
    """Each beat repeats its segment to its end. `image(beat, ticks)` overrules a heart that keeps pace with it."""
    lines = []
    for number, (segment, length) in enumerate(beats):
        for phase in range(length // (VIEWS * TR)):
            for view, row in enumerate(segments[segment]):
                since = (phase * VIEWS + view) * TR
                kspace = scans.kspace_of(image(number, since) if image else heart(since / length), coils)
                lines.append(stamped(scans.readout(kspace[:, row], row, phase=phase, **fields), start + since, since))
        start += length
    return lines


def real_time(frames, ticks=24, rr=(312, 336, 300, 330, 320, 310), coils=1, **fields):
    """Whole frames, one after another, through these beats."""
    r_waves, lines = np.cumsum([0, *rr]), []
    for frame in range(frames):
        times = frame * ticks + np.arange(24) * ticks // 24
        beats = np.searchsorted(r_waves, times, "right") - 1
        since = times - r_waves[beats]
        made = scans.readouts(scans.kspace_of(heart(since[12] / rr[beats[12]]), coils), repetition=frame, **fields)
        lines += map(stamped, made, 1000 + times, since)
    return lines


def worst_error(images):
    return max(scans.error_of(image, heart(phase / len(images))) for phase, image in enumerate(images))
