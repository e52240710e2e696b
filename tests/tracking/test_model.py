"""A researcher's own encoding, predictor and parameters, through the public names."""

import re
from pathlib import Path

import numpy as np
import pytest

import sblmri
from sblmri import Encoding, InvalidInputError, Model, Parameters, Predictor, Settings, State
from tests.support.tracking import altered, errors_db, heart, scan

HERE = Path(__file__).parent
SHAPE, FRAMES = (48, 48), 6
SETTINGS = Settings(SHAPE, "cartesian")


def line_phase(ky):
    return np.exp(0.6j * (-1.0) ** ky)


class Bipolar(Encoding):
    def forward(self, images):
        return line_phase(self.lines[:, None]) * self.base.forward(images)

    def adjoint(self, kspace):
        return self.base.adjoint(line_phase(self.lines[:, None]).conj() * kspace)


class Proposing(Predictor):
    def __init__(self, proposal):
        self.proposal = proposal

    def propose(self, image, residual, earlier):
        return self.proposal(image)


def also(proposal):
    return Model(predictors=[*Model().predictors, Proposing(proposal)])


def live(frames, model=None, state=None):
    state, results = state or State(SETTINGS), []
    for frame in frames:
        state, result = sblmri.step(state, frame.measurements, threads=1, model=model)
        results.append(result)
    return results


def arrays(has_maps):
    """A scan as `reconstruct` takes it."""
    frames = [frame.measurements for frame in scan(heart(SHAPE, FRAMES), coils=4, fraction=0.4, first_fraction=1)]
    kspace = np.zeros((FRAMES, 4, *SHAPE), np.complex64)
    for whole, frame in zip(kspace, frames, strict=True):
        whole[:, frame.lines] = frame.kspace
    return kspace, {"maps": frames[0].maps} if has_maps else {}


def bipolar(kspace):
    return kspace * line_phase(np.arange(SHAPE[0])[:, None])


def error_db(images):
    return 10 * np.log10(sblmri.nmse(abs(np.array(images)), abs(heart(SHAPE, FRAMES))))


def stepped(kspace, model=None, **first):
    fields = [{"kspace": each, "mask": each.any(axis=(0, 2))} for each in kspace]
    fields[0] |= first
    results = live([sblmri.parse_frame(SETTINGS, each) for each in fields], model)
    return [result.image for result in results], [text for result in results for text in result.warnings]


def in_one_call(kspace, **options):
    result = sblmri.reconstruct(kspace, **options)
    return result.images, result.warnings


WAYS = {
    "step": stepped,
    "reconstruct": lambda kspace, **options: in_one_call(kspace, refine=False, **options),
    "refinement": in_one_call,
}


@pytest.mark.parametrize("has_maps", [True, False], ids=["given maps", "estimated maps"])
@pytest.mark.parametrize("solve", WAYS.values(), ids=WAYS)
def test_a_user_s_encoding_undoes_what_it_describes(solve, has_maps):
    kspace, maps = arrays(has_maps)
    undisturbed, ghosted = (error_db(solve(each, **maps)[0]) for each in (kspace, bipolar(kspace)))
    corrected = error_db(solve(bipolar(kspace), model=Model(encoding=Bipolar), **maps)[0])
    assert corrected < undisturbed + 0.5 and ghosted > undisturbed + 3


@pytest.mark.parametrize("has_maps", [True, False], ids=["given maps", "estimated maps"])
@pytest.mark.parametrize("solve", [stepped, in_one_call])
def test_a_spike_is_dropped_under_a_user_s_encoding(solve, has_maps):
    kspace, maps = arrays(has_maps)
    undisturbed = error_db(solve(kspace, **maps)[0])
    kspace[3, :, np.flatnonzero(kspace[3, 0].any(axis=1))[1], 40] += abs(kspace).max()
    images, warnings = solve(bipolar(kspace), model=Model(encoding=Bipolar), **maps)
    assert "spike" in str(warnings) and error_db(images) < undisturbed + 1


@pytest.fixture(scope="module")
def few_lines():
    return scan(heart(SHAPE, FRAMES), fraction=0.2, first_fraction=1, snr_db=40)


