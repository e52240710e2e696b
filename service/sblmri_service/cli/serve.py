"""sblmri serve."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, metavar=metavar)


def _server(text: str, metavar: str) -> Any:
    return _flag("Server", text, metavar=metavar)


def _access(text: str, *names: str) -> Any:
    return _flag("Access", text, *names)


def _limit(text: str, metavar: str = "N") -> Any:
    return _flag("Limits", text, metavar=metavar)


def _storage(text: str, metavar: str = "SECONDS") -> Any:
    return _flag("Storage", text, metavar=metavar)


def serve(
    host: Annotated[str | None, _server("Where to listen (127.0.0.1). Elsewhere needs a token.", "ADDRESS")] = None,
    port: Annotated[int | None, _server("The HTTP port (8000).", "PORT")] = None,
    data_dir: Annotated[Path | None, _server("Where sessions are stored (sblmri-data).", "DIR")] = None,
    mrd_port: Annotated[int | None, _server("Also take MRD streams on this port, usually 9002.", "PORT")] = None,
    mrd_config: Annotated[str | None, _server("The MRD settings that every stream starts from.", "JSON")] = None,
    scheduler: Annotated[str | None, _server("Solve on the Dask cluster of this scheduler.", "ADDRESS")] = None,
    threads: Annotated[int | None, _server("Cores that solve, and so the most worker processes (all).", "N")] = None,
    warm_up: Annotated[
        bool | None, _flag("Server", "Load the k-space solver at the start, not on demand (on).")
    ] = None,
    hook: Annotated[str | None, _server("Call this function on each live image (none).", "MODULE:FUNCTION")] = None,
    hook_timeout_seconds: Annotated[float | None, _server("A longer call is ended (30).", "SECONDS")] = None,
    log_level: Annotated[str | None, _server("debug, info, warning or error (info).", "LEVEL")] = None,
    token_file: Annotated[Path | None, _access("A file that holds the API token. Or set SBLMRI_TOKEN.")] = None,
    allow_no_token: Annotated[bool | None, _access("Serve the network without a token.", "--allow-no-token")] = None,
    allowed_hosts: Annotated[list[str] | None, _access("A name of this server. Repeatable.", "--allowed-host")] = None,
    allowed_origins: Annotated[
        list[str] | None, _access("The page's origin behind a proxy. Repeatable.", "--allowed-origin")
    ] = None,
    mrd_allow: Annotated[list[str] | None, _access("An address or network that may send MRD (loopback).")] = None,
    max_memory_bytes: Annotated[str | None, _limit("For solving (3/4 of the machine's or cgroup's).", "SIZE")] = None,
    max_body_bytes: Annotated[str | None, _limit("One request's body (512MiB).", "SIZE")] = None,
    max_unpacked_bytes: Annotated[str | None, _limit("The arrays of one .npz or .npy (768MiB).", "SIZE")] = None,
    max_buffered_bytes: Annotated[str | None, _limit("All that has arrived and is not stored (2GiB).", "SIZE")] = None,
    max_upload_bytes: Annotated[str | None, _limit("A file dropped on the page (16GiB).", "SIZE")] = None,
    max_mrd_message_bytes: Annotated[str | None, _limit("One MRD message (64MiB).", "SIZE")] = None,
    max_mrd_connections: Annotated[int | None, _limit("MRD streams at once (128).")] = None,
    max_json_depth: Annotated[int | None, _limit("Nesting of a JSON body (16).")] = None,
    max_json_values: Annotated[int | None, _limit("Values in a JSON body (33554432).")] = None,
    max_image_side: Annotated[int | None, _limit("Height or width of an image (1024).")] = None,
    max_queue_depth: Annotated[int | None, _limit("A session's frames that wait to be solved (10000).")] = None,
    max_live_sessions: Annotated[int | None, _limit("Sessions in memory at once (64).")] = None,
    body_timeout_seconds: Annotated[float | None, _limit("Silence within an HTTP body (60).", "SECONDS")] = None,
    mrd_timeout_seconds: Annotated[float | None, _limit("Silence on an MRD stream (600).", "SECONDS")] = None,
    idle_seconds: Annotated[float | None, _storage("An idle session leaves memory after this (60).")] = None,
    checkpoint_frames: Annotated[int | None, _storage("Save a session's state after so many frames (200)", "N")] = None,
    checkpoint_seconds: Annotated[float | None, _storage("or after so long in the solver (3).")] = None,
    retention_days: Annotated[float | None, _storage("Delete sessions unused for so long (never).", "DAYS")] = None,
    max_store_bytes: Annotated[
        str | None, _storage("Delete the oldest finished scans to stay under this size (no limit).", "SIZE")
    ] = None,
    disk_warning_minutes: Annotated[
        float | None, _storage("Warn when the disk will be full within so long (30).", "MINUTES")
    ] = None,
) -> None:
    """Run the reconstruction server and its page.

    Every flag is also a variable: --data-dir is SBLMRI_DATA_DIR. Defaults are in parentheses.
    """
    flags = {name: ",".join(value) or None if isinstance(value, list) else value for name, value in locals().items()}
    from sblmri_service.config import load_config

    config = load_config(**flags)
    from sblmri_service.server import run

    run(config, on_ready=lambda url: print(f"sblmri is serving at {url}", flush=True))
