"""How many cores and how much memory this process may use.

In a container or under Slurm that is far less than the machine has. The limits are set on the
process's control group (cgroup) or on one above it, and by its CPU affinity.
"""

import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import loky
import psutil
from threadpoolctl import ThreadpoolController

from ppl_mix.errors import InputError

_MEMBERSHIP, _HIERARCHY = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _numbers(path: Path) -> list[float]:
    """Read the numbers in a cgroup file. There are none if it is absent or sets no limit."""
    try:
        numbers = [float(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(each > 0 for each in numbers) else []


def _cgroups() -> Iterator[Path]:
    """Give the folders of this process's cgroup and of all above it, in both of Linux's layouts."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            root, own = _HIERARCHY / ("memory" if controllers else ""), Path(name.lstrip("/"))
            yield from (root / each for each in (own, *own.parents))


def available_cores() -> int:
    """Return the number of cores that this process can keep busy."""
    limits = [loky.cpu_count()]
    # Some clusters count a job's cores without confining it to them.
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        limits.append(int(allotted))
    return max(min(limits), 1)


@cache
def _libraries(modules: int) -> ThreadpoolController:
    """Find the threaded libraries, which is slow. Only a new module can have loaded another."""
    return ThreadpoolController()


def one_thread() -> Any:
    """Make a context in which BLAS and OpenMP use a single thread."""
    return _libraries(len(sys.modules)).limit(limits=1)


def available_memory() -> float:
    """Return the number of bytes that this process may hold."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups():
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return min(limits)


def check_memory(chains: int, draws: int, bytes_a_draw: float) -> None:
    """Refuse, before it starts, a run whose draws would not fit in memory."""
    if (needed := chains * draws * bytes_a_draw) > (allowed := available_memory()):
        raise InputError(
            f"{chains} chains of {draws} draws need {needed / 1e9:.1f} GB of memory, and this "
            f"process may use {allowed / 1e9:.1f} GB. Ask for fewer draws, and leave "
            "keep_latent off."
        )
