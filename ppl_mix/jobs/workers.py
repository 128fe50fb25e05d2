"""Run fits in this process, in others on this machine, or on a Dask cluster."""

import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from multiprocessing.connection import Connection, Pipe
from pickle import PicklingError
from typing import Any

import cloudpickle
import loky

from ppl_mix.errors import FitWarning, InputError, needs_extra, reason
from ppl_mix.inference.fitting import fit
from ppl_mix.results.fit import Fit

_WORTH_PROCESSES = 15.0  # seconds saved: a new process takes several to import PyMC
_CLUSTER_WINDOW = 500
_CANCELLED = "The Dask scheduler has stopped or can no longer be reached, or it cancelled this fit."
_ONE_FIT = threading.Lock()  # PyTensor's compiler and the warning filters are not thread-safe


@dataclass(frozen=True)
class Task:
    """One fit to make."""

    key: tuple
    model: Any
    method: str | None
    options: dict[str, Any]


Outcomes = Generator[tuple[Task, Fit | str], None, None]  # a fit, or why there is none


def _attempt(task: Task, cores: int, progress: bool = False) -> Fit | str:
    with _ONE_FIT, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are in the fit
        try:
            return fit(task.model, task.method, cores=cores, progress=progress, **task.options)
        except Exception as error:  # one group's failure must not lose the others
            return reason(error)


def _on_worker(packed: bytes, cores: int | None) -> Fit | str:
    """Make a fit that was sent as bytes: loky's own pickler cannot pack a PyMC graph."""
    if cores is None:
        from distributed import get_worker

        cores = get_worker().state.nthreads
    with _ONE_FIT:
        task = cloudpickle.loads(packed)
    return _attempt(task, cores)


def _submitted(
    pool: Executor, tasks: Iterator[Task], cores: int | None, window: int, lost: list[Task]
) -> Outcomes:
    """The outcomes as they come, with `window` tasks under way. A broken pool's go to `lost`."""
    running: dict[Future, Task] = {}
    try:
        while True:
            while not lost and len(running) < window and (task := next(tasks, None)):
                try:
                    running[pool.submit(_on_worker, cloudpickle.dumps(task), cores)] = task
                except BrokenExecutor:
                    lost.append(task)
                except (PicklingError, TypeError) as error:
                    yield task, reason(error)
                except Exception:  # Dask has no error of one kind for a client that is closed
                    yield task, _CANCELLED
            if not running:
                return
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    outcome = future.result()
                except BrokenExecutor:
                    lost.append(task)
                    continue
                except CancelledError:
                    outcome = _CANCELLED
                except Exception as error:
                    outcome = reason(error)
                yield task, outcome
    finally:
        for future in running:
            future.cancel()


def _begin_worker(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end as soon as the parent does, however it ends."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _in_pool(tasks: Iterator[Task], workers: int, cores: int, lost: list[Task]) -> Outcomes:
    """Fit in loky's processes, which unlike the standard library's do not rerun the script."""
    # Nothing is ever sent. The system closes our end of the pipe if this process is killed.
    theirs, ours = Pipe(duplex=False)
    with theirs, ours:
        pool = loky.ProcessPoolExecutor(workers, initializer=_begin_worker, initargs=(theirs,))
        try:
            yield from _submitted(pool, tasks, max(cores // workers, 1), workers + 1, lost)
        finally:
            pool.shutdown(kill_workers=True)


def in_processes(tasks: Iterator[Task], workers: int, cores: int) -> Outcomes:
    """Fit in other processes. When one dies, those under way are tried again, each by itself."""
    while True:
        suspects: list[Task] = []
        yield from _in_pool(tasks, workers, cores, suspects)
        if not suspects:
            return
        for task in suspects:
            lost: list[Task] = []
            yield from _in_pool(iter([task]), 1, cores, lost)
            if lost:
                yield task, "Its process died, as happens when memory runs out."


def on_this_machine(tasks: Iterator[Task], most: int, cores: int, progress: bool) -> Outcomes:
    """Fit up to `most` tasks on this machine.

    The fits run in this process at first, so the kernels are compiled only once. If the fits leave
    cores idle for longer than it takes to start new processes, the rest go to a pool of them.
    """
    # What a fit would have saved with all cores busy, which its chains' threads may already be.
    idle: deque[float] = deque(maxlen=5)
    for done, task in enumerate(tasks):
        left = most - done
        if min(cores, left // 2) > 1 and idle and left * min(idle) > _WORTH_PROCESSES:
            yield from in_processes(chain([task], tasks), min(cores, left), cores)
            return
        begun, cpu = time.perf_counter(), time.process_time()
        if isinstance(outcome := _attempt(task, cores, progress), Fit):
            once = outcome.info["compile_seconds"]
            wall, busy = time.perf_counter() - begun - once, time.process_time() - cpu - once
            idle.append(wall - busy / cores)
        yield task, outcome


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    if hasattr(scheduler, "get_executor"):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(needs_extra("A scheduler", "dask")) from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


def on_cluster(tasks: Iterator[Task], scheduler: Any) -> Outcomes:
    """Fit on a Dask cluster, which gives a dead worker's tasks to the others."""
    with _client(scheduler) as client:
        if not client.nthreads():
            warnings.warn("The scheduler has no workers yet. Waiting for one.", stacklevel=2)
        yield from _submitted(client.get_executor(pure=False), tasks, None, _CLUSTER_WINDOW, [])
