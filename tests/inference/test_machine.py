"""The limits of a container or a cluster's job."""

import time

import pytest
from numba.core.compiler_lock import global_compiler_lock

import ppl_mix
from ppl_mix.inference import machine
from ppl_mix.inference.timing import stopwatch

LAYOUTS = {
    "version 2": (
        "0::/job/step",
        {
            "job/step/memory.max": "max",
            "job/memory.max": "1000000000",
        },
    ),
    "version 1, in a container that sees its own cgroup as the root": (
        "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/",
        {
            "memory/memory.limit_in_bytes": "1000000000",
        },
    ),
}


@pytest.fixture
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_HIERARCHY", tmp_path)
    monkeypatch.setattr(machine.loky, "cpu_count", lambda: 64)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cgroup_limits_memory(layout, large_machine):
    membership, files = LAYOUTS[layout]
    for name, text in (files | {"membership": membership}).items():
        (large_machine / name).parent.mkdir(parents=True, exist_ok=True)
        (large_machine / name).write_text(text + "\n")
    assert machine.available_memory() == 1e9
    with pytest.raises(ppl_mix.InputError, match=r"may use 1\.0 GB"):
        ppl_mix.fit(ppl_mix.FiniteMixture([1, 2, 3, 9]), draws=10**7)


def test_slurm_limits_cores_and_memory(large_machine, monkeypatch):
    assert machine.available_cores() == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert (machine.available_cores(), machine.available_memory()) == (5, 100 * 2**20)


def test_a_compiler_that_waits_for_the_processor_takes_no_cpu_time_from_a_fit():
    with stopwatch() as times:
        with global_compiler_lock:
            time.sleep(0.2)
        begun = time.process_time()
        while time.process_time() < begun + 0.05:
            pass
    assert times["cpu_seconds"] >= 0.05
    assert times["compile_seconds"] >= 0.2
