"""Run benchmark suites and print their tables in Markdown."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

# These force an older BLAS kernel, which would slow the peers. They act when NumPy is imported.
for _setting in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_setting, None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
os.environ["RAYON_NUM_THREADS"] = "1"  # rensa gets as many threads as nearfar does.

from threadpoolctl import threadpool_info, threadpool_limits  # noqa: E402

from benchmarks import datasets  # noqa: E402
from benchmarks.headline import publish_headlines  # noqa: E402
from benchmarks.tables import HEADER, markdown, publish, verdict  # noqa: E402

# FAISS brings an OpenBLAS that does not know newer CPUs, and takes an SSE kernel on them, at a
# quarter of the speed. It is told of the kernel that NumPy's has chosen.
for _library in threadpool_info():
    if _library["internal_api"] == "openblas":
        os.environ.setdefault("OPENBLAS_CORETYPE", _library["architecture"])

SUITES = (
    "nearest",
    "graph",
    "furthest",
    "ordering",
    "annulus",
    "overheads",
    "joins",
    "topk",
    "planner",
    "filters",
    "embedding",
    "threads",
    "limits",
    "avx2",
    "service",
    "serving",
    "pipeline",
    "writes",
    "recommend",
    "workers",
    "size",
    "join_memory",
    "imports",
    "cluster",
    "thesis",
)
ON_REQUEST = ("soak",)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        help=f"any of {', '.join(SUITES)} (default: all), or {', '.join(ON_REQUEST)}",
    )
    parser.add_argument(
        "--data", type=Path, help="the folder that holds the sets that no package provides"
    )
    parser.add_argument("--write", action="store_true", help="put the tables in docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - {*SUITES, *ON_REQUEST}:
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    if len(arguments.suites) == 1:
        datasets.folder = arguments.data
        return int(not run_suite(arguments.suites[0], arguments.write))
    # Each suite gets a process, since their cached data sets would not fit in memory together.
    command = [sys.executable, "-m", "benchmarks"]
    command += ["--data", str(arguments.data)] if arguments.data else []
    command += ["--write"] if arguments.write else []
    exit_codes = [subprocess.call([*command, name]) for name in arguments.suites or SUITES]
    return int(any(exit_codes))


def run_suite(name: str, write: bool) -> bool:
    """Whether it ran to its end and reached every target."""
    rows = []
    print(f"\n{name}\n\n{HEADER}")
    try:
        suite = importlib.import_module(f"benchmarks.{name}")
        with threadpool_limits(1):
            for row in suite.run():
                rows.append(row)
                print(markdown(row), verdict(row), flush=True)
    except datasets.MissingDataError as error:
        print(f"The rest of `{name}` was skipped. {error}", file=sys.stderr)
        return False
    if write:
        publish(name, rows)
        publish_headlines()
    return all(row.reached for row in rows)


if __name__ == "__main__":
    sys.exit(main())
