"""How many cores this process may really use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The cores of the process's affinity, cut to the CPU quota of its container or service."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    groups = [Path()]
    with suppress(OSError):
        own = [Path(line[4:]) for line in membership.read_text().splitlines() if line.startswith("0::/")]
        groups += [group for path in own for group in (path, *path.parents)]
    second_version = [[cgroups / group / "cpu.max"] for group in groups]
    first_version = [cgroups / "cpu" / "cpu.cfs_quota_us", cgroups / "cpu" / "cpu.cfs_period_us"]
    for files in [*second_version, first_version]:
        with suppress(OSError, ValueError):  # No quota is written as "max", or as -1.
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores
