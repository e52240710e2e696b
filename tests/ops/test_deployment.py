"""compose.yaml, the Open Recon label, the pins, the scripts' refusals, and the settings in the docs."""

import ast
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from ipaddress import ip_network

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sblmri.data.settings import DEFAULT_EFFORT
from sblmri.version import __version__
from sblmri_service.config import Config
from sblmri_service.scanner.choices import FIELDS, Choices
from tests.support.demo import clean_environment
from tests.support.image import ROOT, instructions


def composed(*flags):
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    with tempfile.NamedTemporaryFile() as no_variables:
        command = ["docker-compose", "--env-file", no_variables.name, *flags, "config"]
        return yaml.safe_load(subprocess.check_output(command, cwd=ROOT, env=clean_environment()))


@pytest.fixture(scope="module")
def compose():
    return composed("--profile", "demo", "--profile", "cluster")


def test_with_mrd_the_bridge_s_gateway_may_send_and_no_other_container():
    compose = composed("-f", "compose.yaml", "-f", "docker/compose.mrd.yaml")
    server, (bridge,) = compose["services"]["server"], compose["networks"]["default"]["ipam"]["config"]
    allowed = Config(mrd_allow=server["environment"]["SBLMRI_MRD_ALLOW"]).mrd_allow
    senders = [str(host) for host in ip_network(bridge["subnet"]).hosts() if any(host in each for each in allowed)]
    assert senders == [bridge["gateway"]]
    assert len(server["ports"]) == 2 and all("127.0.0.1" in str(port) for port in server["ports"])


def test_compose_publishes_one_port_on_loopback_and_hides_dask(compose):
    services = compose["services"]
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 1 and "127.0.0.1" in str(ports[0])
    assert list(services["scheduler"]["networks"]) == list(services["worker"]["networks"]) == ["cluster"]
    assert "cluster" in services["server"]["networks"] and compose["networks"]["cluster"]["internal"]


def test_compose_starts_only_the_server_and_keeps_its_data(compose):
    (server,) = (service for service in compose["services"].values() if "profiles" not in service)
    data_dir = re.search(r"SBLMRI_DATA_DIR=(\S+)", dict(instructions())["ENV"])[1]
    assert any(data_dir in str(volume) for volume in server["volumes"])
    assert server["restart"] == "unless-stopped"
    assert server["user"] == dict(instructions())["USER"] != "0"
    assert {name.removeprefix("SBLMRI_").lower() for name in server["environment"]} <= Config.model_fields.keys()


def test_every_value_that_open_recon_offers_is_a_setting_that_the_server_takes():
    metadata = json.loads((ROOT / "docker" / "openrecon.json").read_text())
    assert metadata["general"]["version"] == __version__
    defaults = {each["id"]: str(each["default"]) for each in metadata["parameters"]}
    # The schema allows 14 parameters, and only letters and digits in their names.
    assert len(defaults) <= 14 and all(name.isalnum() and name in FIELDS for name in defaults)
    chosen = Choices().with_text(json.dumps({"parameters": defaults}))
    assert chosen == Choices(solver={"effort": DEFAULT_EFFORT}, output="int16")
    for each in metadata["parameters"]:
        values = [value["id"] for value in each.get("values", ())] + [each.get("minimum"), each.get("maximum")]
        for value in {str(value) for value in values if value} - {defaults[each["id"]]}:
            assert Choices().with_text(json.dumps({"parameters": defaults | {each["id"]: value}})) != chosen


def test_the_pins_cover_what_the_server_needs():
    lines = (ROOT / "docker" / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = re.findall(r"--extra (\w+)", (ROOT / "docker" / "pin").read_text())
    wanted = project["dependencies"] + [each for extra in extras for each in project["optional-dependencies"][extra]]
    for requirement in map(Requirement, wanted):
        pin = pins.get(canonicalize_name(requirement.name))
        assert pin and pin in requirement.specifier, f"{requirement} is not pinned: run docker/pin"


def test_every_package_imported_at_the_top_of_a_module_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for extra, wanted in project["optional-dependencies"].items() if extra != "dev" for each in wanted]
    declared = {canonicalize_name(Requirement(each).name) for each in project["dependencies"] + extras}
    declared |= {line.partition("==")[0] for line in (ROOT / "docker" / "requirements.txt").read_text().splitlines()}
    sources = [path for part in ("core", "service") for path in (ROOT / part).rglob("*.py")]
    statements = [statement for path in sources for statement in ast.parse(path.read_bytes()).body]
    imported = [each.module for each in statements if isinstance(each, ast.ImportFrom)]
    imported += [alias.name for each in statements if isinstance(each, ast.Import) for alias in each.names]
    providers = importlib.metadata.packages_distributions()
    needed = {canonicalize_name(each) for name in imported for each in providers.get(name.partition(".")[0], ())}
    assert "numpy" in needed and needed - declared == set()


@pytest.mark.parametrize("script", ["demo", "test"])
def test_a_script_says_when_there_is_no_python_for_it(script, tmp_path):
    env = clean_environment(PYTHON="false", SBLMRI_VENV=str(tmp_path / "new"))
    done = subprocess.run([ROOT / "scripts" / script], env=env, capture_output=True, text=True)
    assert done.returncode == 1 and "needs Python 3.11 or later" in done.stderr
    assert not (tmp_path / "new").exists()


def test_the_docs_list_every_setting_with_its_default(monkeypatch):
    for name in os.environ.keys() - clean_environment().keys():
        monkeypatch.delenv(name)
    page = (ROOT / "docs" / "deployment.md").read_text()
    rows = dict(re.findall(r"^\| `([a-z_]+)` \| (?:`([^`]+)`)?", page, re.MULTILINE))
    assert rows.keys() == Config.model_fields.keys()
    defaults = Config()
    assert Config(**{name: value for name, value in rows.items() if value}) == defaults
    assert [name for name, value in rows.items() if not value and getattr(defaults, name)] == []
