"""The Dockerfile's own instructions, carried out in a folder, for machines with no Docker engine.

Three things differ from a container: the image's paths lie under the folder, no user is made, and the wildcard
address becomes loopback. The machine's Python stands for that of the base image. Files are copied as from a checkout
made under umask 077. The compiler finds the machine code of the tests in its cache, which saves half a minute.
"""

import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from sblmri.solvers.step import warm_up
from sblmri.solvers.tracking import compiled

ROOT = Path(__file__).parents[2]
PASSED_ON = re.compile(r"PIP_.*|HOME|.*_PROXY|.*_proxy|SSL_CERT_.*|REQUESTS_CA_BUNDLE|OPENBLAS_.*|LD_LIBRARY_PATH")


def instructions():
    text = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
    return [line.split(" ", 1) for line in text.splitlines() if line and not line.startswith("#")]


class Image:
    def __init__(self, folder):
        self.folder = self.workdir = folder
        self.commands = {}
        (folder / "bin").mkdir(parents=True)
        (folder / "bin" / "python").symlink_to(Path(sys.executable).resolve())
        self.env = {name: value for name, value in os.environ.items() if PASSED_ON.fullmatch(name)}
        # Byte-compiling every file of every dependency would double the time.
        self.env |= {"PATH": f"{folder / 'bin'}:{os.defpath}", "PIP_COMPILE": "false"}

    def build(self):
        for keyword, text in instructions():
            text = self.relocated(text)
            if keyword == "ENV":
                self.env |= dict(pair.split("=", 1) for pair in shlex.split(text.replace("$PATH", self.env["PATH"])))
            elif keyword == "COPY":
                self._copy(*text.split())
            elif keyword == "RUN":
                if "warm_up" in text:
                    self._lend_compiled_code()
                    self.compilation = self.run("sh", "-c", text, NUMBA_DEBUG_CACHE="1")
                elif not text.startswith("useradd"):
                    self.run("sh", "-c", text)
            elif keyword == "WORKDIR":
                self.workdir = Path(text)
            elif keyword in ("ENTRYPOINT", "CMD", "HEALTHCHECK"):
                self.commands[keyword] = json.loads(text[text.index("[") :])
            else:
                assert keyword in ("FROM", "USER", "EXPOSE"), f"{keyword} is not emulated"
        return self

    def relocated(self, text):
        return re.sub(r"/(opt|var/lib)/sblmri", rf"{self.folder}\g<0>", text).replace("0.0.0.0", "127.0.0.1")

    def run(self, *command, **env):
        """Its output, and its errors after that. It must succeed."""
        done = subprocess.run(
            command, cwd=self.workdir, env=self.env | env, capture_output=True, text=True, umask=0o022
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout + done.stderr

    def _lend_compiled_code(self):
        """Numba names the folder by the sources' place. It passes over code from another version of itself."""
        warm_up()
        (installed,) = self.folder.glob("opt/*/venv/lib/*/site-packages/sblmri/solvers/tracking/compiled")
        cache = Path(self.env["NUMBA_CACHE_DIR"]) / f"compiled_{hashlib.sha1(bytes(installed)).hexdigest()}"
        cache.mkdir()
        for path in Path(compiled.__file__).parent.glob("__pycache__/*.nb[ic]"):
            shutil.copy(path, cache)

    def _copy(self, *paths):
        *sources, target = paths
        Path(target).mkdir(parents=True, exist_ok=True)
        for source in sources:
            assert f"!{source.split('/')[0]}" in (ROOT / ".dockerignore").read_text().split()
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, target, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
            elif source.endswith(".sh"):
                (Path(target) / Path(source).name).write_text(self.relocated((ROOT / source).read_text()))
            else:
                shutil.copy(ROOT / source, target)
        copies = [Path(target) / Path(source).name for source in sources if (ROOT / source).is_file()]
        for path in copies or Path(target).rglob("*"):
            path.chmod(path.stat().st_mode & 0o700)
