"""The Dockerfile's images, built and run by buildah with no daemon and no namespaces but those of a chroot."""

import json
import os
import shlex
import shutil
import ssl
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def instructions():
    """The Dockerfile's (keyword, text) pairs, up to the end of its first stage."""
    text = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
    found = [line.split(" ", 1) for line in text.splitlines() if line and not line.startswith("#")]
    return found[: [number for number, (keyword, _) in enumerate(found) if keyword == "FROM"][1]]


def output_of(*command, **options):
    """Its output, and its errors after that. It must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout + done.stderr


class Buildah:
    """With a store of its own in `folder`."""

    def __init__(self, folder):
        self.folder = folder
        self.command = ["buildah", "--storage-driver", "vfs", "--root", f"{folder}/store", "--runroot", f"{folder}/run"]
        self.build_options = ["--isolation", "chroot", "--format", "docker"]

    def __call__(self, *words):
        return subprocess.run([*self.command, *words], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    def stand_in_base(self):
        """Debian 12 with its Python 3.11, for python:3.11-slim-bookworm. Its pip trusts what this machine's does."""
        tree = self.folder / "debian"
        output_of("debootstrap", "--variant=minbase", "--include=python3-venv,python-is-python3", "bookworm", tree)
        shutil.rmtree(tree / "var/cache/apt")
        shutil.copy(os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile, tree / "etc/trusted.pem")
        index = f"index-url = {os.environ['PIP_INDEX_URL']}\n" if "PIP_INDEX_URL" in os.environ else ""
        (tree / "etc/pip.conf").write_text(f"[global]\ncert = /etc/trusted.pem\n{index}")
        container = self("from", "scratch")
        self("add", "--quiet", container, tree, "/")
        self("config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
        self("commit", "--quiet", "--rm", "--format", "docker", container, "localhost/stand-in")
        shutil.rmtree(tree)
        return "localhost/stand-in"

    def environment(self):
        """For a script that calls the builder."""
        return os.environ | {"BUILDER": shlex.join(self.command)}


class Container:
    """It shares the machine's network, so every wildcard address in a command becomes loopback."""

    def __init__(self, buildah, image):
        self._buildah, self._name = buildah, buildah("from", image)
        self.config = json.loads(buildah("inspect", "--type", "image", image))["Docker"]["config"]
        self.root = Path(buildah("mount", self._name))

    def command(self, *words, options=(), **env):
        """What starts `words` in it, through the entry point."""
        variables = [f"--env={name}={value}" for name, value in env.items()]
        inside = [*self.config["Entrypoint"], *(str(word).replace("0.0.0.0", "127.0.0.1") for word in words)]
        return [*self._buildah.command, "run", "--isolation", "chroot", *options, *variables, self._name, "--", *inside]

    def run(self, *words, **keywords):
        return output_of(*self.command(*words, **keywords))
