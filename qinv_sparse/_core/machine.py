"""What this process may use: memory and cores, within a container's and the shell's limits."""

import contextlib
import functools
import math
import os
import re
import sys
from pathlib import Path

import psutil

from .errors import ModelError, ResourceError
from .fields import positive, show

_SAFE_SHARE = 0.75
_UNITS = "BKMGT"


def _control_group_values(root: Path, groups: str, controller: str, names: tuple[str, ...]) -> list[str]:
    """The named files of this process's control groups and their ancestors, in either cgroup layout."""
    folders = {root, root / controller}
    for line in groups.splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            base = root / controller if controllers else root
            folders.update(base / part for part in (own, *own.parents))
    values = []
    for folder in folders:
        with contextlib.suppress(OSError):
            values.append(" ".join((folder / name).read_text().strip() for name in names))
    return values


def container_limits(root: Path, groups: str) -> tuple[float, float]:
    """The bytes and cores that the control groups under `root` allow; infinite where they set no limit."""
    sizes = [
        int(value)
        for name in ("memory.max", "memory.limit_in_bytes")
        for value in _control_group_values(root, groups, "memory", (name,))
        if value.isdigit()
    ]
    quotas = [
        value.split()
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
        for value in _control_group_values(root, groups, "cpu", names)
    ]
    cores = [int(quota) / int(period) for quota, period in quotas if quota.isdigit()]
    return min(sizes, default=math.inf), min(cores, default=math.inf)


@functools.cache
def _fixed_limits() -> tuple[float, float]:
    try:
        groups = Path("/proc/self/cgroup").read_text()
    except OSError:
        groups = ""
    memory, cores = container_limits(Path("/sys/fs/cgroup"), groups)
    return min(memory, psutil.virtual_memory().total), cores


def core_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(allowed, _fixed_limits()[1])))


def _address_space_left() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return max(0, limit - psutil.Process().memory_info().vms)


def memory_budget(limit: float | str | None) -> int:
    """Bytes that one call may allocate: `limit` (bytes, or text such as "8G"), or else a safe share."""
    if limit is None:
        return int(_SAFE_SHARE * min(_fixed_limits()[0], _address_space_left()))
    if not isinstance(limit, str):
        return int(positive("memory_limit", limit))
    match = re.fullmatch(r"\s*([\d.e+]+)\s*(?:([KMGT])I?)?B?\s*", limit, re.IGNORECASE)
    if not match:
        raise ModelError(f"memory_limit is {show(limit)}; write a size such as 500M or 8G.")
    return int(positive("memory_limit", match[1]) * 1024 ** _UNITS.index((match[2] or "B").upper()))


def format_bytes(size: float) -> str:
    power = min(4, int(math.log(max(size, 1), 1000)))
    return f"{size / 1024**power:.3g} {_UNITS[power]}{'B' if power else ''}"


def require_memory(what: str, needed: float, budget: int, remedy: str) -> None:
    if needed > budget:
        raise ResourceError(
            f"{what} needs about {format_bytes(needed)}, over the memory limit of {format_bytes(budget)}. {remedy}"
        )
