"""At which line a stream's frames are let go, with no server and no clock."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri.data.series import ReadOptions
from sblmri.io.mrd.header import parse_header
from sblmri.raw.assembler import Assembler
from sblmri.raw.boundaries import Boundaries
from sblmri.raw.readout import Head, Role
from sblmri.raw.spokes import SpokeCounter, number_spoke
from tests.support.scans import header, parallel_imaging

GRAPPA = [row for row in range(64) if row % 2 == 0 or 24 <= row < 40]


def releases(xml, lines, **options):
    """For each frame, the number of the line at which it goes, if the sender pauses after every line."""
    boundaries, spokes, found = Boundaries(Assembler(parse_header(xml), ReadOptions(**options))), SpokeCounter(), []
    for number, fields in enumerate(lines):
        head = Head(role=Role.IMAGE, samples=8, coils=1, **fields)
        number_spoke(head, spokes.count(head), options.get("spokes_per_frame"))
        found += [number] * len(boundaries.after(head) + boundaries.release_ripe())
    return found


def cine(segments, flagged):
    """Two phases. `flagged` says which segments end with the flag for the last line of a slice."""
    return [
        {"line": row, "phase": phase, "segment": segment, "ends_pass": row == rows[-1] and flagged(segment)}
        for (segment, rows), phase in itertools.product(enumerate(segments), range(2))
        for row in rows
    ]


@given(st.integers(1, 12), st.booleans(), st.booleans(), st.booleans(), st.sampled_from([GRAPPA, list(range(64))]))
def test_a_cine_goes_at_its_last_line_whether_the_limit_is_a_count_or_an_index(count, blocks, every, is_count, rows):
    segments = np.array_split(rows, count) if blocks else [rows[start::count] for start in range(count)]
    lines = cine([list(map(int, each)) for each in segments], lambda segment: every or segment == count - 1)
    found = releases(header((64, 64), average=0, phase=1, segment=count - 1 + is_count), lines)
    assert found == [len(lines) - len(segments[-1]) - 1, len(lines) - 1]


def test_a_real_time_frame_is_not_held_by_a_count_of_one_segment():
    xml = header((64, 64), average=0, phase=1, segment=1, extra=parallel_imaging("interleaved", 4))
    lines = [{"line": row, "phase": t, "ends_pass": row >= 60} for t in range(2) for row in range(t, 64, 4)]
    assert releases(xml, lines) == [15, 31]


def test_the_end_of_the_measurement_overrules_every_limit():
    xml = header(average=3, phase=9, segment=9, extra=parallel_imaging("separate"))
    lines = [{"line": row, "slice": number} for row in (3, 9, 14) for number in range(2)]
    lines[-1]["ends_measurement"] = True
    assert releases(xml, lines) == [5, 5]


@pytest.mark.parametrize("flagged", [range(6), [5], []], ids=["every partition", "the last", "none"])
def test_a_volume_waits_for_its_last_partition(flagged):
    lines = [{"line": y, "partition": z, "ends_pass": y == 23 and z in flagged} for z, y in np.ndindex(6, 24)]
    assert releases(header(z=6, average=0), lines) == [143]


def test_counted_spokes_of_a_stack_wait_for_every_partition():
    xml, options = header(z=3, trajectory="radial"), {"trajectory": "golden-angle", "spokes_per_frame": 2}
    assert releases(xml, [{"line": n, "partition": z} for n, z in np.ndindex(4, 3)], **options) == [5, 11]
    assert releases(xml, [{"line": n, "partition": z} for z, n in np.ndindex(3, 4)], **options) == [9, 11]
