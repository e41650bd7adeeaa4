import os
from pathlib import Path

import pytest

from npsa.inputs.cores import Cores, cgroup_quotas, share

from pmetrics_runs import write


@pytest.fixture(autouse=True)
def plain_machine(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_", "MPI_"))]:
        monkeypatch.delenv(name)


def cores(first, last, **quotas):
    return Cores(frozenset(range(first, last)), {Path(name): quota for name, quota in quotas.items()})


@pytest.mark.parametrize(
    ("own", "files", "quotas"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, [2.5]),
        ("0::/job/step\n", {"job/cpu.max": "400000 100000\n", "job/step/cpu.max": "max 100000\n"}, [4]),
        ("0::/\n", {"cpu.max": "max 100000\n"}, []),
        (
            "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300000\n", "cpu,cpuacct/cpu.cfs_period_us": "100000\n"},
            [3],
        ),
        ("4:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, []),
    ],
)
def test_the_limits_of_cgroups_are_read(tmp_path, own, files, quotas):
    write(tmp_path, {"proc/self/cgroup": own, **{f"sys/fs/cgroup/{name}": text for name, text in files.items()}})
    assert list(cgroup_quotas(tmp_path).values()) == quotas


@pytest.mark.parametrize(
    ("ranks", "threads"),
    [
        ([cores(0, 64)], 64),
        ([cores(0, 64, pod=2.5)], 2),
        ([cores(0, 64, pod=0.5)], 1),
        ([cores(0, 18)] * 3, 6),  # a job's ranks share its part of a node
        ([cores(0, 8), cores(8, 16)], 8),  # each is bound to its own cores
        ([cores(0, 64, job=8)] * 2, 4),
        ([cores(0, 64, one=8), cores(0, 64, other=8)], 8),
    ],
)
def test_ranks_on_one_machine_share_only_what_they_have_in_common(ranks, threads):
    assert share(ranks[0], ranks) == threads


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "24"}, 6),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x3)", "SLURM_CPUS_ON_NODE": "12"}, 3),
        ({"MPI_LOCALNRANKS": "8"}, 8),
    ],
)
def test_a_launcher_limits_the_threads_without_mpi_too(monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert share(cores(0, 64)) == threads
