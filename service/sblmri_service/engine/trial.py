"""Trying a frame in a process of its own, after the server has twice died on it.

From the inside, a frame that crashes the solver looks just like bad luck with `kill -9`. A trial tells them apart,
so that the first cannot cause a crash loop and the second never costs a frame.
"""

import asyncio
import json
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from sblmri import Settings, step
from sblmri_service.engine.replay import Inheritance, restoration
from sblmri_service.store.session import SessionStore

_PROGRAM = f"import sys; from {__name__} import solve_and_discard; solve_and_discard(*sys.argv[1:])"


async def exit_code_of_trial(store: SessionStore, index: int) -> int:
    arguments = (str(store.folder), json.dumps(asdict(store.settings)), str(index))
    silent = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-c", _PROGRAM, *arguments, stdin=silent, stdout=silent, stderr=silent
    )
    try:
        return await process.wait()
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()


def solve_and_discard(folder: str, settings: str, frame: str) -> None:
    store, index = SessionStore(Path(folder), Settings(**json.loads(settings))), int(frame)
    inheritance = Inheritance()
    with suppress(Exception):  # The server survives an exception, and will report it itself.
        state, steps, _ = restoration(store, index, inheritance)
        for measurements in steps:
            with suppress(Exception):
                state, _ = step(state, measurements, threads=1)
        step(state, inheritance.given_to(store.read_frame(index).measurements), threads=1)
