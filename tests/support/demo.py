"""`sblmri demo` as a process of its own."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

from tests.support.server import wait_until

DEMO = (sys.executable, "-m", "sblmri_service", "demo")


def clean_environment(**changes):
    return {name: value for name, value in os.environ.items() if not name.startswith("SBLMRI_")} | changes


@contextmanager
def running(command, folder, env=None):
    """Start a command in `folder`, with its temporary files in `folder`/tmp, and wait for the address it prints."""
    temporary, log = folder / "tmp", folder / "output.txt"
    temporary.mkdir(exist_ok=True)
    env = (env or clean_environment()) | {"TMPDIR": str(temporary)}
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def printed(pattern):
        def search():
            ended = process.poll() is not None
            found = re.search(pattern, log.read_text())
            assert found or not ended, log.read_text()
            return found

        return wait_until(search, 600)

    try:
        url = printed(r"http://127\.0\.0\.1:\d+(?=\D)")[0]
        yield SimpleNamespace(process=process, url=url, printed=printed, output=log.read_text, temporary=temporary)
    finally:
        process.kill()
        process.wait()
