import os

import pytest

from nearfar_engine import Pool, machine
from nearfar_server.settings import Settings

VERSION_2 = {
    "membership": "0::/pods/own\n",
    "pods/cpu.max": "250000 100000\n",
    "pods/own/cpu.max": "max 100000\n",
    "pods/memory.max": "1000000\n",
    "pods/own/memory.max": "max\n",
}
VERSION_1 = {
    "membership": "5:memory:/pods/own\n3:cpu,cpuacct:/pods/own\n0::/\n",
    "cpu/cpu.cfs_quota_us": "-1\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "cpu/pods/own/cpu.cfs_quota_us": "150000\n",
    "cpu/pods/own/cpu.cfs_period_us": "50000\n",
    "memory/memory.limit_in_bytes": f"{2**63 - 4096}\n",
    "memory/pods/own/memory.limit_in_bytes": "1000000\n",
}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _process: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_limits_of_nested_cgroups_set_the_defaults(cgroups, files):
    for name, text in files.items():
        (cgroups / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroups / name).write_text(text)
    assert (Pool().threads, Settings().memory_budget) == (3, 600_000)


def test_without_cgroups_the_whole_machine_counts(cgroups):
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert (Pool().threads, machine.available_memory()) == (64, installed)
