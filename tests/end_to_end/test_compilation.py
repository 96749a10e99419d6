import subprocess
import sys
from pathlib import Path

WATCH = """
import gc, sys, numba, pytest
import nearfar_server.serving

def compiled():
    gc.unfreeze()
    found = (item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher)
    return {(item.py_func.__name__, str(s)) for item in found for s in item.signatures}

assert not compiled(), "compiled at import"
nearfar_server.serving.warm_up()
before = compiled()
assert pytest.main(["-q", "-x", "--assert=plain", "-p", "no:cacheprovider", *sys.argv[1:]]) == 0
assert compiled() == before, compiled() - before
"""
REQUESTS = [
    "server/test_vector_cases.py",
    "server/test_indexes.py",
    "server/test_model.py",
    "server/test_annulus_routes.py",
    "server/test_joins.py",
    "server/test_sets.py",
    "server/test_filters.py",
    "server/test_embedders.py",
]


def test_nothing_compiles_at_import_or_after_the_warm_up():
    files = [Path(__file__).parents[1] / file for file in REQUESTS]
    run = subprocess.run([sys.executable, "-c", WATCH, *files], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
