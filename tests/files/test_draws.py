"""Draws, from a file to the result and the outputs."""

from pathlib import Path

import numpy as np
import pydicom

from sblmri import nmse, reconstruct
from sblmri.operators.fourier import to_kspace
from sblmri.reconstruction import results
from tests.support.files import coil_kspace, scene

IMAGES = scene(3, (16, 12))
NOISE = 0.02 * np.random.default_rng(0).standard_normal((3, 2, 16, 12, 2)).view(complex)[..., 0]
KSPACE, MAPS = coil_kspace(IMAGES, 2)


def test_draws_follow_their_seed_and_the_command_writes_the_same(sblmri):
    np.savez("a.npz", kspace=KSPACE + NOISE, maps=MAPS)
    plain, drawn, other = reconstruct("a.npz"), *(reconstruct("a.npz", draws=2, seed=seed) for seed in (5, 6))
    assert drawn.draws.shape == (2, 3, 16, 12) and np.array_equal(drawn.images, plain.images)
    assert 0 < nmse(drawn.draws, other.draws) < 0.05 and nmse(drawn.draws[1], IMAGES) < 0.05
    out = sblmri("reconstruct", "a.npz", "-o", "a.npy", "--draws", 2, "--seed", 5).out
    assert "simulated" not in out and "wrote a-draw0.npy to a-draw1.npy: 2 draws" in out
    assert np.array_equal([np.load(f"a-draw{n}.npy") for n in range(2)], drawn.draws)
    Path("v1.2").mkdir()
    sblmri("reconstruct", "a.npz", "-o", "v1.2", "--draws", 1)
    assert pydicom.dcmread("v1.2-draw0/sblmri-000001.dcm").SeriesDescription.startswith("sblmri refined draw 0")


def test_each_slice_has_draws_of_its_own_and_large_ones_lie_on_disk(monkeypatch):
    options = {"axes": "slice,frame,coil,y,x", "maps": MAPS, "draws": 2, "shape": (8, 12)}
    in_memory = reconstruct(np.stack([KSPACE + NOISE] * 2), **options)
    assert in_memory.draws.shape == (2, 3, 2, 8, 12)
    first, second = in_memory.scan
    assert np.array_equal(first.images, second.images) and not np.array_equal(first.draws, second.draws)
    monkeypatch.setattr(results, "MAX_DRAWS_BYTES_IN_MEMORY", 0)
    on_disk = reconstruct(np.stack([KSPACE + NOISE] * 2), **options).draws
    assert isinstance(on_disk, np.memmap) and np.array_equal(on_disk, in_memory.draws)


def test_a_volume_s_draws_are_volumes():
    volume = IMAGES[:1, None] * np.hanning(10)[1:-1, None, None]
    result = reconstruct(to_kspace(volume[:, None], (2, 3, 4)), axes="frame,coil,kz,y,x", draws=1)
    assert nmse(abs(result.draws[0]), volume) < 0.05
