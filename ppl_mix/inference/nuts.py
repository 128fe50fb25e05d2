"""NUTS, the yardstick: by nutpie where it is installed, else by PyMC."""

import dataclasses
import logging
import re
import threading
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np

from ppl_mix.errors import InputError
from ppl_mix.inference import convergence, sampling
from ppl_mix.inference.chains import Run
from ppl_mix.inference.machine import check_memory
from ppl_mix.inference.progress import shown
from ppl_mix.inference.sampling import Settings
from ppl_mix.lazy import pm
from ppl_mix.results.fit import Fit
from ppl_mix.steps.engine import Values
from ppl_mix.steps.points import Points, jittered, uncompiled
from ppl_mix.steps.summed import Summed

_OLDEST_NUTPIE = (0, 16, 3)  # the first with a least tree depth
Start = Callable[[int], Values]  # from a number that differs between chains to a starting point


def _has_nutpie() -> bool:
    """Tell whether nutpie is there. Another package may have brought one that is too old for us."""
    if not find_spec("nutpie"):
        return False
    return tuple(map(int, re.findall(r"\d+", version("nutpie"))[:3])) >= _OLDEST_NUTPIE


def _nutpie(summed: Summed, start: Start, settings: Settings) -> Callable:
    import nutpie

    graph = summed.graph

    def flat_start(seed: int) -> np.ndarray:
        point = start(seed)
        return np.concatenate([np.ravel(point[each.name]) for each in graph.value_vars])

    compiled = dataclasses.replace(nutpie.compile_pymc_model(graph), initial_point_func=flat_start)
    lengths = {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    return lambda accept: nutpie.sample(
        compiled,
        **lengths,
        cores=settings.cores,
        seed=settings.seed,
        target_accept=accept,
        mindepth=summed.least_depth,
        progress_bar=shown(settings.progress),
        save_warmup=False,
    )


def _pymc(summed: Summed, start: Start, settings: Settings) -> Callable:
    graph = summed.graph
    logger, density = logging.getLogger("pymc"), graph.logp_dlogp_function(ravel_inputs=True)
    density.trust_input = True
    pm.NUTS(model=graph, logp_dlogp_func=density).step(start(0))  # PyMC 6 compiles on this call

    def run(accept: float) -> Any:
        step = pm.NUTS(model=graph, logp_dlogp_func=density, target_accept=accept)
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            return pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=1,  # worker processes would need the caller's script to have a main guard
                model=graph,
                step=step,
                initvals=[start(k) for k in range(settings.chains or 1)],
                random_seed=settings.seed,
                progressbar=shown(settings.progress),
                compute_convergence_checks=False,
            )
        finally:
            logger.setLevel(level)

    return run


def _starts(summed: Summed, start: Callable[[np.random.Generator], Values], seed: int) -> Start:
    """Give every chain a starting point of its own, or R-hat could not show that they disagree."""
    with uncompiled():
        points, terms = Points(summed.graph), summed.graph.compile_logp(sum=False)
        points.compile()

    def density(point: Values) -> float:
        # Uncompiled, PyTensor cannot add up more than 32 terms.
        return float(sum(np.sum(each) for each in terms(point)))

    lock = threading.Lock()  # nutpie asks from each chain's thread

    def point(chain: int) -> Values:
        rng = np.random.default_rng([seed, chain])
        with lock, np.errstate(all="ignore"):
            found = points.to_point(points.within_supports(summed.enter(start(rng))))
            # What a prior ruled out is now at PyMC's default, which all chains would share.
            same = [key for key in found if np.array_equal(found[key], points.initial[key])]
            if not np.isfinite(density(found)):
                found, same = points.initial, list(found)
            return jittered(rng, found, same, density)

    return point


def _replay(summed: Summed, posterior: Any, seed: int, keep_latent: bool) -> list[Run]:
    """Put each draw through an engine, which draws what was summed out and keeps the averages."""
    arrays, rng = (
        {k: v.to_numpy() for k, v in posterior.data_vars.items()},
        np.random.default_rng(seed),
    )
    chains = posterior.sizes["chain"]
    # After Ctrl-C the chains have different lengths.
    reached = np.isfinite(arrays[summed.graph.free_RVs[0].name]).reshape(
        chains, posterior.sizes["draw"], -1
    )
    draws, runs = int(reached.all(axis=(0, 2)).sum()), []
    if draws < sampling.FEWEST_DRAWS and draws < posterior.sizes["draw"]:
        raise KeyboardInterrupt
    for chain in range(chains):
        engine = summed.new_engine()
        engine.begin(rng)
        stride = sampling.latent_stride(engine, draws, chains, keep_latent)
        runs.append(run := Run(engine, stride, keep_latent))
        for draw in range(draws):
            engine.load(summed.leave({name: array[chain, draw] for name, array in arrays.items()}))
            run.keep(engine.observe(rng)[None])
    return runs


def sample_nuts(
    summed: Summed,
    settings: Settings,
    *,
    keep_latent: bool,
    target_accept: float | None,
    start: Callable[[np.random.Generator], Values] | None = None,
) -> Fit:
    """Sample the summed graph, from the data or from `start`, and recover what was summed out."""
    targets = [target_accept] if target_accept else [summed.target_accept, *summed.retries]
    if not 0 < targets[0] < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    begun, engine = time.perf_counter(), summed.new_engine()
    tune = 1000 if settings.tune is None else settings.tune
    draws, chains = settings.draws or sampling.DRAWS, settings.chains or sampling.CHAINS
    settings = dataclasses.replace(settings, draws=draws, tune=tune, chains=chains)
    point = _starts(summed, start or engine.start, settings.seed)
    check_memory(chains, draws, 3 * sum(each.nbytes for each in point(0).values()))
    backend = "nutpie" if _has_nutpie() else "pymc"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # overflows in trajectories that are then refused
        run = (_nutpie if backend == "nutpie" else _pymc)(summed, point, settings)
        compiled = time.perf_counter()
        for accept in targets:
            started, cpu = time.perf_counter(), time.process_time()
            trace = run(accept)
            diverged = trace.sample_stats["diverging"].to_numpy().astype(bool)
            if not diverged.any() or diverged.shape[1] < draws:
                break
    times = {"cpu_seconds": time.process_time() - cpu, "run_seconds": time.perf_counter() - started}
    runs = _replay(summed, trace.posterior, settings.seed, keep_latent)
    kept, stats = runs[0].kept, trace.sample_stats
    fit = sampling.to_fit(runs, "nuts", keep_latent, kept < draws)
    accepted = stats["mean_tree_accept" if backend == "nutpie" else "acceptance_rate"][:, :kept]
    diverging = stats["diverging"][:, :kept].to_numpy().astype(bool)
    fit.datasets["sample_stats"].update(
        {
            "diverging": (("chain", "draw"), diverging),
            "energy": (("chain", "draw"), stats["energy"][:, :kept].data),
            "acceptance_rate": (("chain", "draw"), accepted.data),
        }
    )
    fit.acceptance_rates = {"nuts": float(accepted.mean())}
    fit.info |= {
        "chains": chains,
        "tune": tune,
        "backend": backend,
        "target_accept": accept,
        "divergences": int(diverging.sum()),
    }
    fit.info |= times | {"compile_seconds": compiled - begun}
    fit.warnings += convergence.divergences(diverging, "NUTS", summed.advice)
    fit.converged &= not diverging.any()
    return fit
