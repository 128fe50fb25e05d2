"""Run a sampler's chains until they agree, and collect their draws in a `Fit`."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.packing import Packing, labelled
from ppl_mix.inference import convergence
from ppl_mix.inference.chains import Run, run_all
from ppl_mix.inference.machine import check_memory
from ppl_mix.inference.model import graph_of, has_graph
from ppl_mix.inference.progress import progress_bar
from ppl_mix.results.arviz_adapter import diagnose
from ppl_mix.results.fit import Fit
from ppl_mix.steps.compound import CompoundEngine, GenericSteps
from ppl_mix.steps.engine import Engine, Labelled
from ppl_mix.steps.kernel_step import KernelStep
from ppl_mix.steps.metropolis import AdaptiveMetropolis

DRAWS, CHAINS = 1000, 4
_LATENT_BYTES = 10**8
_MOST_DOUBLINGS = 6
FEWEST_DRAWS = 4


@dataclass(frozen=True)
class Settings:
    """How a method is to be run. None leaves the choice to the method."""

    seed: int
    draws: int | None
    tune: int | None
    chains: int | None
    cores: int
    progress: bool


def _count_free(model: Any, engine: Engine) -> int:
    """Count the graph's free variables, without building a graph that nobody has asked for."""
    if has_graph(model):
        return len(graph_of(model).free_RVs)
    engine.load(engine.start(np.random.default_rng(0)))
    return len(engine.values())


def _engines(model: Any, factory: Callable[[], Engine], seed: int, chains: int) -> list[Engine]:
    engines = [factory() for _ in range(chains)]
    if not engines[0].owned:
        graph = graph_of(model)
        walk = [AdaptiveMetropolis(model=graph)] if graph.continuous_value_vars else []
        generic = GenericSteps(graph, [], walk)
        engines = [CompoundEngine(engine, generic) for engine in engines]
    elif len(engines[0].owned) < _count_free(model, engines[0]):
        graph = graph_of(model)
        generic = GenericSteps(graph, [KernelStep.on(graph, factory)], [])
        engines = [CompoundEngine(engine, generic) for engine in engines]
    for engine, rng in zip(engines, np.random.default_rng(seed).spawn(chains), strict=True):
        engine.begin(rng)
        engine.run(0, 1, True)
    return engines


