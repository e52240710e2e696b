"""The public surface as plain data. `python -m tests.promises.surface`, run against a release, prints its record."""

import dataclasses
import inspect
import json
from types import NoneType
from typing import get_args, get_origin

import typer

import sblmri
import sblmri_service
from sblmri_service.cli.main import app
from sblmri_service.config import Config
from sblmri_service.engine import Engine

PROSE = ("title", "description", "summary", "tags", "examples")


def parameters(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def described(thing):
    if not inspect.isclass(thing):
        return {"call": parameters(thing)}
    own = [each for each in thing.__mro__ if each.__module__.startswith("sblmri")]
    members = {
        name: getattr(thing, name) for each in own for name in vars(each) if name[0] != "_" or name == "__enter__"
    }
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return {
        "call": parameters(thing.__init__)[1:],
        "bases": [each.__name__ for each in thing.__mro__[1:-1]],
        "attributes": sorted({*fields, *members}),
        "methods": {name: parameters(member) for name, member in members.items() if inspect.isfunction(member)},
    }


def python_names():
    modules = (sblmri, sblmri_service)
    return {f"{each.__name__}.{name}": described(getattr(each, name)) for each in modules for name in each.__all__}


def value_of(annotation):
    """What a flag takes, from its annotation, since typer's own account of that changes between its versions."""
    kind, declared = get_args(annotation)
    if NoneType in get_args(kind):
        kind = get_args(kind)[0]
    if repeats := get_origin(kind) is list:
        (kind,) = get_args(kind)
    choices = list(get_args(kind))
    takes = "choice" if choices else kind.__name__
    return {"takes": takes, "choices": choices, "range": [declared.min, declared.max], "repeats": repeats}


def commands():
    def flags(command, function):
        found, arguments, declared = {}, 0, inspect.signature(function).parameters
        for each in command.params:
            is_argument = each.param_type_name == "argument"
            arguments += is_argument
            for name in [f"argument {arguments}"] if is_argument else each.opts + each.secondary_opts:
                found[name] = value_of(declared[each.name].annotation) | {"required": each.required}
        return found

    def within(program, group, prefix=""):
        functions = {each.callback.__name__: each.callback for each in program.registered_commands}
        found = {prefix.strip(): flags(group, program.registered_callback.callback)}
        found |= {prefix + name: flags(group.commands[name], function) for name, function in functions.items()}
        for each in program.registered_groups:
            found |= within(each.typer_instance, group.commands[each.name], f"{prefix}{each.name} ")
        return found

    return within(app, typer.main.get_command(app))


def openapi():
    try:
        from sblmri_service.http.app import create_app
    except ImportError:
        from sblmri_service.api.app import create_app  # Its place in the first release.

    def bare(value, names=False):
        if isinstance(value, dict):
            return {key: bare(each, key == "properties") for key, each in value.items() if names or key not in PROSE}
        return [bare(each) for each in value] if isinstance(value, list) else value

    document = create_app(Engine(Config())).openapi()
    return bare({"paths": document["paths"], "schemas": document["components"]["schemas"]})


def mrd_settings():
    """Each setting, with values that a config may give it."""
    try:
        from sblmri_service.scanner import choices
    except ImportError:
        from sblmri_service.mrd import choices

    values = {
        "name": ["é" * choices.MAX_NAME_CHARACTERS],
        "method": get_args(choices.Method),
        "prior": ["support", "tracking"],
        "wavelet": ["haar", "db4", "sym8", "coif2"],
        "levels": [1, 6],
        "noise_std": [1e-30, 1e30],
        "effort": [1, 5],
        "trajectory_units": get_args(choices.TrajectoryUnits),
        "output": get_args(choices.Output),
        "trajectory": ["golden-angle"],
        "spokes_per_frame": [1],
        "oversampling": [2],
        "gradient_delay": [-0.5],
        "estimate_maps": [True],
        "refine": [True],
        "shape": [[8, 8]],
        "operator": ["cartesian"],
    }
    return {name: values[name] for name in choices.FIELDS}


if __name__ == "__main__":
    parts = {"python": python_names(), "commands": commands(), "openapi": openapi(), "mrd": mrd_settings()}
    print(json.dumps(parts | {"variables": list(Config.model_fields)}, indent=1))
