"""The limits of a job, read from stand-ins for the files in which Linux shows them."""

import os
import subprocess
import sys

import pytest

from fkcore._engine.running import limits
from fkcore._engine.running.memory import require_memory

V2 = ("0::/slurm/job/step", "/", "cgroup2 cgroup2 rw")
V1 = ("4:memory,cpu:/slurm/job/step\n3:cpuset:/other\n0::/", "/", "cgroup cgroup rw,memory,cpu")
V1_CONTAINER = ("4:memory,cpu:/docker/a", "/docker/a", "cgroup cgroup rw,memory,cpu")
V2_USED = "anon 50000000\nfile 200000000\nshmem 50000000"
V1_USED = "rss 0\ntotal_cache 200000000\ntotal_rss 100000000"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's own limits")


@pytest.fixture
def job(tmp_path, monkeypatch):
    def make(layout, folder, files):
        groups, root, kind = layout
        mount = tmp_path / "c group"
        escaped = str(mount).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(f"40 36 0:36 {root} {escaped} rw shared:9 - {kind}\n")
        (mount / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (mount / folder / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16))
    return make


@pytest.mark.parametrize(
    ("layout", "folder"),
    [*[(v, f) for v in (V1, V2) for f in ("", "slurm/job", "slurm/job/step")], (V1_CONTAINER, "")],
)
def test_the_tightest_limit_of_a_cgroup_and_its_ancestors_counts(job, layout, folder):
    if layout is V2:
        loose = {"memory.max": "max", "cpu.max": "max 100000"}
        tight = {"memory.max": 4 * 10**8, "memory.stat": V2_USED, "cpu.max": "250000 100000"}
    else:
        loose = {"memory.limit_in_bytes": 2**63, "cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 1000}
        tight = {"memory.limit_in_bytes": 4 * 10**8, "memory.stat": V1_USED}
        tight |= {"cpu.cfs_quota_us": 2500, "cpu.cfs_period_us": 1000}
    job(layout, "slurm/another_job", tight)
    job(layout, "slurm/job/step", loose)
    assert limits.usable_cores() == 16
    job(layout, folder, tight)
    assert limits.usable_cores() == 3
    require_memory(3e8, "")
    with pytest.raises(MemoryError, match=r"0\.3 GB are available under .* this job .* Use less"):
        require_memory(3e8 + 1, "Use less.")


def test_without_cgroups_the_machine_counts(job):
    assert limits.usable_cores() == 16
    assert limits.available_memory()[1] == "on this machine"


@pytest.mark.parametrize(("kind", "used", "flag"), [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_a_ulimit_counts_with_what_is_already_taken(kind, used, flag):
    program = f"""\
import psutil, resource
from fkcore._engine.running.limits import available_memory
limit = psutil.Process().memory_info().{used} + 10**8
resource.setrlimit(resource.RLIMIT_{kind}, (limit, limit))
size, where = available_memory()
print(round(size / 1e7), where)"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output == f"10 under ulimit {flag}\n"
