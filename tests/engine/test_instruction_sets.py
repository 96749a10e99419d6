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
    "test_outline.py::test_each_stage_errs_by_about_its_margin",
]
"""Tests of what has code of its own for each target. Other kernels leave that to LLVM."""
SHARED_CODE = [
    "test_screens.py",
    "test_filters.py::test_lookups_equal_brute_force",
    "test_fjlt.py::test_the_kernel_equals_the_matrix_product",
    "test_joins.py::test_joins_against_brute_force",
]
TARGETS = {"portable": ("generic", ""), "avx2": ("haswell", "+avx2,+fma,+bmi,+bmi2,+popcnt")}
RUN = """
import sys, pytest
from nearfar_engine.kernels.bytewise import INSTRUCTION_SET
assert INSTRUCTION_SET == sys.argv[1], INSTRUCTION_SET
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


@pytest.mark.parametrize("target", TARGETS)
def test_kernels_are_right_on(target):
    if target == "avx2" and "+avx2" not in get_host_cpu_features():
        pytest.skip("this CPU cannot run AVX2")
    if target == INSTRUCTION_SET:
        pytest.skip("all other tests run on this target")
    cpu, features = TARGETS[target]
    files = [Path(__file__).with_name(file) for file in OWN_CODE + SHARED_CODE * (target == "avx2")]
    env = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", RUN, target, *files]
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
