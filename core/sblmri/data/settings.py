"""What is fixed for a whole sequence. The API, the command line and the MRD config derive their fields from here."""

import math
from collections.abc import Collection
from dataclasses import Field, dataclass, fields, replace
from numbers import Integral, Real
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

import pywt

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError

OperatorName = Literal["gaussian", "matrix", "cartesian", "noncartesian"]
Method = Literal["sa-sbl-sl", "sa-sbl-nsl", "sbl"]
Prior = Literal["support", "tracking"]

DEFAULT_EFFORT = 2
FIRST_FRAME_FRACTION = 0.6
LATER_FRAME_FRACTION = 0.3


@dataclass(frozen=True)
class Settings:
    """The settings of one sequence, checked when made. `shape` is (height, width).

    Each of the solver's options is annotated with its meaning and, if it may be None, with what applies then.
    """

    shape: tuple[int, int]
    operator: OperatorName = "gaussian"
    method: Annotated[Method, "The method after the first frame"] = "sa-sbl-sl"
    prior: Annotated[Prior | None, "What is sparse", "tracking for k-space, otherwise support"] = None
    wavelet: Annotated[str, "An orthogonal wavelet: haar, dbN, symN or coifN"] = "db4"
    levels: Annotated[int, f"Wavelet levels, from 1 to {limits.MAX_LEVELS}"] = 2
    noise_std: Annotated[float | None, "The noise of one measurement, in the input's units", "learned"] = None
    effort: Annotated[int, f"From 1, fastest, to {limits.MAX_EFFORT}, most accurate; for k-space"] = DEFAULT_EFFORT

    def __post_init__(self) -> None:
        _check_choice("operator", self.operator, get_args(OperatorName))
        _check_choice("method", self.method, get_args(Method))
        if self.prior is None:
            object.__setattr__(self, "prior", "support" if self.is_dense else "tracking")
        _check_choice("prior", self.prior, get_args(Prior))
        object.__setattr__(self, "shape", _checked_shape(self.shape, self.operator))
        _check_wavelet(self.wavelet)
        _check_count("levels", self.levels, limits.MAX_LEVELS)
        _check_count("effort", self.effort, limits.MAX_EFFORT)
        low, high = limits.MAGNITUDE_RANGE
        if self.noise_std is not None and not (isinstance(self.noise_std, Real) and low <= self.noise_std <= high):
            raise InvalidInputError("noise_std", f"a number from {low:g} to {high:g}", repr(self.noise_std))

    @property
    def is_dense(self) -> bool:
        """Whether frames are measured by an explicit matrix, and not in k-space."""
        return self.operator in ("gaussian", "matrix")

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    @property
    def advised_measurements(self) -> tuple[int, int]:
        """Measurements (per coil) advised for the first frame, and for each later one."""
        return round(FIRST_FRAME_FRACTION * self.pixels), round(LATER_FRAME_FRACTION * self.pixels)

    def scaled(self, gain: float) -> Self:
        """For the same measurements, multiplied by `gain`."""
        return replace(self, noise_std=self.noise_std and self.noise_std * gain)


class SolverOption(NamedTuple):
    """A setting that the user chooses, where `shape` and `operator` follow from the data.

    `kind` is int, float, str or a Literal of the choices. `description` ends with the default, in parentheses.
    """

    name: str
    default: Any
    kind: Any
    description: str


def _option(setting: Field[Any]) -> SolverOption:
    kind, meaning, *when_none = get_args(setting.type)
    if setting.default is None:
        return SolverOption(setting.name, None, get_args(kind)[0], f"{meaning} ({when_none[0]}).")
    return SolverOption(setting.name, setting.default, kind, f"{meaning} ({setting.default}).")


SOLVER_OPTIONS = tuple(_option(setting) for setting in fields(Settings) if get_origin(setting.type) is Annotated)


def idle_options(settings: Settings, given: Collection[str]) -> list[str]:
    """A warning for each of the options `given` that changes nothing."""
    warning = f"The effort changes nothing under the {settings.operator} operator: it applies to k-space."
    return [warning] * ("effort" in given and settings.is_dense)


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InvalidInputError(name, "one of " + ", ".join(choices), repr(value))


def _check_count(name: str, value: Any, most: int) -> None:
    if not (_is_integer(value) and 1 <= value <= most):
        raise InvalidInputError(name, f"a whole number from 1 to {most}", repr(value))


def _checked_shape(shape: Any, operator: OperatorName) -> tuple[int, int]:
    if not (isinstance(shape, tuple | list) and len(shape) == 2 and all(_is_integer(n) and n > 0 for n in shape)):
        raise InvalidInputError("shape", "[height, width], two positive whole numbers", repr(shape))
    height, width = map(int, shape)
    most = {"gaussian": limits.MAX_GAUSSIAN_PIXELS, "matrix": limits.MAX_DENSE_PIXELS}.get(operator)
    if most and height * width > most:
        side = math.isqrt(most)
        expected = f"at most {most} pixels ({side}×{side}) for the {operator} operator; larger images need k-space"
        raise InvalidInputError("shape", expected, f"{height}×{width}, {height * width} pixels")
    if not most and max(height, width) > limits.MAX_SIDE:
        raise InvalidInputError("shape", f"at most {limits.MAX_SIDE}×{limits.MAX_SIDE}", f"{height}×{width}")
    return height, width


def _check_wavelet(name: Any) -> None:
    # PyWavelets calls its discrete Meyer filter orthogonal, but it is only nearly so.
    if name not in pywt.wavelist(kind="discrete") or name == "dmey" or not pywt.Wavelet(name).orthogonal:
        raise InvalidInputError("wavelet", "an orthogonal wavelet: haar, dbN, symN or coifN", repr(name))
