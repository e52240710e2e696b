"""Seeded damage to valid MRD streams, aimed at the fields that steer the parser and the assembler."""

import json
import re

import numpy as np

from sblmri.operators import nufft
from tests.support import gated, scans

SHAPE = (8, 12)
NUMBERS = [0, 1, 2, 3, 5, 7, 11, 12, 13, 24, 64, 65, 255, 511, 32768, 65535]
TEXTS = [*map(str, NUMBERS), "", "-1", "1e-30", "0.01", "1e400", "nan", "radial", "epi", "separate", "<a>", "é"]
VALUES = [None, True, -1, 1.5, 1e30, 10**400, "", "sbl", "\ud800", [], [[]], {}, {"levels": "x"}, "cycles-per-metre"]
SETTINGS = ["name", "method", "prior", "wavelet", "levels", "noise_std", "effort", "trajectory_units", "output"]
SETTINGS += ["trajectory", "spokes_per_frame", "oversampling", "gradient_delay", "estimate_maps", "refine"]
SETTINGS += ["phases", "max_lag_seconds"]
VALUES += [2, "golden-angle", "int16"]
FIELDS = ["discard_pre", "discard_post", "center_sample", "encoding_space_ref"]
COUNTERS = ["kspace_encode_step_1", "average", "slice", "contrast", "phase", "repetition", "set", "segment"]
COUNTERS += ["kspace_encode_step_2"]


def _valid_scan(radial):
    lines = [scans.readout(np.arange(40).reshape(2, 20) % 7, 0, "IS_NOISE_MEASUREMENT")]
    kspace = scans.kspace_of(scans.picture(SHAPE), 2, (8, 24))
    lines += scans.readouts(kspace, None, "IS_PARALLEL_CALIBRATION")
    for t in range(2):
        if radial:
            paths = nufft.golden_angle_radial(SHAPE, 4).reshape(4, -1, 2)[..., ::-1]
            lines += [scans.readout(kspace[:, n], n, trajectory=paths[n], repetition=t) for n in range(4)]
        else:
            lines += scans.readouts(kspace, range(t, 8, 2), last="LAST_IN_SLICE", repetition=t)
    options = {"trajectory": "radial" if radial else "cartesian", "extra": scans.parallel_imaging("embedded")}
    return scans.header(SHAPE, (8, 24), average=0, phase=0, segment=0, **options), lines


def damaged_scan(seed):
    """A header, acquisitions and a config, each well formed but with values that make little sense."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    xml, lines = _valid_scan(radial=seed % 3 == 0)
    config = None
    for kind in rng.integers(8, size=rng.integers(1, 5)):
        chosen = lines if rng.random() < 0.2 else [pick(lines)]
        if kind <= 1:
            start, stop = pick([found.span(1) for found in re.finditer(r">([^<>\n]+)<", xml)])
            xml = xml[:start] + pick(TEXTS) + xml[stop:]
        elif kind <= 3:
            name, value = pick(FIELDS + COUNTERS), pick(NUMBERS)
            for line in chosen:
                setattr(line.idx if name in COUNTERS else line, name, value)
        elif kind == 4:
            bit = 1 << int(rng.integers(5, 31))
            for line in chosen:
                line.flags ^= bit
        elif kind == 5:
            array, value = pick(["data", "traj"]), pick([0, np.nan, np.inf, 3e38, 1e-42])
            for line in chosen:
                getattr(line, array)[...] = value
        elif kind == 6:
            size = pick([0, 1, 5, 24, 30]), pick([0, 1, 2, 2, 2]), pick([0, 1, 2, 3])
            for line in chosen:
                line.resize(*size)
        else:
            config = json.dumps({pick([*SETTINGS, "shape", "parameters"]): pick(VALUES)})
    return xml, lines, config


def damaged_cine(seed):
    """A gated scan's header and acquisitions, with stamps, counters and places that make little sense."""
    rng = np.random.default_rng(seed)
    beats = [(int(rng.integers(6)), int(rng.choice([16, 48, 64, 80, 160]))) for _ in range(rng.integers(1, 5))]
    lines = gated.cine(beats, image=lambda *_: np.ones(scans.SHAPE), read_dir=(1, 0, 0), phase_dir=(0, 1, 0))
    for kind in rng.integers(6, size=rng.integers(1, 5)):
        start = rng.integers(len(lines))
        stamp, number = int(rng.choice([0, 1, 50, 30_000, 2**32 - 1])), int(rng.choice(NUMBERS))
        real, counter = rng.choice([0, 1, -1, 50, 1e20, np.nan]), rng.choice(COUNTERS)
        for line in lines[start : start + rng.choice([1, 7, 999])]:
            if kind == 0:
                line.acquisition_time_stamp = stamp
            elif kind == 1:
                line.physiology_time_stamp[0] = stamp
            elif kind == 2:
                setattr(line.idx, counter, number)
            elif kind == 3:
                getattr(line, ("position", "read_dir", "slice_dir")[number % 3])[stamp % 3] = real
            elif kind == 4:
                line.resize(number % 40, 1 + stamp % 2, 0)
            else:
                scans.flagged(line, ("IS_PARALLEL_CALIBRATION", "IS_PHASECORR_DATA", "LAST_IN_MEASUREMENT")[number % 3])
    return gated.gated_header(int(rng.choice([0, 2, 5, 30])), phase=3), lines


def damaged_bytes(data, seed):
    """Bytes overwritten, dropped or cut off."""
    rng, data = np.random.default_rng(seed), bytearray(data)
    for kind in rng.integers(4, size=rng.integers(1, 6)):
        at = int(rng.integers(len(data) + 1))
        if kind <= 1:
            data[at : at + 4] = rng.choice([0, 1, 127, 255], 4).astype(np.uint8).tobytes()
        else:
            del data[at : at + 3 if kind == 2 else None]
    return bytes(data)


def damaged_stream(seed):
    data = scans.stream(*(damaged_cine(seed) if seed % 5 == 2 else damaged_scan(seed)))
    return damaged_bytes(data, seed) if seed % 4 == 1 else data
