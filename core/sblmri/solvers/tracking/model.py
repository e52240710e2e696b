"""What a researcher may change."""

from collections.abc import Sequence
from dataclasses import dataclass

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.settings import Settings
from sblmri.operators.encoding import Wrapper
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.predictors import Gain, History, Motion, Predictor, Trend, ViewSharing


@dataclass(frozen=True)
class Model:
    """The model under which k-space is solved. `Model()` is the one that applies by default.

    `encoding` is a subclass of `Encoding`, or any function that takes a frame's usual encoding and returns another.
    The `predictors` improve each frame's prediction in turn. Whatever has no compiled twin runs in NumPy.
    """

    parameters: Parameters = DEFAULTS
    encoding: Wrapper | None = None
    predictors: Sequence[Predictor] = (Gain(), Motion(), Trend(), History(), ViewSharing())

    def __post_init__(self) -> None:
        checks.instance("parameters", self.parameters, Parameters, "a Parameters, such as Parameters(fading=0)")
        if not (self.encoding is None or callable(self.encoding)):
            raise InvalidInputError("encoding", "a subclass of Encoding itself", repr(self.encoding))
        checks.instance("predictors", self.predictors, Sequence, "a list of predictors")
        object.__setattr__(self, "predictors", tuple(self.predictors))
        for predictor in self.predictors:
            checks.instance("predictors", predictor, Predictor, "instances of subclasses of Predictor")


DEFAULT_MODEL = Model()


def model_for(settings: Settings, model: Model | None) -> Model:
    """The model that applies. One that would have no effect under these settings is refused."""
    if model is None:
        return DEFAULT_MODEL
    checks.instance("model", model, Model, "a Model, such as Model(parameters=Parameters(fading=0))")
    if settings.is_dense and model != DEFAULT_MODEL:
        raise InvalidInputError("model", "k-space, which is what a model describes", f"{settings.operator} frames")
    is_predicted = settings.prior == "tracking" and model.parameters.carries_mean
    if not is_predicted and model.predictors != DEFAULT_MODEL.predictors:
        raise InvalidInputError("predictors", "the tracking prior, with `carries_mean`", "a prior whose mean is zero")
    return model
