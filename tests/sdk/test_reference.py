"""The SDK's docstrings, and the reference page that is generated from them."""

import shutil

import nearfar
from docs.generate_sdk_reference import PACKAGE, PAGE, Sdk, Writer, undocumented
from tests.pins.surface import members_of


def test_the_page_is_up_to_date():
    assert PAGE.read_text("utf-8") == Writer(Sdk()).page(), "run `make docs`"


def test_every_public_name_and_argument_is_explained():
    assert list(undocumented(Sdk())) == []


def test_a_missing_explanation_is_named(tmp_path):
    jobs = shutil.copytree(PACKAGE, tmp_path / "nearfar") / "_jobs.py"
    added = "    owner: str\n\n    def pause(self, seconds): ...\n\n    def __repr__"
    jobs.write_text(jobs.read_text("utf-8").replace("    def __repr__", added), "utf-8")
    assert list(undocumented(Sdk(jobs.parent))) == ["Job.owner", "Job.pause", "Job.pause(seconds)"]


def test_the_generator_sees_every_public_name():
    """It reads the source, whereas this looks at the imported classes."""
    sdk = Sdk()
    public = {
        (name, member) for name in nearfar.__all__ for member in members_of(getattr(nearfar, name))
    }
    seen = {
        (name, member)
        for name in sdk.public
        for owner in (name, *sdk.bases(name))
        if owner in sdk.classes
        for member in sdk.members(owner)
        if member != "__init__"
    }
    assert seen == public
