"""sblmri demo."""

import errno
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sblmri import InvalidInputError, SblmriError

if TYPE_CHECKING:
    from sblmri_service.cli.feed import Feed
    from sblmri_service.config import Config

_say = partial(print, flush=True)


def demo(
    host: Annotated[str | None, typer.Option(help="Where to listen (127.0.0.1).", metavar="ADDRESS")] = None,
    port: Annotated[int | None, typer.Option(help="The HTTP port (8000, or a free one).", metavar="N")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Keep the sessions here (a temporary folder, removed on exit).", metavar="DIR")
    ] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Frames in each stream (800).", metavar="N")] = None,
    url: Annotated[
        str | None, typer.Option(help="Feed this running server and exit, instead of starting one.", metavar="ADDRESS")
    ] = None,
) -> None:
    """Start a server, stream a phantom of a beating, breathing heart into it, and print the address of the page.

    There are two streams: simulated multi-coil k-space at the size and pace of a real-time scan, and the paper's
    protocol at 32×32. When they end, the page stays up until Ctrl-C.
    """
    from sblmri_service.cli.feed import Feed
    from sblmri_service.config import load_config
    from sblmri_service.feeding.demo import DEFAULT_FRAMES

    frames = frames or DEFAULT_FRAMES
    if url is not None:
        if (host, port, data_dir) != (None, None, None):
            raise InvalidInputError("--url", "no --host, --port or --data-dir, which start a server", "both")
        Feed(url, None, frames, _say).run()
        return

    config = load_config(host=host, port=port, data_dir=data_dir)
    chosen = set(config.model_fields_set)
    if "log_level" not in chosen:
        config.log_level = "warning"
    if "port" not in chosen and _is_taken(config.host, config.port):
        _say(f"Port {config.port} is taken, so the demo uses another.")
        config.port = 0
    with ExitStack() as stack:
        if "data_dir" not in chosen:
            config.data_dir = stack.enter_context(_temporary_folder())
        _serve_and_feed(config, _frames_that_fit(config.data_dir, frames))


def _serve_and_feed(config: "Config", frames: int) -> None:
    from sblmri_service.cli.feed import Feed
    from sblmri_service.server import run

    with ExitStack() as stack:

        def start_feeding(url: str) -> None:
            _say(f"Open {url}/ in a browser. Ctrl-C stops the demo.")
            _say("There, One beat turns the breathing heart into one clean heartbeat.")
            feed = Feed(url, config.token.get_secret_value() if config.token else None, frames, _say)
            stack.callback(feed.stop)
            threading.Thread(target=_feed_and_report, args=(feed,), daemon=True).start()

        run(config, start_feeding)


def _feed_and_report(feed: "Feed") -> None:
    try:
        feed.run()
    except SblmriError as error:
        _say(f"A stream ended early: {error}")


def _is_taken(host: str, port: int) -> bool:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
        try:
            probe.bind((host, port))
        except OSError as error:
            return error.errno == errno.EADDRINUSE
    return False


def _frames_that_fit(folder: Path, frames: int) -> int:
    """The demo takes no more than half of the disk's free space."""
    from sblmri_service.feeding.demo import STORED_BYTES_PER_FRAME

    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    fitting = max(1, free // (2 * STORED_BYTES_PER_FRAME))
    if fitting < frames:
        _say(f"The disk has {free / 1e6:.0f} MB free, so the streams end after {fitting} frames.")
    return min(frames, fitting)


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    """A folder that goes when this process does, even by a closed terminal or `kill -9`.

    A small process of its own waits for the end of a pipe from this one, and then removes it.
    """
    folder = tempfile.mkdtemp(prefix="sblmri-demo-")
    program = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"
    with subprocess.Popen(
        [sys.executable, "-IS", "-c", program, folder],
        stdin=subprocess.PIPE,
        start_new_session=True,
        creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
    ):
        yield Path(folder)
