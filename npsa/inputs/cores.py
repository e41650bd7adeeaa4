"""How many cores this process may use: its affinity, its cgroup's quota, Slurm's grant, and the ranks beside it."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_RANKS_ON_THIS_MACHINE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")


@dataclass(frozen=True)
class Cores:
    """A process may run on the `allowed` cores. `quotas` has each cgroup that limits it, with its limit in cores."""

    allowed: frozenset[int]
    quotas: dict[Path, float]


def own_cores() -> Cores:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return Cores(frozenset(allowed), cgroup_quotas(Path("/")))


def cgroup_quotas(root: Path) -> dict[Path, float]:
    """The limits of this process's cgroup and of those above it, in either version of cgroups."""
    quotas = {}
    top = root / "sys/fs/cgroup"
    for controllers, group in re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text(root / "proc/self/cgroup")):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # A container may see its own group at the top, so folders that are not there are passed over.
        for folder in (top / controllers / each for each in (Path(group), *Path(group).parents)):
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            if limit := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", " ".join(_text(folder / name) for name in files)):
                quotas[folder] = int(limit[1]) / int(limit[2])
    return quotas


def share(own: Cores, neighbours: Sequence[Cores] | None = None) -> int:
    """The threads for this process. `neighbours` are all the ranks on its machine, itself too, where they are known."""
    if neighbours is None:
        neighbours = [own] * int(_from_environment(_RANKS_ON_THIS_MACHINE, 1))
        # The launcher may have bound each rank to cores of its own.
        by_affinity: float = min(len(own.allowed), (os.cpu_count() or 1) / len(neighbours))
    else:
        by_affinity = sum(1 / sum(core in other.allowed for other in neighbours) for core in own.allowed)
    limits = [
        by_affinity,
        *(quota / sum(group in other.quotas for other in neighbours) for group, quota in own.quotas.items()),
        _from_environment(["SLURM_CPUS_PER_TASK"], math.inf),
        _from_environment(["SLURM_CPUS_ON_NODE"], math.inf) / len(neighbours),
    ]
    return max(int(min(limits) + 1e-9), 1)


def _from_environment(names: Sequence[str], default: float) -> float:
    """The number that the first of these starts with. Slurm writes 4 on each of 3 nodes as 4(x3)."""
    found = (re.match(r"[1-9]\d{0,4}", os.environ.get(name, "")) for name in names)
    return next((int(number[0]) for number in found if number), default)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
