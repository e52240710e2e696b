"""What a client may choose in its config: the session's settings, and a few things that concern only MRD."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

from sblmri import InvalidInputError, Settings
from sblmri.data.series import ReadOptions, TrajectoryUnits
from sblmri.data.settings import SOLVER_OPTIONS, Method
from sblmri.raw import radial
from sblmri.raw.grid import Grid
from sblmri.solvers.beat import check_phases
from sblmri.solvers.refine import can_refine

Output = Literal["magnitude", "complex", "int16", "uint16"]

MAX_JSON_CHARACTERS = 2**18
MAX_NAME_CHARACTERS = 120
SOLVER_FIELDS = {option.name: option.kind for option in SOLVER_OPTIONS}
READING_FIELDS = {
    "trajectory": str,
    "trajectory_units": str,
    "spokes_per_frame": int,
    "oversampling": float,
    "gradient_delay": float,
    "estimate_maps": bool,
}
"""The fields of `ReadOptions` that a stream may set, with their types."""
FIELDS: dict[str, Any] = {
    "name": str,
    **SOLVER_FIELDS,
    **READING_FIELDS,
    "output": str,
    "refine": bool,
    "phases": int,
    "max_lag_seconds": float,
    "shape": list,
    "operator": str,
}


@dataclass(frozen=True)
class Choices:
    """`shape` and `operator` follow from the scan. A config that repeats them, as an HTTP body would, must agree."""

    name: str = "MRD scan"
    solver: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    output: Output = "magnitude"
    refine: bool = False
    phases: int | None = None
    max_lag_seconds: float | None = None
    shape: Any = None
    operator: Any = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and len(self.name) <= MAX_NAME_CHARACTERS and self.name.isprintable()):
            raise InvalidInputError("name", f"a line of at most {MAX_NAME_CHARACTERS} characters", "something else")
        named = {"trajectory": (*radial.ORDERINGS, "angle-DEGREES"), "trajectory_units": get_args(TrajectoryUnits)}
        own = {name: getattr(self, name) for name in ("output", "refine", "phases", "max_lag_seconds")}
        for name, value in (self.reading | {name: value for name, value in own.items() if value is not None}).items():
            allowed = get_args(Output) if name == "output" else named.get(name)
            if allowed and not (radial.is_named(value) if name == "trajectory" else value in allowed):
                raise InvalidInputError(name, "one of " + ", ".join(allowed), repr(value))
            if not allowed and type(value) not in ((int, float) if FIELDS[name] is float else (FIELDS[name],)):
                kinds = {int: "a whole number", float: "a number", bool: "true or false"}
                raise InvalidInputError(name, kinds[FIELDS[name]], repr(value))
        try:
            ReadOptions(**self.reading)
        except InvalidInputError as error:  # It names a flag, which a stream does not have.
            raise InvalidInputError(error.field[2:].replace("-", "_"), error.expected, error.received) from None
        if self.phases is not None:
            check_phases(self.phases)
        if self.max_lag_seconds is not None and not 0 < self.max_lag_seconds < 1e9:
            raise InvalidInputError("max_lag_seconds", "seconds above 0", repr(self.max_lag_seconds))
        if not self.can_refine and (self.refine or self.phases):
            expected = f"tracking, which {'refine' if self.refine else 'phases'} needs"
            raise InvalidInputError("prior", expected, repr(self.solver["prior"]))

    @cached_property
    def can_refine(self) -> bool:
        return can_refine(Settings((1, 1), "cartesian", **self.solver))

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(**self.reading, phases=self.phases)

    @classmethod
    def defaults(cls, config_text: str | None) -> Self:
        """Those of a server, from its `mrd_config`."""
        return cls() if config_text is None else cls().with_config_text(json.dumps(_json_object(config_text)))

    def with_config_name(self, name: str) -> Self:
        """A method's name selects it. Any other was meant for another server, and leaves the defaults."""
        method = name.lower().removesuffix(".xml")
        return self._with({"method": method}) if method in get_args(Method) else self

    def with_config_text(self, text: str) -> Self:
        """JSON settings. Other text, such as a Gadgetron chain, leaves the defaults."""
        if not text.startswith(("{", "[")):
            return self.with_config_name(text)
        fields = _json_object(text)
        if "parameters" in fields:
            return self._with_parameters(fields["parameters"])
        for name in fields.keys() - set(FIELDS):
            raise InvalidInputError("config", "settings among " + ", ".join(FIELDS), f"the field {name[:40]!r}")
        return self._with(fields)

    def with_text(self, text: str) -> Self:
        """python-ismrmrd-server's client sends its JSON parameters as a text message. Other text is a remark."""
        try:
            parameters = _json_object(text).get("parameters")
        except InvalidInputError:
            return self
        return self._with_parameters(parameters)

    def settings(self, grid: Grid) -> Settings:
        settings = Settings(grid.shape, grid.operator, **self.solver).scaled(grid.gain)
        shapes = [list(shape) for shape in (grid.shape, grid.interpolated, grid.image_shape) if shape]
        if self.shape not in (None, *shapes):
            raise InvalidInputError("shape", f"{list(grid.image_shape)}, as in the header", repr(self.shape))
        if self.operator not in (None, settings.operator):
            raise InvalidInputError("operator", f"{settings.operator}, as in the header", repr(self.operator))
        return settings

    def _with_parameters(self, parameters: Any) -> Self:
        """These are shared with other reconstructions, and a scanner's console writes numbers as text."""
        if not isinstance(parameters, dict):
            return self
        known = {name: parameters[name] for name in FIELDS if parameters.get(name, "") != ""}
        if not radial.is_named(known.get("trajectory")):
            known.pop("trajectory", None)  # Other reconstructions use the word for other things.
        for name, value in known.items():
            if FIELDS[name] is bool:
                known[name] = {"true": True, "1": True, "false": False, "0": False}.get(str(value).lower(), value)
            elif FIELDS[name] in (int, float):
                with suppress(ValueError):
                    known[name] = FIELDS[name](str(value))
        return self._with(known)

    def _with(self, fields: dict[str, Any]) -> Self:
        given = {name: value for name, value in fields.items() if value is not None}
        solver, reading = ({n: given.pop(n) for n in names if n in given} for names in (SOLVER_FIELDS, READING_FIELDS))
        return replace(self, solver=self.solver | solver, reading=self.reading | reading, **given)


def _json_object(text: str) -> dict[str, Any]:
    if len(text) > MAX_JSON_CHARACTERS:
        raise InvalidInputError("config", f"at most {MAX_JSON_CHARACTERS} characters of JSON", str(len(text)))
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise InvalidInputError("config", "a JSON object", f"text that is not JSON at line {error.lineno}") from None
    except (RecursionError, ValueError):
        raise InvalidInputError("config", "a JSON object", "too deep a nesting or too long a number") from None
    if not isinstance(fields, dict):
        raise InvalidInputError("config", "a JSON object", f"a {type(fields).__name__}")
    return fields
