"""What a researcher measures in the images keeps its value: a faint step, a phase, a velocity."""

import numpy as np
from scipy.ndimage import uniform_filter

from benchmarks import family
from benchmarks.cases import flow_series, with_noise
from benchmarks.solving import images_of
from sblmri import Settings, State, parse_frame, step
from sblmri.operators.fourier import to_kspace
from tests.support.coil_scans import central_lines, interleaved
from tests.support.tracking import heart, reconstruct, scan


def test_a_patch_that_steps_by_three_percent_keeps_its_step():
    """The same noise and lines without the step give the baseline, so that noise does not decide."""
    still, patch, is_on = np.repeat(heart((96, 96), 1), 40, axis=0), np.s_[:, 40:45, 58:63], np.arange(40) // 10 % 2
    stepping = still.copy()
    stepping[patch] *= 1 + 0.03 * is_on[:, None, None]
    plain, found = (
        abs(images_of(reconstruct(scan(series, coils=8, fraction=0.25, snr_db=34)))[patch]).mean(axis=(1, 2))
        for series in (still, stepping)
    )
    gained = (found - plain)[10:].reshape(3, 10).mean(axis=1) / (0.03 * abs(still[patch]).mean())
    assert 0.9 < gained[[0, 2]].mean() - gained[1] < 1.1


def test_a_hot_spot_keeps_its_phase():
    y, x = np.indices((64, 64))
    warming = np.linspace(0, 1.5, 12)[:, None, None] * np.exp(-((y - 27) ** 2 + (x - 39) ** 2) / 12)
    series = heart()[0] * np.exp(1j * warming)
    images = images_of(reconstruct(scan(series, coils=8, fraction=0.25)))
    assert abs(np.angle(images * series.conj())[:, 27, 39]).max() < 0.1


def test_a_vessels_peak_velocity_survives_fourfold_undersampling(public_data):
    """A reference and a flow-encoded set, with no maps: they share a calibration, as the sets of a file do."""
    encoded, rng = flow_series(public_data)[:14], np.random.default_rng(0)
    strength = uniform_filter(abs(encoded) * np.angle(encoded), (1, 5, 5))
    frame, *place = np.unravel_index(abs(strength).argmax(), strength.shape)
    left = np.clip(place[1] - 32, 0, encoded.shape[2] - 64)
    encoded, vessel = encoded[..., left : left + 64], (place[0], place[1] - left)
    settings, coils = Settings(encoded.shape[1:], "cartesian"), family.surface_coils(encoded.shape[1:], 8, rng)
    noise_std = np.sqrt(np.mean(abs(encoded[:, None] * coils) ** 2) * 8) * 10 ** (-30 / 20)
    spectra = [with_noise(rng, to_kspace(series[:, None] * coils), noise_std) for series in (abs(encoded), encoded)]
    calibration = spectra[0][0] * central_lines(24, settings.shape[0])[:, None]

    def solved(series):
        state = State(settings)
        for t, kspace in enumerate(series):
            fields = {"kspace": kspace, "mask": interleaved(4, t, settings.shape[0])}
            fields["calibration"] = None if t else calibration
            state, result = step(state, parse_frame(settings, fields).measurements)
            yield result.image

    def peak(images):
        return abs(np.angle(uniform_filter(images, (1, 3, 3)))[3:, *vessel]).max()

    reference, flowing = (np.stack(list(solved(series))) for series in spectra)
    assert frame >= 3
    assert peak(encoded) > 1
    assert abs(peak(flowing * reference.conj()) / peak(encoded) - 1) < 0.1
