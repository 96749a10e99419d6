"""The instructions that kernels are compiled for: the CPU's own, unless Numba is told of fewer."""

from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features

_config: Any = numba.config
_LISTED = get_host_cpu_features() if _config.CPU_FEATURES is None else _config.CPU_FEATURES


def has(feature: str) -> bool:
    return f"+{feature}" in _LISTED.split(",")
