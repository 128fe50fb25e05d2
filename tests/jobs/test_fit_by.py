"""Many fits: in this process, in others, and on a cluster, with failures on the way."""

import json
import logging
import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd
import psutil
import pymc as pm
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError
from ppl_mix.jobs import workers
from tests.support import (
    ALL_ABOVE,
    LOGIT,
    MISFIT,
    SHORT_RUN,
    logit_model,
    logit_trial,
    run,
    started,
)

QUICK = {"seed": 1, "draws": 200, "chains": 2}
FLAGS = ["--by", "antigen", "--effect", "logit", "--no-overdispersion", "--detailed", 0]


def study(groups):
    return pd.concat([logit_trial(20, 2, k).assign(antigen=f"a{k}") for k in range(groups)])


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Fatal(ppl_mix.ResponderModel):
    """Ends the process that unpacks it, as running out of memory would."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.proof
@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{SHORT_RUN}")
def test_results_depend_on_neither_worker_nor_order_and_a_crash_loses_no_other(monkeypatch):
    table = study(5)
    here = ppl_mix.fit_by(table, "antigen", logit_model, cores=1, **QUICK)
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", -1e9)
    backward = table.sort_values("antigen", ascending=False, kind="stable")

    def declare(rows):
        return Fatal(rows, **LOGIT) if set(rows["antigen"]) == {"a1"} else logit_model(rows)

    with pytest.warns(FitWarning, match="antigen=a1: Not fitted. Its process died"):
        apart = ppl_mix.fit_by(backward, "antigen", declare, cores=2, **QUICK)
    assert list(apart) == [("a4",), ("a3",), ("a2",), ("a0",)]
    for key, result in apart.items():
        assert result.responders().equals(here[key].responders())
    assert list(here.responders().columns[:2]) == ["antigen", "subject"]
    assert here["a0"].info["seed"] != here["a1"].info["seed"]


@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{SHORT_RUN}|{MISFIT}")
def test_a_folder_keeps_finished_fits_and_guards_those_of_other_models(tmp_path):
    def fit(alpha, **options):
        def declare(rows):
            return logit_model(rows, level="subject", priors={"pi": pm.Beta.dist(alpha, 1)})

        return ppl_mix.fit_by(study(2), ["antigen"], declare, folder=tmp_path, draws=50, **options)

    first = fit(2.0)
    times = [first[key].info["cpu_seconds"] for key in first]
    assert [each.info["cpu_seconds"] for each in fit(2.0).values()] == times
    assert ppl_mix.GroupFits.load(tmp_path).responders().equals(first.responders())
    with pytest.raises(InputError, match="other data, options"):
        fit(2.0001)
    assert [each.info["cpu_seconds"] for each in fit(2.0001, overwrite=True).values()] != times


@pytest.mark.proof
def test_a_killed_run_keeps_the_groups_that_finished(tmp_path):
    study(10).to_csv(path := tmp_path / "study.csv", index=False)
    out, command = tmp_path / "out", ["fit", path, *FLAGS, "--cores", 1]
    with started("ppl_mix", *command, "--out", out):
        wait_for(lambda: len(list(out.glob("fits/*.nc"))) >= 2)
    finished = {each: each.stat().st_mtime_ns for each in out.glob("fits/*.nc")}
    assert len(finished) < 10
    assert run(*command, "--out", out, "--seed", 5) == 2
    assert run(*command, "--out", out) == 0
    assert {each: each.stat().st_mtime_ns for each in finished} == finished
    assert run(*command, "--out", tmp_path / "whole", "--model", out / "declaration.toml") == 0
    assert (out / "summary.csv").read_text() == (tmp_path / "whole" / "summary.csv").read_text()


ORPHANING = """
import os, signal, psutil, ppl_mix
from ppl_mix.jobs import workers

# Each result is far larger than a pipe holds.
model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1] * 5000)
tasks = (workers.Task((k,), model, "em", {"starts": 1}) for k in range(9))
next(outcomes := workers.in_processes(tasks, 1, 1))
print(*(each.pid for each in psutil.Process().children()), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_workers_end_with_a_command_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", ORPHANING], stdout=subprocess.PIPE) as parent:
        children = list(map(int, parent.stdout.readline().split()))

    def is_alive(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    assert children
    wait_for(lambda: not any(map(is_alive, children)))


@pytest.mark.warns("no workers yet")
def test_a_lost_scheduler_is_named_as_the_reason():
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:

        def tasks():
            yield workers.Task(("sent",), None, "em", {})
            cluster.close()
            yield workers.Task(("not sent",), None, "em", {})

        reasons = [reason for _, reason in workers.on_cluster(tasks(), client)]
    assert len(reasons) == 2
    assert all("scheduler has stopped" in reason for reason in reasons)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_midway_gives_the_same_results(tmp_path):
    from distributed import Client

    study(12).to_csv(path := tmp_path / "study.csv", index=False)
    about, out = tmp_path / "scheduler.json", tmp_path / "out"
    command = ["fit", path, *FLAGS, "--seed", 1]
    assert run(*command, "--out", tmp_path / "local") == 0
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(
            started("dask", "scheduler", *local, "--port", 0, "--scheduler-file", about)
        )
        wait_for(lambda: about.exists() and about.read_text().endswith("}"))
        address = json.loads(about.read_text())["address"]
        worker = ["dask", "worker", address, *local, "--nthreads", 1, "--no-nanny"]
        doomed, _ = (stack.enter_context(started(*worker, "--name", x)) for x in "ab")
        client = stack.enter_context(Client(address))
        client.wait_for_workers(2, timeout=120)
        fitting = stack.enter_context(
            started("ppl_mix", *command, "--out", out, "--scheduler", address)
        )
        wait_for(lambda: any(out.glob("fits/*.nc")) and all(client.processing().values()))
        doomed.kill()
        assert fitting.wait(300) == 0
        assert len(client.nthreads()) == 1
        by_client = ppl_mix.fit_by(study(1), "antigen", logit_model, seed=1, scheduler=client)
    assert (out / "summary.csv").read_text() == (tmp_path / "local" / "summary.csv").read_text()
    saved = ppl_mix.load(next(Path(out).glob("fits/fit_a0_*.nc")))
    assert by_client["a0"].summary().equals(saved.summary())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        ppl_mix.fit_by(study(1), "antigen", scheduler="tcp://127.0.0.1:1")
