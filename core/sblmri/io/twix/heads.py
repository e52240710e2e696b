"""Twix readout headers (MDH) in the terms of every vendor, as siemens_to_ismrmrd maps them."""

import itertools
from collections.abc import Callable

import numpy as np

from sblmri.io.twix.measurements import bits
from sblmri.raw.index import HeadTable
from sblmri.raw.readout import Placement, Role

_COUNTERS = {
    "line": "Lin",
    "partition": "Par",
    "slice": "Sli",
    "contrast": "Eco",
    "set": "Set",
    "phase": "Phs",
    "repetition": "Rep",
    "average": "Ave",
}
_FREE_COUNTERS = ("Set", "Ida", "Idb", "Idc", "Idd", "Ide")
_AUXILIARY = ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "RETRO_DUMMYSCAN", "noname60")


def head_table(mdh: np.ndarray, dwell_seconds: Callable[[int], float]) -> HeadTable:
    def flagged(*names: str) -> np.ndarray:
        return mdh["EvalInfoMask"] & np.uint64(bits(*names)) != 0

    roles = np.full(len(mdh), Role.IMAGE, object)
    roles[flagged("PATREFSCAN") & ~flagged("PATREFANDIMASCAN")] = Role.CALIBRATION
    roles[flagged(*_AUXILIARY)] = Role.OTHER
    roles[flagged("PHASCOR")] = Role.PHASE_CORRECTION
    roles[flagged("NOISEADJSCAN")] = Role.NOISE
    echoes, echo = np.unique(mdh["Counter"]["Eco"], return_inverse=True)
    slices = np.ascontiguousarray(mdh["SliceData"])
    _, firsts, place = np.unique(slices.view(f"V{slices.itemsize}"), return_index=True, return_inverse=True)
    centres = np.fromiter(itertools.repeat((0, 0)), object, len(mdh))
    for row in np.flatnonzero(roles == Role.CALIBRATION).tolist():
        centres[row] = mdh["CenterLin"].item(row), mdh["CenterPar"].item(row)
    table = HeadTable(
        {name: mdh["Counter"][counter].astype(int) for name, counter in _COUNTERS.items()},
        role=roles,
        samples=mdh["SamplesInScan"],
        coils=mdh["UsedChannels"],
        centre_sample=mdh["CenterCol"].astype(int),
        discard_pre=mdh["CutOff"]["Pre"],
        discard_post=mdh["CutOff"]["Post"],
        reversed=flagged("REFLECT"),
        time_stamp=mdh["TimeStamp"],
        trigger_stamp=mdh["PMUTimeStamp"],
        sample_seconds=np.array([dwell_seconds(each) for each in echoes.tolist()], float)[echo],
        placement=np.fromiter(map(_placement, slices[firsts]), object, len(firsts))[place],
        centres=centres,
    )
    _add_free_counters(table, mdh["Counter"])
    return table


def needs_gain(mdh: np.ndarray) -> np.ndarray:
    """Which readouts the receiver took at another gain, as it does the centre of a turbo spin echo."""
    return mdh["EvalInfoMask"] & np.uint64(bits("RAWDATACORRECTION")) != 0


def _placement(slice_data: np.void) -> Placement:
    """The quaternion, scalar first, turns (phase, read, slice) into the patient's axes."""
    w, x, y, z = slice_data["Quaternion"].tolist()
    if not 0.99 < w * w + x * x + y * y + z * z < 1.01:
        return Placement((0, 0, 0), (0, 0, 0), (0, 0, 0), (0, 0, 0))
    return Placement(
        slice_data["SlicePos"].item(),
        read=(2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
        phase=(1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
        slice=(2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
    )


def _add_free_counters(table: HeadTable, counters: np.ndarray) -> None:
    """A sequence may tell whole images apart by Ida to Ide. They become sets, or they would be averaged."""
    image = table["role"] == Role.IMAGE
    free = np.column_stack([counters[name][image] for name in _FREE_COUNTERS])
    if not len(free) or not np.ptp(free[:, 1:], axis=0).any():
        return
    places = np.column_stack([table[name][image] for name in _COUNTERS])
    if len(np.unique(places, axis=0)) == len(places):
        return
    sets = np.unique(free, axis=0, return_inverse=True)[1].ravel()
    lines = np.column_stack([table["line"][image], table["partition"][image]])
    each = len(np.unique(lines, axis=0))
    if each > 1 and len(np.unique(np.column_stack([lines, sets]), axis=0)) == each * (sets.max() + 1):
        table["set"][image] = sets
