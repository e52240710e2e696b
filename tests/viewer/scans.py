"""A small scan with known images: sagittal slices whose counters run against their positions, each with two sets."""

import numpy as np

from tests.viewer.sessions import Session, true_image

SOLVED, CROP = (36, 32), (24, 32)
FRAMES = 3
LEFT_MM = (-10.0, 0.0, 10.0)
"""By slice counter. The normal points to the patient's right, so the scan's order is the reverse."""
SAGITTAL = (0, 1, 0, 0, 0, -1)
VESSEL = np.s_[14:22, 12:20]


def flow(index):
    return 0.4 * (index + 1)


def scan_image(index, slice, set):
    """Each slice is brighter than the one before, and the second set has flow in a vessel."""
    image = true_image(index, SOLVED) * (1 + slice) * np.exp(0.3j)
    image[VESSEL] *= np.exp(1j * set * flow(index))
    return image


def cropped(image):
    return image[6:30]


def send_scan(http, name, slices=LEFT_MM, sets=2):
    """The sessions by (slice, set)."""
    sessions = {}
    for slice, left in enumerate(slices):
        geometry = {"pixel_spacing_mm": (2, 1), "position_mm": (left, 5, 7), "orientation": SAGITTAL}
        for set in range(sets):
            place = {"scan": name, "slice": slice, "set": set, "crop": CROP, "geometry": geometry}
            session = Session(http, name=f"{name}, slice {slice}", shape=SOLVED, operator="cartesian", **place)
            for index in range(FRAMES):
                session.send_kspace(scan_image(index, slice, set), np.arange(SOLVED[0]))
            sessions[slice, set] = session
    return sessions
