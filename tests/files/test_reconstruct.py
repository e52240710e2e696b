"""`sblmri.reconstruct`."""

import io
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest

import sblmri
from sblmri import InvalidInputError, nmse
from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries
from sblmri.io.finishing import finished, finished_std
from sblmri.operators import nufft
from sblmri.reconstruction import progress, solving
from sblmri.reconstruction.clock import solver_clock
from sblmri.reconstruction.plan import Plan
from sblmri.solvers.refine import refine
from tests.support.files import assert_close, coil_kspace, read_one, scene

IMAGES = scene(3, (32, 24))
KSPACE, MAPS = coil_kspace(IMAGES, 2)
MASK = (np.arange(32) % 2 == np.arange(3)[:, None] % 2) | (abs(np.arange(32) - 16) < 5)
SETTINGS = sblmri.Settings((32, 24), "cartesian", effort=1)


def measurements():
    for t in range(3):
        fields = {"kspace": KSPACE[t], "mask": MASK[t], "maps": None if t else MAPS}
        yield sblmri.parse_frame(SETTINGS, fields).measurements


def test_it_refines_by_default_and_is_otherwise_the_plain_steps(tmp_path):
    state, live = sblmri.State(SETTINGS), []
    for frame in measurements():
        state, result = sblmri.step(state, frame)
        live.append(result)
    np.savez(tmp_path / "a.npz", kspace=KSPACE, mask=MASK)
    for found, expected in (
        (sblmri.reconstruct(KSPACE, MASK, maps=MAPS, effort=1, refine=False), live),
        (sblmri.reconstruct(tmp_path / "a.npz", maps=MAPS, effort=1), list(refine(SETTINGS, measurements))),
    ):
        assert np.array_equal(found.images, [result.image for result in expected])
        assert np.array_equal(found.std, [result.std for result in expected])
        assert found.estimated_nmse == pytest.approx([result.estimated_nmse for result in expected])


def test_uncentred_kspace_is_noticed():
    result = sblmri.reconstruct(np.fft.fft2(IMAGES[:1], norm="ortho")[:, None])
    assert nmse(result.images, IMAGES[:1]) < 1e-2
    assert "centring='uncentred'" in result.warnings[0]


def test_a_trajectory_gives_the_operator_and_the_shape():
    points = nufft.golden_angle_radial((24, 24), 40)
    kspace = nufft.forward(scene(1, (24, 24)).astype(np.complex64), points)
    assert (
        nmse(sblmri.reconstruct(kspace[None], trajectory=points[None], refine=False).images, scene(1, (24, 24))) < 0.05
    )


def test_slices_and_echoes_make_one_scan(tmp_path):
    kspace = np.array([[1, 2], [3, 4]])[..., None, None] * coil_kspace(IMAGES[:1], 1)[0]
    result = sblmri.reconstruct(kspace, axes="echo,slice,y,x", refine=False, frame_ms=40)
    assert nmse(result.images, np.array([[IMAGES[0], 2 * IMAGES[0]]])) < 1e-2
    assert [(one.slice, one.contrast) for one in result.scan] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert nmse(result.scan.stacks[1][1].images, 4 * IMAGES[:1]) < 1e-2 and "`scan`" in result.warnings[0]
    assert [path.name for path in result.save(tmp_path / "a.nii")] == ["a.nii", "a-echo1.nii"]


@pytest.mark.parametrize(
    ("kspace", "keywords", "message"),
    [
        (KSPACE[0], {}, r"axes='coil,y,x' \(2 coils\) or axes='frame,y,x'"),
        (KSPACE, {"mask": np.ones((7, 9))}, "got mask 7×9"),
        (KSPACE * np.array([1, 1, np.nan])[:, None, None, None], {"prior": "support", "effort": 9}, "effort"),
        (KSPACE * np.nan, {}, "frame 0: kspace: .*NaN"),
        (KSPACE, {"efort": 1}, "efort: expected one of method"),
        (KSPACE, {"operator": "gaussian"}, "operator: expected cartesian"),
        (KSPACE, {"fov_mm": "wide"}, "fov_mm"),
        (KSPACE, {"oversampling": 2}, "^oversampling: expected a trajectory"),
        (None, {}, "kspace: expected an array"),
        (np.ones(5), {}, "axes"),
    ],
)
def test_wrong_arguments_are_named_as_keywords(kspace, keywords, message):
    with pytest.raises(InvalidInputError, match=message) as raised:
        sblmri.reconstruct(kspace, **keywords)
    assert "--" not in str(raised.value)


def test_noise_samples_ride_on_the_first_frame(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 64)) + 0j
    np.savez(tmp_path / "a.npz", kspace=KSPACE, noise=noise)
    first, second, _ = (frame.measurements.noise for frame in read_one(tmp_path / "a.npz").frames())
    assert_close(first, noise)
    assert second is None
    with pytest.raises(InvalidInputError, match=r"noise of \(coil, sample\) with 2 coils"):
        sblmri.reconstruct(KSPACE, noise=np.ones((3, 64)))


