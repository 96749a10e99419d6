"""Run benchmark suites and print one Markdown table."""

import argparse
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# These force an older BLAS kernel, which would slow the peers. They act when NumPy is imported.
for _setting in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_setting, None)

from threadpoolctl import threadpool_limits  # noqa: E402

from benchmarks import datasets  # noqa: E402
from benchmarks.harness import Row, markdown  # noqa: E402

SUITES = ("furthest", "threads", "service", "size", "thesis")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--data", type=Path, help="the folder that holds siftsmall/")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    datasets.folder = arguments.data
    failures = []

    def rows() -> Iterator[Row]:
        for name in arguments.suites or SUITES:
            suite = importlib.import_module(f"benchmarks.{name}")
            try:
                with threadpool_limits(1):
                    for row in suite.run():
                        failures.append(not row.reached)
                        yield row
            except datasets.MissingDataError as error:
                failures.append(True)
                print(f"The rest of `{name}` was skipped. {error}", file=sys.stderr)

    for line in markdown(rows()):
        print(line, flush=True)
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
