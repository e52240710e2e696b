"""Every setting of the server, with its limits. Each is also the variable SBLMRI_<NAME>."""

import ipaddress
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import psutil
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    IPvAnyNetwork,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from sblmri.data import limits
from sblmri_service.errors import StartupError
from sblmri_service.text import decode_text

MEBIBYTE = 2**20


def _split(value: Any) -> Any:
    """Lists are written with commas or spaces between their items, or as JSON."""
    return re.findall(r'\[[\da-fA-F:]+\](?::\d+)?|[^\s,"\[\]]+', value) if isinstance(value, str) else value


def _check_hook(name: str) -> str:
    module, _, function = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *function.split("."))):
        raise ValueError("expected MODULE:FUNCTION, such as my_lab.hooks:measure")
    return name


Names = Annotated[list[str], NoDecode, BeforeValidator(_split)]
Networks = Annotated[list[IPvAnyNetwork], NoDecode, BeforeValidator(_split)]
Port = Annotated[int, Field(ge=0, le=65535)]
Size = Annotated[ByteSize, Field(gt=0)]


class Config(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SBLMRI_", env_ignore_empty=True, hide_input_in_errors=True)

    host: str = "127.0.0.1"
    port: Port = 8000
    data_dir: Path = Path("sblmri-data")
    scheduler: str | None = None
    threads: PositiveInt | None = None
    warm_up: bool = True
    hook: Annotated[str, AfterValidator(_check_hook)] | None = None
    hook_timeout_seconds: PositiveFloat = 30
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"

    token: SecretStr | None = None
    token_file: Path | None = None
    allow_no_token: bool = False
    allowed_hosts: Names = []
    allowed_origins: Names = []

    mrd_port: Port | None = None
    mrd_config: str | None = None
    mrd_allow: Networks = [ipaddress.ip_network("127.0.0.0/8"), ipaddress.ip_network("::1")]

    max_memory_bytes: Size | None = None
    max_body_bytes: Size = ByteSize(512 * MEBIBYTE)
    max_unpacked_bytes: Size = ByteSize(768 * MEBIBYTE)
    max_buffered_bytes: Size = ByteSize(2048 * MEBIBYTE)
    max_upload_bytes: Size = ByteSize(16384 * MEBIBYTE)
    max_mrd_message_bytes: Size = ByteSize(64 * MEBIBYTE)
    max_mrd_connections: PositiveInt = 128
    mrd_timeout_seconds: PositiveFloat = 600
    max_json_depth: Annotated[int, Field(ge=1, le=100)] = 16
    max_json_values: PositiveInt = 2**25
    max_image_side: Annotated[int, Field(ge=1, le=limits.MAX_SIDE)] = limits.MAX_SIDE
    max_queue_depth: PositiveInt = 10_000
    max_live_sessions: PositiveInt = 64
    body_timeout_seconds: PositiveFloat = 60

    idle_seconds: PositiveFloat = 60
    checkpoint_frames: PositiveInt = 200
    checkpoint_seconds: PositiveFloat = 3
    retention_days: PositiveFloat | None = None
    max_store_bytes: Size | None = None
    disk_warning_minutes: PositiveFloat = 30

    @property
    def memory_budget(self) -> int:
        """For solving. By default a quarter of the limit is left for the processes' own code and for requests."""
        return self.max_memory_bytes or usable_memory() * 3 // 4

    @model_validator(mode="after")
    def _fit_requests_to_memory(self) -> Self:
        """What requests may hold is not in the budget, so on a small machine its defaults shrink."""
        for name, share in (("max_buffered_bytes", 6), ("max_unpacked_bytes", 12)):
            if name not in self.model_fields_set:
                setattr(self, name, ByteSize(min(getattr(self, name), usable_memory() // share)))
        return self

    @model_validator(mode="after")
    def _settle_access(self) -> Self:
        token = self.token.get_secret_value() if self.token else None
        if self.token_file is not None:
            try:
                in_file = decode_text(self.token_file.read_bytes())
            except (OSError, UnicodeError) as error:
                raise StartupError(f"cannot read the token file {self.token_file}: {error}") from error
            if token is not None and token.strip() != in_file.strip():
                raise StartupError("SBLMRI_TOKEN and the token file differ: give only one of them")
            token = in_file
        if token is not None and not re.fullmatch(r"[!-~]+", token.strip()):
            raise StartupError("the API token must be one word of printable ASCII, and not empty")
        self.token = None if token is None else SecretStr(token.strip())
        if not (is_loopback(self.host) or self.token or self.allow_no_token):
            raise StartupError(
                f"listening on {self.host!r} opens the server to the network, which needs an API token: "
                "set SBLMRI_TOKEN or --token-file, or opt out with --allow-no-token"
            )
        return self


def load_config(**flags: Any) -> Config:
    """The settings from flags (None: not given), then variables, then defaults."""
    try:
        return Config(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        name, problem = str(error.errors()[0]["loc"][0]), error.errors()[0]["msg"]
        raise StartupError(f"--{name.replace('_', '-')} (SBLMRI_{name.upper()}): {problem}") from error


def usable_memory(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The machine's memory, cut to the limit of the process, or of its container or service."""
    found, groups = [psutil.virtual_memory().total], [Path()]
    with suppress(OSError):
        own = [Path(line.split(":", 2)[2].lstrip("/")) for line in membership.read_text().splitlines()]
        groups += [group for path in own for group in (path, *path.parents)]
    for group in set(groups):
        for file in (cgroups / group / "memory.max", cgroups / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No limit is written as "max", or as a huge number.
                found.append(int(file.read_text()))
    if sys.platform != "win32":
        import resource

        found += [resource.getrlimit(limit)[0] for limit in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(size for size in found if size > 0)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"
