"""The server's settings. Each is also read from `NEARFAR_<NAME>` in the environment."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import ByteSize, Field, PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict

Size = Annotated[ByteSize, Field(gt=0)]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BUDGET_SHARE = 0.6
"""The rest is for the interpreter, for requests in flight, and for a segment being rewritten."""


def _default_budget() -> ByteSize:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return ByteSize(memory * _BUDGET_SHARE)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="NEARFAR_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    data_dir: Path = Path("nearfar-data")
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    memory_budget: Size = Field(default_factory=_default_budget)

    max_body: Size = ByteSize(256 << 20)
    max_nesting: Annotated[int, Field(ge=4, le=128)] = 32
    max_dim: Annotated[int, Field(ge=1, le=65_536)] = 65_536
    max_input_dim: Annotated[int, Field(ge=1, le=1 << 22)] = 1 << 22
    max_bits: Annotated[int, Field(ge=1, le=1 << 24)] = 1 << 20
    max_k: PositiveInt = 10_000
    max_batch: PositiveInt = 10_000
    max_hits: PositiveInt = 10_000_000
    max_tokens: PositiveInt = 1_000_000
    max_id: Size = ByteSize(512)
    max_attributes: Size = ByteSize(64 << 10)
