"""Which lines make a frame, and which frames make a series."""

import itertools

import numpy as np
import pytest

from tests.support.scans import error_of, flagged, header, kspace_of, picture, readout, readouts


def assert_series(images, times, gain=1):
    assert len(images) == len(times)
    assert max(error_of(image, gain * picture(time=t)) for image, t in zip(images, times, strict=True)) < 0.02


def both_ways(*axes):
    """Every combination as a stream, and each value once as a file, whose reader sees all the lines at once."""
    some = itertools.islice(zip(*map(itertools.cycle, axes), strict=False), max(map(len, axes)))
    return [("stream", *values) for values in itertools.product(*axes)] + [("file", *values) for values in some]


ENDINGS = [(2, "LAST_IN_SLICE"), (0, None), (99, None), (None, "LAST_IN_PHASE")]


@pytest.mark.parametrize(
    ("reconstruct", "counter", "ending"), both_ways(["repetition", "phase"], ENDINGS), indirect=["reconstruct"]
)
def test_frames_are_counted_from_the_data(reconstruct, counter, ending):
    declared, last = ending
    lines = [line for t in range(3) for line in readouts(kspace_of(picture(time=t)), last=last, **{counter: t + 1})]
    (images,) = reconstruct(header(**{counter: declared}), lines)
    assert_series(images, range(3))


def test_an_incomplete_last_frame_is_reconstructed(reconstruct):
    lines = readouts(kspace_of(picture())) + readouts(kspace_of(picture(time=1)), range(19), repetition=1)
    (images,) = reconstruct(header(repetition=9), lines)
    assert len(images) == 2
    assert error_of(images[1], picture(time=1)) < 0.06


@pytest.mark.parametrize("counter", ["slice", "contrast", "set"])
def test_interleaved_series_keep_their_own_priors(reconstruct, counter):
    """Each object stands still, so only its own first frame can supply the rows that its second lacks."""
    objects = [kspace_of(picture(time=0)), kspace_of(5 * picture(time=4))]
    lines = [
        readout(kspace[:, y], y, repetition=t, **{counter: number})
        for t, rows in enumerate([range(24), range(1, 24, 3)])
        for y in rows
        for number, kspace in enumerate(objects)
    ]
    first, second = reconstruct(header(), lines)
    assert_series(first, [0, 0])
    assert_series(second, [4, 4], gain=5)


@pytest.mark.parametrize("declared", [1, None])
@pytest.mark.parametrize("nesting", ["tay", "tya"], ids=["frame after frame", "line after line"])
def test_averages_are_averaged(reconstruct, nesting, declared):
    (images,) = reconstruct(header(average=declared), averaged_lines(nesting))
    assert_series(images, range(2))


def test_averages_may_be_the_outermost_loop(reconstruct):
    (images,) = reconstruct(header(average=1), averaged_lines("aty"))
    assert_series(images, range(2))


def averaged_lines(nesting):
    """Two averages whose large errors cancel. Each ends with a flag of its own."""
    error, lines = np.random.default_rng(0).standard_normal((1, 24, 32)), []
    kspace = [kspace_of(picture(time=t)) for t in range(2)]
    for values in itertools.product(*(range(24 if axis == "y" else 2) for axis in nesting)):
        t, a, y = (values[nesting.index(axis)] for axis in "tay")
        flags = ["LAST_IN_SLICE"] * (y == 23)
        lines.append(readout((kspace[t] + (-1) ** a * error)[:, y], y, *flags, repetition=t, average=a))
    return lines


def test_rows_measured_unequally_often_keep_their_weight(reconstruct):
    kspace = kspace_of(picture())
    (images,) = reconstruct(header(average=1), readouts(kspace) + readouts(kspace, range(9, 15), average=1))
    assert_series(images, [0])


SEGMENTS = [np.arange(24).reshape(4, 6), np.arange(24).reshape(6, 4).T, np.roll(np.arange(24), -9).reshape(4, 6)]
HEADERS = [({"phase": 2, "segment": 3}, "LAST_IN_SLICE"), ({}, None), ({"phase": 2}, "LAST_IN_PHASE")]


@pytest.mark.parametrize(("reconstruct", "segments", "told"), both_ways(SEGMENTS, HEADERS), indirect=["reconstruct"])
def test_segmented_cine_is_complete_only_at_the_end(reconstruct, segments, told):
    """The segments are blocks, interleaved, or centre first."""
    limits, flag = told
    kspace, lines = [kspace_of(picture(time=t)) for t in range(3)], []
    for (segment, rows), phase in itertools.product(enumerate(segments), range(3)):
        lines += readouts(kspace[phase], rows, last=flag, phase=phase, segment=segment if "segment" in limits else 0)
    flagged(lines[-1], "LAST_IN_MEASUREMENT")
    (images,) = reconstruct(header(**limits), lines)
    assert_series(images, range(3))


def test_phases_follow_each_other_within_repetitions(reconstruct):
    lines = []
    for t in range(4):
        lines += readouts(kspace_of(picture(time=t)), repetition=t // 2, phase=t % 2)
    (images,) = reconstruct(header(phase=1, repetition=1), lines)
    assert_series(images, range(4))
