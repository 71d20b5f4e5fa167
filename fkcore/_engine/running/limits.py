"""The cores and the memory that this process may use, which in a job are not the machine's."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def usable_cores() -> int:
    """The cores that this process may run on, or its CPU quota rounded up if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for group in _cgroups("cpu"):
        match _words(group, "cpu.max") or _words(group, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdecimal():  # no quota reads "max", or -1
                cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def available_memory() -> tuple[int, str]:
    """The bytes that can still be taken, and words for what limits them."""
    import psutil

    own = psutil.Process().memory_info()
    room = [(psutil.virtual_memory().available, "on this machine")]
    for group in _cgroups("memory"):
        match _words(group, "memory.max", "memory.limit_in_bytes"):
            case [limit] if limit.isdecimal():
                left = int(limit) - (_held(group) or own.rss)
                room.append((left, "under the memory limit of this job or container"))
    if sys.platform == "linux":  # macOS does not enforce these
        import resource

        ulimits = {"-v": (resource.RLIMIT_AS, own.vms), "-d": (resource.RLIMIT_DATA, own.data)}
        for flag, (kind, used) in ulimits.items():
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append((soft - used, f"under ulimit {flag}"))
    least, where = min(room)
    return max(least, 0), where


def _held(group: Path) -> int:
    """What all the group's processes hold, without the file cache, which gives way."""
    words = _words(group, "memory.stat")
    sizes = dict(zip(words[::2], words[1::2], strict=False))
    names = ("anon", "shmem") if "anon" in sizes else ("total_rss", "total_shmem")
    return sum(int(sizes.get(name, 0)) for name in names)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup, v1 or v2, and of its ancestors: any may set a limit."""
    paths = {}
    for _, names, path in re.findall(r"^(\d+):(.*?):(.*)$", _text(_PROC / "cgroup"), re.M):
        if not names or controller in names.split(","):
            paths["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, folder, version, options in re.findall(mounts, _text(_PROC / "mountinfo"), re.M):
        if version in paths and (version == "cgroup2" or controller in options.split(",")):
            own, root = paths[version], _unescaped(root)  # a container mounts only its own branch
            below = own.relative_to(root).parts if own.is_relative_to(root) else ()
            for depth in range(len(below) + 1):
                yield Path(_unescaped(folder), *below[:depth])


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _words(group: Path, *files: str) -> list[str]:
    return [word for file in files for word in _text(group / file).split()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
