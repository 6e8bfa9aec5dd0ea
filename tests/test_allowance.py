"""The limits that Linux's control groups set, read from a copy of their files."""

import os

import pytest

from lqjax.tracing import allowance

LAYOUTS = {
    "version 2, limited by an outer group": (
        "0::/job/step",
        {
            "job/memory.max": "3000000",
            "job/cpu.max": "250000 100000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "max 100000",
        },
    ),
    "version 1, in a container that sees only its own group": (
        "5:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab\n1:name=systemd:/",
        {
            "memory/memory.limit_in_bytes": "3000000",
            "cpu/cpu.cfs_quota_us": "150000",
            "cpu/cpu.cfs_period_us": "50000",
        },
    ),
}


@pytest.fixture
def groups(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(allowance, "_GROUPS", tmp_path)
    monkeypatch.setattr(allowance, "_MEMBERSHIP", tmp_path / "membership")

    def write(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_are_honoured(groups, layout):
    groups(*LAYOUTS[layout])
    assert (allowance.cores(), allowance.host_memory()) == (3, 3e6)


def test_without_limits_the_machine_counts(groups):
    bare = allowance.cores(), allowance.host_memory()
    groups("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"})
    assert (allowance.cores(), allowance.host_memory()) == bare
    assert bare[0] == 64 and bare[1] > 1e8