def test_a_failure_in_one_series_stops_the_others(monkeypatch):
    def broken():
        raise FileError("damaged")

    def endless():
        while True:
            yield sblmri.Frame(next(measurements()))

    monkeypatch.setattr(solving, "usable_cores", lambda: 2)
    monkeypatch.setattr(solving, "SMALL_FRAME_PIXELS", 0)
    common = {"shape": (32, 24), "count": None, "understood": "", "operator": "cartesian"}
    found = [MeasuredSeries(frames=frames, **common) for frames in (endless, broken)]
    with pytest.raises(FileError, match="damaged"):
        solving.solve_scan(Plan().assignments(found), lambda *_: None)


@pytest.mark.parametrize("refine", [False, True])
def test_a_model_of_one_s_own_serves_every_slice(refine, monkeypatch):
    class Doubled(sblmri.Encoding):
        def forward(self, images):
            return 2 * super().forward(images)

        def adjoint(self, samples):
            return 2 * super().adjoint(samples)

    monkeypatch.setattr(solving, "usable_cores", lambda: 2)
    monkeypatch.setattr(solving, "ALONE_SECONDS", 0)
    monkeypatch.setattr(solving.Worker, "start", lambda: pytest.fail("the researcher's code left the process"))
    kspace, model = np.stack([KSPACE] * 2), sblmri.Model(encoding=Doubled)
    found = sblmri.reconstruct(kspace, axes="slice,frame,coil,y,x", maps=MAPS, model=model, refine=refine, effort=1)
    assert nmse(found.images, np.stack([IMAGES / 2] * 2, axis=1)) < 0.01
    with pytest.raises(InvalidInputError, match="model: expected a Model"):
        sblmri.reconstruct(KSPACE, model=Doubled)


def test_a_worker_process_gives_the_same_bits_under_a_model_and_its_death_loses_nothing(monkeypatch):
    kspace, solved, last_begun = np.stack([KSPACE * MASK[:, None, :, None]] * 3), [], threading.Event()
    options = {"axes": "slice,frame,coil,y,x", "effort": 1, "model": sblmri.Model(predictors=[])}
    expected = sblmri.reconstruct(kspace, **options)
    assert not np.array_equal(expected.images, sblmri.reconstruct(kspace, **options | {"model": None}).images)
    solve, run = solving.solved_by, solving.Run

    def solve_and_die(worker, job):
        solved.append(solve(worker, job))
        worker.kill()
        return solved[-1]

    def held_up(job, threads, pause, clock):
        if job.label == "slice 0":
            pause()
            assert last_begun.wait(200)
        else:
            last_begun.set()
        return run(job, threads, pause, clock)

    monkeypatch.setattr(solving, "solved_by", solve_and_die)
    for name, value in {"usable_cores": lambda: 2, "ALONE_SECONDS": 0, "Run": held_up}.items():
        monkeypatch.setattr(solving, name, value)
    found = sblmri.reconstruct(kspace, **options)
    assert [frames and len(frames) for frames in solved] == [3, None]
    assert np.array_equal(found.images, expected.images) and np.array_equal(found.std, expected.std)


def test_progress_shows_only_on_a_terminal_when_the_work_is_long(monkeypatch):
    for is_terminal, patience in ((True, 0), (True, 1e9), (False, 0)):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        monkeypatch.setattr(stream, "isatty", lambda answer=is_terminal: answer)
        monkeypatch.setattr(progress, "PATIENCE_SECONDS", patience)
        sblmri.reconstruct(KSPACE[:1], refine=False)
        assert ("0 of 1 images" in stream.getvalue()) == (is_terminal and not patience)


def test_compiling_does_not_count_as_solving():
    double = numba.njit(lambda x: 2 * x)
    with solver_clock() as clock:
        double(1)
    with solver_clock() as later:
        double(2)
    assert clock.waited > later.waited == 0


@pytest.mark.parametrize("refine", [False, True])
def test_the_sets_of_a_slice_share_their_phase(refine):
    gained = 0.9 + np.linspace(-0.8, 0.8, 24)
    kspace = coil_kspace(IMAGES[0] * np.exp(1j * np.array([0 * gained, gained]))[:, None], 4)[0]
    first, second = sblmri.reconstruct(kspace, axes="set,coil,y,x", refine=refine).scan
    assert abs(np.angle(second.images * first.images.conj() * np.exp(-1j * gained)))[0, IMAGES[0] > 0].max() < 0.05


@pytest.mark.parametrize(("old", "new"), [((8, 9), (16, 27)), ((9, 8), (18, 16))])
def test_interpolation_keeps_the_solved_pixels(old, new):
    image = np.random.default_rng(0).random(old) + 0j
    kept = tuple(slice((n // 2) % (n // o), None, n // o) for o, n in zip(old, new, strict=True))
    for finish in (finished, finished_std):
        assert_close(
            np.sort(finish(image.real if finish is finished_std else image, new, None)[kept], None).real,
            np.sort(image.real, None),
        )
        assert finish(image.real, new, (4, 4))[2, 2] == pytest.approx(image.real[old[0] // 2, old[1] // 2])


def test_importing_sblmri_loads_no_reader_and_no_compiler():
    heavy = ("numba", "h5py", "pydicom", "PIL", "rich", "finufft", "sblmri.io.reading")
    script = f"import sys, sblmri; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_doubt_about_the_reading_is_logged_for_a_script_that_never_looks_at_the_warnings(caplog):
    result = sblmri.reconstruct(np.fft.ifftshift(KSPACE[:1], (2, 3)), refine=False, effort=1)
    assert caplog.messages == [f"sblmri: {result.warnings[0]}"] and "not centred" in result.warnings[0]
