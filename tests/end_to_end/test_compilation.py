import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nearfar_engine.kernels.cache import _CheckedFiles

WATCH = """
import gc, sys, numba, pytest
import nearfar_server.serving

def compiled():
    gc.unfreeze()
    found = (item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher)
    return {(item.py_func.__name__, str(s)) for item in found for s in item.signatures}

assert not compiled(), "compiled at import"
nearfar_server.serving.prepare_kernels(lambda: None)
before = compiled()
assert pytest.main(["-q", "-x", "--assert=plain", "-p", "no:cacheprovider", *sys.argv[1:]]) == 0
assert compiled() == before, compiled() - before
"""
REQUESTS = [
    "server/test_vector_cases.py",
    "server/test_indexes.py",
    "server/test_model.py",
    "server/test_annulus_routes.py",
    "server/test_recommend_routes.py",
    "server/test_joins.py",
    "server/test_topk_joins.py",
    "server/test_sets.py",
    "server/test_comparisons.py",
    "sdk/test_recommendations.py",
    "server/test_filters.py",
    "server/test_embedders.py",
]


@pytest.mark.repeat
def test_nothing_compiles_at_import_or_after_the_warm_up():
    files = [Path(__file__).parents[1] / file for file in REQUESTS]
    run = subprocess.run([sys.executable, "-c", WATCH, *files], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


ONE_KERNEL = """
import numpy as np
from nearfar_engine.scoring.metrics import all_distances
print(all_distances(0, np.ones((1, 40), np.float32), np.eye(40, dtype=np.float32)).tolist())
"""


def test_a_damaged_cache_is_compiled_again(tmp_path):
    def run():
        command, env = [sys.executable, "-c", ONE_KERNEL], {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=os.environ | env)

    expected = run()
    for pattern, damage in [
        ("*.nb?", lambda _data: b""),
        ("*.nbc", lambda data: data[:2000] + bytes(500) + data[2500:]),
    ]:
        damaged = {file: damage(file.read_bytes()) for file in tmp_path.rglob(pattern)}
        for file, data in damaged.items():
            file.write_bytes(data)
        assert run() == expected
        assert damaged
        assert [file for file, data in damaged.items() if file.read_bytes() == data] == []


def test_code_that_was_saved_for_another_cpu_is_not_loaded(tmp_path):
    """Both machines find the index empty, so both save their code as file 1."""
    ours, theirs = (_CheckedFiles(tmp_path, "kernel", 0) for _ in range(2))
    ours.save("our CPU", "our code")
    index = (tmp_path / "kernel.nbi").read_bytes()
    theirs.flush()
    theirs.save("their CPU", "their code")
    assert theirs.load("their CPU") == "their code"
    (tmp_path / "kernel.nbi").write_bytes(index)
    assert ours.load("our CPU") is None


SIGNAL_INSIDE_LLVM = """
import os, signal, sys
from numba.core.codegen import CPUCodeLibrary
from nearfar_server.cli import app

compiled = CPUCodeLibrary._object_compiled_hook

def signalling(*arguments):
    os.kill(os.getpid(), signal.SIGTERM)
    compiled(*arguments)

CPUCodeLibrary._object_compiled_hook = signalling
app(["serve", "--port", "0", "--data-dir", sys.argv[1]])
"""


def test_a_stop_during_the_first_compilation_is_quiet(tmp_path):
    command = [sys.executable, "-c", SIGNAL_INSIDE_LLVM, tmp_path / "data"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    messages = [json.loads(line)["message"] for line in run.stderr.splitlines()]
    assert messages[-1] == "Stopping"
    assert not any("Ready" in message for message in messages)
