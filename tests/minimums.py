"""Prints the oldest version of each library that `pyproject.toml` allows, as pip's constraints."""

import re
from pathlib import Path

PROJECT = (Path(__file__).parents[1] / "pyproject.toml").read_text()

if __name__ == "__main__":
    for name, version in re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)', PROJECT):
        print(f"{name}=={version}")