def latent_stride(engine: Engine, draws: int, chains: int, keep_latent: bool) -> int:
    """Choose how many draws lie between two at which the per-subject variables are kept."""
    each = sum(values.nbytes for _, values in engine.kept(keep_latent).values())
    room = max(_LATENT_BYTES // (chains * each + 1), 5)
    kept = draws if keep_latent else min(engine.latent_draws, room)
    # The draws are copied a few times on their way into a fit.
    check_memory(chains, draws, 3 * each * kept / draws + 4 * 8 * engine.width)
    return max(draws // kept, 1) if kept else sys.maxsize


def _stack(parts: list[Labelled], dim: str) -> Labelled:
    return {
        name: ((dim, *dims), np.stack([part[name][1] for part in parts]))
        for name, (dims, _) in (parts[0] if parts else {}).items()
    }


def _collect(runs: list[Run]) -> tuple[np.ndarray, xr.Dataset]:
    """The draws that all chains have reached, and each chain's averages."""
    reached = min(run.kept for run in runs)
    draws = np.stack([np.concatenate(run.blocks)[:reached] for run in runs])
    averages = _stack([run.engine.averages() for run in runs], "chain")
    return draws, labelled(averages, runs[0].engine.packing.coords)


def summarise(draws: np.ndarray, packing: Packing) -> pd.DataFrame:
    """The summary of draws [chain, draw, parameter]."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {"estimate": draws.mean(axis=(0, 1)), "se": draws.std(axis=(0, 1), ddof=1)}
    columns |= {"lower": lower, "upper": upper}
    columns |= diagnose(draws, "mcse", "ess_bulk", "ess_tail", "r_hat")
    return pd.DataFrame(columns, index=pd.Index(packing.labels, name="parameter"))


def latent_summary(averages: xr.Dataset) -> xr.Dataset:
    """Replace the mean square of the random effects by their standard deviation."""
    if "random_effect" not in averages:
        return averages
    variance = averages["random_effect_square"] - averages["random_effect"] ** 2
    averages = averages.assign(random_effect_sd=np.sqrt(variance.clip(min=0.0)))
    return averages.drop_vars("random_effect_square")


def to_fit(runs: list[Run], method: str, keep_latent: bool, interrupted: bool) -> Fit:
    """Collect the chains' draws in a fit, and check their convergence."""
    packing, stride = runs[0].engine.packing, runs[0].stride
    draws, averages = _collect(runs)
    parameters, extras = np.split(draws[..., :-1], [len(packing.labels)], axis=-1)
    table = summarise(parameters, packing)
    problems = convergence.problems(parameters, table, averages)
    if interrupted:
        problems.insert(0, f"Interrupted after {draws.shape[1]} draws a chain. Run it to the end.")
    groups = {
        "posterior": packing.dataset(parameters, ("chain", "draw")),
        "sample_stats": labelled({"acceptance_rate": (("chain", "draw"), draws[..., -1])}, {}),
        "estimates": packing.dataset(table["estimate"].to_numpy()),
        "standard_errors": packing.dataset(table["se"].to_numpy()),
    }
    if extras.size:
        others = runs[0].engine.extras.dataset(extras, ("chain", "draw"))
        groups["posterior"] = groups["posterior"].assign(others.data_vars)
    groups["posterior"].attrs["interrupted"] = int(interrupted)
    if averages:
        groups["latent_summary"] = latent_summary(averages.mean("chain"))
    kept = min(min(len(run.latent) for run in runs), draws.shape[1] // stride)
    if latent := _stack([_stack(run.latent[:kept], "draw") for run in runs], "chain"):
        numbers = {"draw": stride * np.arange(1, kept + 1) - 1}
        groups["latent"] = labelled(latent, {**packing.coords, **numbers})
        if keep_latent:
            groups["posterior"] = groups["posterior"].assign(groups["latent"].data_vars)
    return Fit(
        method=method,
        converged=not problems,
        warnings=problems,
        interrupted=interrupted,
        acceptance_rates={runs[0].engine.move: float(draws[..., -1].mean())},
        tables={"summary": table},
        datasets=groups,
    )


def sample(
    model: Any,
    factory: Callable[[], Engine],
    method: str,
    settings: Settings,
    *,
    thin: int | None,
    keep_latent: bool,
) -> Fit:
    """Tune and draw. Unless the length was given, go on until the chains agree."""
    declared = time.perf_counter()
    engines = _engines(model, factory, settings.seed, settings.chains or CHAINS)
    first = engines[0]
    open_ended = settings.draws is None and thin is None
    draws, thin = settings.draws or DRAWS, thin or first.thin
    tune = first.tune if settings.tune is None else settings.tune
    cores = settings.cores if first.threaded else 1
    stride = latent_stride(first, draws, len(engines), keep_latent)
    runs = [Run(each, stride, keep_latent) for each in engines]
    times = {
        "compile_seconds": time.perf_counter() - declared,
        "run_seconds": 0.0,
        "cpu_seconds": 0.0,
    }
    interrupted = False
    with progress_bar(settings.progress) as report:

        def advance(stage: str, length: int, thin: int, tuning: bool) -> None:
            begun, cpu = time.perf_counter(), time.process_time()
            try:
                run_all(runs, length, thin, tuning, cores, partial(report, stage))
            finally:
                times["run_seconds"] += time.perf_counter() - begun
                times["cpu_seconds"] += time.process_time() - cpu

        try:
            advance("Tuning", tune, thin, True)
            advance("Sampling", draws, thin, False)
            for _ in range(_MOST_DOUBLINGS if open_ended else 0):
                so_far, averages = _collect(runs)
                work = 2 * thin * draws * len(runs) * first.cost
                # Past the usual budget, go on only with a run that would otherwise have failed.
                goals = convergence.GOALS if work <= first.usual_work else convergence.LIMITS
                if work > first.most_work or convergence.meets(
                    goals, so_far[..., : len(first.packing.labels)], averages
                ):
                    break
                advance(f"Sampling on, to {2 * thin * draws} sweeps", draws, thin, False)
                for run in runs:
                    run.halve()
                thin *= 2
        except KeyboardInterrupt:
            if min(run.kept for run in runs) < FEWEST_DRAWS:
                raise
            interrupted = True
    fit = to_fit(runs, method, keep_latent, interrupted)
    fit.info |= {"chains": len(runs), "tune": tune, "thin": thin} | times
    return fit
