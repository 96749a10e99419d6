"""The kernels' tests again, compiled for CPUs with fewer instructions than this one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.codegen import get_host_cpu_features

from nearfar_engine.kernels.bytewise import INSTRUCTION_SET

OWN_CODE = [
    "test_lanes.py",
    "test_exact.py",
    "test_rabitq.py",
]
"""Tests of what has code of its own for each target. Other kernels leave that to LLVM."""
SHARED_CODE = [
    "test_sketch_filter.py",
    "test_filters.py::test_lookups_equal_brute_force",
    "test_fjlt.py::test_the_kernel_equals_the_matrix_product",
    "test_joins.py::test_joins_against_brute_force",
]
AVX2 = ["+avx2", "+fma", "+bmi", "+bmi2", "+popcnt"]
TARGETS = {
    "portable": ("generic", [], OWN_CODE),
    "avx2": ("haswell", AVX2, OWN_CODE + SHARED_CODE),
    "avx512bw": ("skylake-avx512", [*AVX2, "+avx512f", "+avx512bw"], ["test_lanes.py"]),
}
RUN = """
import sys, pytest
from nearfar_engine.kernels.bytewise import INSTRUCTION_SET
assert INSTRUCTION_SET == sys.argv[1], INSTRUCTION_SET
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


@pytest.mark.repeat
@pytest.mark.parametrize("target", TARGETS)
def test_kernels_are_right_on(target):
    cpu, features, tests = TARGETS[target]
    if not set(features) <= set(get_host_cpu_features().split(",")):
        pytest.skip(f"this CPU cannot run {target}")
    if target == INSTRUCTION_SET:
        pytest.skip("all other tests run on this target")
    files = [Path(__file__).with_name(test) for test in tests]
    env = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ",".join(features)}
    command = [sys.executable, "-c", RUN, target, *files]
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
