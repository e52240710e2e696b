"""The server's process: its socket, its signals, and the order in which its parts start and stop."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress

import uvicorn

from sblmri.solvers.cores import usable_cores
from sblmri_service.config import Config
from sblmri_service.engine import Engine
from sblmri_service.engine.budget import PROCESS_BYTES
from sblmri_service.engine.memory import reuse_large_blocks
from sblmri_service.engine.pool import Pool
from sblmri_service.engine.warm_up import COMPILATION
from sblmri_service.engine.workers import Workers
from sblmri_service.errors import StartupError
from sblmri_service.http.app import create_app
from sblmri_service.http.protocol import BoundedProtocol
from sblmri_service.logs import configure_logging

logger = logging.getLogger(__name__)

OPEN_FILES, OPEN_FILES_ON_MACOS = 65536, 10240
GRACE_SECONDS = 1
"""How long a shutdown waits for stalled connections."""
KEPT_WORKERS = 4
"""So many worker processes start with the warm-up, if there are cores for them."""


def run(config: Config, on_ready: Callable[[str], None] | None = None) -> None:
    """Serve until SIGINT or SIGTERM. `on_ready` is given the server's address, and must not block."""
    configure_logging(config.log_level)
    reuse_large_blocks()
    _allow_open_files()
    COMPILATION.say = lambda text: print(text, flush=True)
    sys.setswitchinterval(0.0002)  # A frame needs the GIL back many times, and should not wait the default 5 ms.
    with _listen(config.host, config.port) as listener, asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(_serve(config, listener, on_ready))


class _Server(uvicorn.Server):
    def __init__(self, engine: Engine, on_started: Callable[[], None]) -> None:
        options = uvicorn.Config(
            create_app(engine),
            http=BoundedProtocol,
            ws="none",
            lifespan="on",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=GRACE_SECONDS,
        )
        super().__init__(options)
        self._engine = engine
        self._on_started = on_started

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started:
            self._on_started()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._engine.begin_closing()
        await super().shutdown(sockets)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Unlike uvicorn's own, this does not raise the signal again, which would cut the engine's closing short."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                try:
                    asyncio.get_running_loop().add_signal_handler(number, self.handle_exit, number, None)
                except NotImplementedError:  # Windows.
                    signal.signal(number, self.handle_exit)
        yield


async def _serve(config: Config, listener: socket.socket, on_ready: Callable[[str], None] | None) -> None:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host)
    url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"

    def announce() -> None:
        gc.freeze()  # Full collections would otherwise walk every imported module, and stall a frame to do it.
        logger.info("listening", extra={"url": url, "data_dir": config.data_dir, "needs_token": bool(config.token)})
        if config.warm_up:
            engine.warm_up_soon()
        if on_ready is not None:
            on_ready(url)

    async with AsyncExitStack() as parts:
        engine = await parts.enter_async_context(Engine(config, _workers(config)))
        if config.mrd_port is not None:
            from sblmri_service.scanner import serve_mrd

            await parts.enter_async_context(serve_mrd(engine, config))
        await _Server(engine, announce).serve([listener])
    logger.info("stopped")


def _workers(config: Config) -> Workers:
    if config.scheduler is not None:
        from sblmri_service.engine.cluster import ClusterWorkers

        return ClusterWorkers(config.scheduler)
    cores = config.threads or usable_cores()
    processes = max(1, min(cores, config.memory_budget // 6 // PROCESS_BYTES))
    return Pool(cores, processes, KEPT_WORKERS if config.warm_up else 1, config.log_level)


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:  # There is none for Windows.
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _allow_open_files() -> None:
    """Each live session and each viewer holds some. Windows has no such limit, and macOS refuses too high a one."""
    if sys.platform == "win32":
        return
    import resource

    for wanted in (OPEN_FILES, OPEN_FILES_ON_MACOS):
        with suppress(ValueError, OSError):
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            most = wanted if hard < 0 else min(hard, wanted)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))


def _listen(host: str, port: int) -> socket.socket:
    """Bound here and listened on once all is ready. Accepted sockets inherit TCP_NODELAY."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    # On Windows this would let two servers share a port.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise StartupError(f"cannot listen on {host} port {port}: {error.strerror}; see --host and --port") from error
    return listener
