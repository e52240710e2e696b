"""A program written against a release keeps working. That its store opens is in `service/test_stored_formats.py`."""

import copy
import json
from functools import reduce
from pathlib import Path

import pytest

from sblmri_service.config import Config
from sblmri_service.scanner.choices import Choices
from tests.promises import narrowing, surface

RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.json"))}
RELEASED = RELEASES["d6209a5"]
CHECKS = {
    "python": (narrowing.in_python, surface.python_names),
    "commands": (narrowing.in_commands, surface.commands),
    "openapi": (narrowing.in_openapi, surface.openapi),
}
GONE = object()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", CHECKS)
def test_nothing_released_has_gone_or_narrowed(part, release):
    check, read = CHECKS[part]
    assert list(check(RELEASES[release][part], read())) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_variable_is_read(release):
    assert set(RELEASES[release]["variables"]) <= Config.model_fields.keys()


@pytest.mark.parametrize(("release", "name"), [(key, name) for key, each in RELEASES.items() for name in each["mrd"]])
def test_every_released_mrd_setting_is_taken(release, name):
    for value in RELEASES[release]["mrd"][name]:
        for config in ({name: value}, {"parameters": {name: value}}):
            choices = Choices().with_config_text(json.dumps(config))
            assert {**vars(choices), **choices.solver, **choices.reading}[name] == value


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("python", "sblmri.nmse"), GONE),
        (("python", "sblmri.step", "call", 2, "default"), None),
        (("python", "sblmri.Settings", "call", 1), GONE),
        (("python", "sblmri_service.Session", "methods", "image"), GONE),
        (("python", "sblmri.InvalidInputError", "bases"), []),
        (("commands", "serve", "--port"), GONE),
        (("commands", "send", "--method", "choices"), ["sbl"]),
        (("commands", "reconstruct", "--levels", "required"), True),
        (("commands", "reconstruct", "--levels", "range"), [2, None]),
        (("openapi", "paths", "/v1/sessions", "get"), GONE),
        (("openapi", "paths", "/v1/sessions", "get", "parameters", 1, "schema", "maximum"), 10),
        (("openapi", "schemas", "NewSession", "required"), ["shape", "name"]),
        (("openapi", "schemas", "NewSession", "properties", "method", "enum"), ["sbl"]),
        (("openapi", "schemas", "CartesianFrame", "properties", "lines"), GONE),
        (("openapi", "schemas", "FrameResult", "properties", "nmse"), GONE),
        (("openapi", "schemas", "FrameResult", "properties", "status", "enum"), ["queued", "solving", "done"]),
    ],
)
def test_a_narrowing_is_noticed(place, value):
    changed = copy.deepcopy(RELEASED)
    holder = reduce(lambda inner, key: inner[key], place[:-1], changed)
    if value is GONE:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    assert list(CHECKS[place[0]][0](RELEASED[place[0]], changed[place[0]]))
