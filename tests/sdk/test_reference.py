"""The SDK's docstrings, and the reference page that is generated from them."""

import json
import re
import shutil
from pathlib import Path

from docs.generate_sdk_reference import PACKAGE, PAGE, Sdk, Writer, undocumented


def test_the_page_is_up_to_date():
    assert PAGE.read_text("utf-8") == Writer(Sdk()).page(), "run `make docs`"


def test_every_public_name_and_argument_is_explained():
    assert list(undocumented(Sdk())) == []


def test_a_missing_explanation_is_named(tmp_path):
    jobs = shutil.copytree(PACKAGE, tmp_path / "nearfar") / "_jobs.py"
    added = "    owner: str\n\n    def pause(self, seconds): ...\n\n    def __repr__"
    jobs.write_text(jobs.read_text("utf-8").replace("    def __repr__", added), "utf-8")
    assert list(undocumented(Sdk(jobs.parent))) == ["Job.owner", "Job.pause", "Job.pause(seconds)"]


def test_the_generator_sees_every_pinned_name():
    """It reads the source, whereas the pins come from the imported classes."""
    sdk, pins = Sdk(), json.loads((Path(__file__).parents[1] / "pins/names.json").read_text())
    pinned = {
        (match[1], member)
        for name, members in pins.items()
        if (match := re.fullmatch(r"nearfar\.([A-Z]\w+)", name))
        for member in members
        if member != "__init__"
    }
    seen = {
        (name, member)
        for name in sdk.public
        for owner in (name, *sdk.bases(name))
        if owner in sdk.classes
        for member in sdk.members(owner)
        if member != "__init__"
    }
    assert seen == pinned