def test_a_good_predictor_helps(few_lines):
    state, results = State(SETTINGS), []
    for frame in few_lines:
        state, result = sblmri.step(state, frame.measurements, model=also(lambda _, truth=frame.reference: truth))
        results.append(result)
    assert errors_db(few_lines, results)[1:].mean() < errors_db(few_lines)[1:].mean() - 2


NONSENSE = {
    "real noise": lambda image: np.random.default_rng(0).standard_normal(image.shape),
    "upside down": lambda image: image[::-1],
    "blank": np.zeros_like,
    "huge": lambda image: 1e6 * image.T,
}


@pytest.mark.parametrize("proposal", NONSENSE.values(), ids=NONSENSE)
def test_a_predictor_of_nonsense_does_no_harm(few_lines, proposal):
    assert (errors_db(few_lines, live(few_lines, also(proposal))) < errors_db(few_lines) + 0.5).all()


def test_a_predictor_that_passes_changes_nothing(few_lines):
    assert np.array_equal(live(few_lines, also(lambda _: None))[-1].image, live(few_lines, Model())[-1].image)


@pytest.mark.parametrize("proposal", [lambda image: image[1:], lambda image: image * np.nan])
def test_a_proposal_that_is_no_image_is_refused_by_name(few_lines, proposal):
    with pytest.raises(InvalidInputError, match=r"Proposing\.propose"):
        live(few_lines, also(proposal))


@pytest.mark.parametrize("solve", WAYS.values(), ids=WAYS)
def test_parameters_apply(solve):
    kspace, maps = arrays(has_maps=True)
    without_past = Model(parameters=Parameters(carries_mean=False))
    assert error_db(solve(kspace, model=without_past, **maps)[0]) > error_db(solve(kspace, **maps)[0]) + 0.5


@pytest.mark.parametrize(
    ("settings", "model", "field"),
    [
        (Settings(SHAPE, "cartesian", prior="support"), also(np.conj), "predictors"),
        (SETTINGS, Model(Parameters(carries_mean=False), predictors=[Proposing(np.conj)]), "predictors"),
        (SETTINGS, Model(encoding=lambda base: None), "encoding"),
        (SETTINGS, Parameters(), "model"),
    ],
)
def test_a_model_that_cannot_apply_is_refused(few_lines, settings, model, field):
    with pytest.raises(InvalidInputError) as refusal:
        live(few_lines, model, State(settings))
    assert refusal.value.field == field


def test_gaussian_measurements_take_no_model():
    settings = Settings((4, 4), "gaussian")
    frame = sblmri.parse_frame(settings, {"y": [3, 1, 4, 1], "seed": 0})
    with pytest.raises(InvalidInputError, match="k-space"):
        sblmri.step(State(settings), frame.measurements, model=Model(encoding=Bipolar))


@pytest.mark.parametrize("fields", [{"parameters": {}}, {"encoding": "epi"}, {"predictors": [Proposing]}])
def test_a_model_of_the_wrong_parts_is_refused(fields):
    with pytest.raises(InvalidInputError, match=next(iter(fields))):
        Model(**fields)


def test_a_state_that_an_earlier_release_saved_goes_on():
    """The file holds `state.arrays` of release a9470f7 after the first three of these frames, with estimated maps."""
    frames = scan(heart((32, 32), 6), coils=2, fraction=0.25, first_fraction=1)
    frames[0] = altered(frames[0], maps=None)
    settings = Settings((32, 32), "cartesian")
    with np.load(HERE / "state-a9470f7.npz") as saved:
        resumed = live(frames[3:], state=State(settings, dict(saved)))
    unbroken, afresh = live(frames, state=State(settings))[3:], live(frames[3:], state=State(settings))

    def error(results):
        return sblmri.nmse(abs(np.array([result.image for result in results])), abs(heart((32, 32), 6)[3:]))

    assert error(resumed) < 1.25 * error(unbroken) < error(afresh) / 2


def test_the_tutorials_give_what_they_say():
    page, names = (HERE.parents[1] / "docs" / "own-model.md").read_text("utf-8"), {}
    code = "".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    assert set(re.findall(r"sblmri\.(\w+)", code)) <= set(sblmri.__all__) and "from sblmri" not in code
    exec(code, names)
    assert names["corrected"] < names["ghosted"] - 5 and names["denoised"] < names["usual"] - 0.3
