"""The server's settings. Each is also read from `NEARFAR_<NAME>` in the environment."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import ByteSize, Field, PositiveInt, SecretStr, field_validator
from pydantic_core import PydanticUseDefault
from pydantic_settings import BaseSettings, SettingsConfigDict

from nearfar_engine.machine import available_cpus, available_memory
from nearfar_server.times import Duration

Size = Annotated[ByteSize, Field(gt=0)]

_BUDGET_SHARE = 0.6
"""The rest is for the interpreter, and for the work that goes on when the data fills the budget."""


def _default_budget() -> ByteSize:
    return ByteSize(available_memory() * _BUDGET_SHARE)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_service_address(port: object) -> bool:
    """For a Service named nearfar, Kubernetes sets NEARFAR_PORT to an address like tcp://…:8000."""
    return isinstance(port, str) and port.startswith(("tcp://", "udp://", "sctp://"))


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="NEARFAR_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    data_dir: Path = Path("nearfar-data")
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    """The processes that answer queries. With more than one, a further process owns the data."""
    cluster: str | None = None
    """The address of a Dask scheduler."""
    api_key: SecretStr | None = None
    read_key: SecretStr | None = None
    allow_no_key: bool = False
    published_on: str | None = None
    """In a container, the address at which its port is published. It counts in place of `host`."""
    allowed_hosts: str = ""
    root_path: str = ""
    """The prefix under which a proxy serves it, such as /nearfar."""
    keep_alive: Annotated[int, Field(ge=1, le=1 << 24)] = 3900
    """Seconds for which an idle connection stays open. A load balancer must give it up first, or it
    may send a request just as the server closes it. They keep theirs for up to an hour."""
    log_format: Literal["auto", "json", "text"] = "auto"
    log_queries: bool = False
    memory_budget: Size = Field(default_factory=_default_budget)
    erase_within: Duration = "1d"
    """How long deleted data may stay in the data folder."""

    query_timeout: Duration = "1m"
    idle_timeout: Duration = "1m"
    """How long a caller may stop sending its request, or stop reading its reply."""

    max_pending: PositiveInt = 256
    max_jobs: PositiveInt = 32
    max_body: Size = ByteSize(256 << 20)
    max_headers: Size = ByteSize(64 << 10)
    max_import: Size = ByteSize(64 << 30)
    max_nesting: Annotated[int, Field(ge=4, le=128)] = 32
    max_dim: Annotated[int, Field(ge=1, le=65_536)] = 65_536
    max_input_dim: Annotated[int, Field(ge=1, le=1 << 22)] = 1 << 22
    max_bits: Annotated[int, Field(ge=1, le=1 << 24)] = 1 << 20
    max_k: PositiveInt = 10_000
    max_batch: PositiveInt = 10_000
    max_hits: PositiveInt = 10_000_000
    max_tokens: PositiveInt = 1_000_000
    max_text: Size = ByteSize(4 << 20)
    max_list: PositiveInt = 1_000_000
    max_tests: PositiveInt = 1000
    max_id: Size = ByteSize(512)
    max_attributes: Size = ByteSize(64 << 10)

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_address(cls, port: object) -> object:
        if is_service_address(port):
            raise PydanticUseDefault
        return port

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        if not re.fullmatch(r"(/[A-Za-z0-9._~-]+)*/?", path):
            raise ValueError("expected a path like /nearfar")
        if path.split("/")[1:2] in (["v1"], ["console"]):
            raise ValueError("/v1 and /console are the server's own paths; choose another prefix")
        return path.rstrip("/")

    @property
    def reachable_at(self) -> str:
        return self.published_on or self.host

    @property
    def total_threads(self) -> int:
        return self.threads or available_cpus()

    @property
    def threads_per_worker(self) -> int:
        return max(self.total_threads // self.workers, 1)
