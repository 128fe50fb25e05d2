"""Run a sampler's chains until they agree, and collect their draws in a `Fit`."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.packing import Packing, labelled
from ppl_mix.inference import convergence, glances
from ppl_mix.inference.chains import Run, probability_errors, run_all
from ppl_mix.inference.diagnostics import diagnose
from ppl_mix.inference.machine import check_memory
from ppl_mix.inference.model import graph_of, has_graph
from ppl_mix.inference.progress import progress_bar
from ppl_mix.inference.timing import stopwatch
from ppl_mix.results.fit import Fit
from ppl_mix.steps.engine import Engine, Labelled

DRAWS, CHAINS = 1000, 4
_LATENT_BYTES = 10**8
_MOST_THINNING = 64
_LENGTHS = (250, 350, 500, 700, DRAWS)  # at which a run of open length is looked at
# A run starts again if it can then go so many times as fast, but only so often.
_WORTH_A_RESTART, _MOST_RESTARTS = 2.0, 3
_FEWEST_TO_JUDGE = 48  # draws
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


def _engines(model: Any, factory: Callable[[], Engine], chains: int) -> list[Engine]:
    engines = [factory() for _ in range(chains)]
    if not engines[0].owned or len(engines[0].owned) < _count_free(model, engines[0]):
        from ppl_mix.steps.compound import with_generic_steps

        engines = with_generic_steps(graph_of(model), factory, engines)
    return engines


def latent_stride(engine: Engine, draws: int, chains: int, keep_latent: bool) -> int:
    """Choose how many draws lie between two at which the per-subject variables are kept."""
    kinds = engine.latent() if keep_latent or engine.latent_draws else {}
    each = sum(values.nbytes for _, values in kinds.values())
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
    draws = np.stack([run.draws[:reached] for run in runs])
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


def to_fit(
    runs: list[Run],
    method: str,
    keep_latent: bool,
    interrupted: bool,
    table: pd.DataFrame | None = None,
) -> Fit:
    """Collect the chains' draws in a fit, and check their convergence. `table` is their summary."""
    packing, stride = runs[0].engine.packing, runs[0].stride
    draws, averages = _collect(runs)
    parameters, extras = np.split(draws[..., :-1], [len(packing.labels)], axis=-1)
    table = summarise(parameters, packing) if table is None else table
    error = (
        probability_errors(runs).max(initial=0.0) if runs[0].engine.has_probabilities else np.nan
    )
    problems = convergence.problems(parameters, table, averages, error, runs[0].sweeps)
    problems += runs[0].engine.doubts([run.engine for run in runs], draws)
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
    for name in runs[0].engine.statistics:
        values = groups["posterior"][name]
        groups["sample_stats"][name] = values.astype(bool) if name == "diverging" else values
        del groups["posterior"][name]
    info = {"r_hat": float(table["r_hat"].max()), "ess_bulk": float(table["ess_bulk"].min())}
    if np.isfinite(error):
        info["probability_mcse"] = float(error)
    if "diverging" in groups["sample_stats"]:
        info["divergences"] = int(groups["sample_stats"]["diverging"].sum())
        problems += convergence.divergences(groups["sample_stats"]["diverging"].data)
    groups["posterior"].attrs["interrupted"] = int(interrupted)
    if averages:
        groups["latent_summary"] = latent_summary(averages.mean("chain"))
    if joint := _stack([run.engine.joint_draws() for run in runs], "chain"):
        groups["joint_draws"] = labelled(joint, packing.coords)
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
        info=info | runs[0].engine.about(),
        tables={"summary": table},
        datasets=groups,
    )


class _Chains:
    """The chains of one fit, and the time that they have taken."""

    def __init__(
        self, runs: list[Run], thin: int, cores: int, report: Callable[[str, float], None]
    ) -> None:
        self.runs, self.thin, self.cores, self.report = runs, thin, cores, report
        self.engine, self.warm_up = runs[0].engine, 0
        self.times = {"run_seconds": 0.0, "cpu_seconds": 0.0}

    def advance(self, stage: str, length: int, tuning: bool, later: int = 0) -> None:
        """Make so many more draws in each chain. `later` ones will follow in the same stage."""
        before = self.runs[0].kept

        def report(share: float) -> None:
            self.report(stage, (before + share * length) / max(before + length + later, 1))

        begun, cpu = time.perf_counter(), time.process_time()
        try:
            run_all(self.runs, length, self.thin, tuning, self.cores, report)
        finally:
            self.times["run_seconds"] += time.perf_counter() - begun
            self.times["cpu_seconds"] += time.process_time() - cpu

    def parameters(self) -> np.ndarray:
        """Return the draws of the parameters, as [chain, draw, parameter]."""
        return np.stack([run.draws[:, : len(self.engine.packing.labels)] for run in self.runs])

    def focus(self, draws: np.ndarray) -> float:
        """Tell the engines which parameters are slow. Return the gain that they expect."""
        times = glances.autocorrelation_times(draws)
        return min([run.engine.focus(times) for run in self.runs])

    def _shortfall(self) -> np.ndarray:
        """Return each probability's Monte Carlo variance, over the largest that is allowed."""
        return (probability_errors(self.runs) / convergence.PROBABILITY_ERROR) ** 2

    @property
    def _stretch(self) -> int:
        """The draws from one estimate of that to the next."""
        return max(self.runs[0].batches.length // self.thin, 1)

    def _draw_to(self, length: int) -> None:
        """Lengthen the chains, and keep their effort on the probabilities that are rough."""
        stage, pilot = f"Sampling, to {length * self.thin} sweeps", self.engine.pilot_draws
        while (left := length - (kept := self.runs[0].kept)) > 0:
            if pilot and kept >= pilot and np.isfinite(shortfall := self._shortfall()).all():
                # Spread over a few stretches, or the last would outweigh all the others.
                sweeps = max(left, 2 * self._stretch, kept // 2) * self.thin
                for run in self.runs:
                    run.engine.focus_probabilities(shortfall, sweeps)
            step = min(left, self._stretch) if pilot else left
            self.advance(stage, step, False, left - step)

    def restart(self) -> None:
        """Count all draws so far as warm-up."""
        for run in self.runs:
            run.restart()

    def tune(self, length: int) -> None:
        """Warm up."""
        self.advance("Tuning", length, True)
        if length // 2 >= _FEWEST_TO_JUDGE:
            self.focus(self.parameters()[:, length // 3 :])
        self.warm_up = length
        self.restart()

    def _summary_if_done(self, goals: tuple[float, int]) -> pd.DataFrame | None:
        draws = self.parameters()
        if glances.largest_r_hat(draws) >= goals[0]:
            return None
        table = summarise(draws, self.engine.packing)
        return table if convergence.meets(goals, table, _collect(self.runs)[1]) else None

    def draw_until_done(self) -> pd.DataFrame | None:
        """Lengthen the run until the chains agree, and return its summary if they came to."""
        engine, runs, first_thin, restarts = self.engine, self.runs, self.thin, 0
        length = engine.least_draws
        most_latent = 1.5 * (length // runs[0].stride)
        while True:
            self._draw_to(length)
            for run in runs:
                run.limit_latent(most_latent)
            longer = next((x for x in _LENGTHS if x > length), 2 * _LENGTHS[-2])
            work = self.thin * longer * len(runs) * engine.cost
            # Past the usual budget, go on only with a run that would otherwise have failed.
            goals = convergence.GOALS if work <= engine.usual_work else convergence.LIMITS
            # The error is looked at often, and must not pass by a lucky estimate.
            errors = probability_errors(runs, cautious=bool(engine.pilot_draws))
            rough = (errors >= convergence.PROBABILITY_ERROR).any()
            if not rough and (table := self._summary_if_done(goals)) is not None:
                return table
            if work > engine.most_work or longer * self.thin > DRAWS * _MOST_THINNING * first_thin:
                return None
            gain = self.focus(self.parameters())
            if rough and engine.pilot_draws:
                longer = length + self._stretch
            elif rough and np.isfinite(shortfall := self._shortfall()).all():
                sweeps = (longer - length) * self.thin
                gain *= min([run.engine.focus_probabilities(shortfall, sweeps) for run in runs])
            if longer > DRAWS:
                for run in runs:
                    run.halve()
                self.thin, longer = 2 * self.thin, longer // 2
            if gain > _WORTH_A_RESTART and restarts < _MOST_RESTARTS:
                self.warm_up, restarts = self.warm_up + runs[0].sweeps // first_thin, restarts + 1
                self.restart()
            length = longer


def sample(
    model: Any,
    factory: Callable[[], Engine],
    method: str,
    settings: Settings,
    *,
    thin: int | None,
    keep_latent: bool,
) -> Fit:
    """Make the chains of a model, and run them."""
    declared = time.perf_counter()
    engines = _engines(model, factory, settings.chains or CHAINS)
    made = time.perf_counter() - declared
    fit = sample_engines(engines, method, settings, thin, keep_latent)
    fit.info["compile_seconds"] += made
    return fit


def sample_engines(
    engines: Sequence[Engine],
    method: str,
    settings: Settings,
    thin: int | None = None,
    keep_latent: bool = False,
) -> Fit:
    """Tune and draw. Unless the length was given, go on until the chains agree."""
    with stopwatch() as preparing:
        engines[0].prepare()
    declared = time.perf_counter()
    streams = np.random.default_rng(settings.seed).spawn(len(engines))
    for engine, rng in zip(engines, streams, strict=True):
        engine.begin(rng)
        engine.run(0, 1, True)
    first, open_ended = engines[0], settings.draws is None and thin is None
    draws = first.least_draws if open_ended else settings.draws or DRAWS
    stride = latent_stride(first, settings.draws or DRAWS, len(engines), keep_latent)
    # The latent draws are thinned as an open run grows, so that about as many are kept.
    stride = max(stride * draws // (settings.draws or DRAWS), 1)
    runs = [Run(each, stride, keep_latent) for each in engines]
    cores = settings.cores if first.threaded else 1
    compiling, interrupted, table = time.perf_counter() - declared, False, None
    with progress_bar(settings.progress) as report:
        chains = _Chains(runs, thin or first.thin, cores, report)
        try:
            chains.tune(first.tune if settings.tune is None else settings.tune)
            if open_ended:
                table = chains.draw_until_done()
            else:
                chains.advance("Sampling", draws, False)
        except KeyboardInterrupt:
            if min(run.kept for run in runs) < FEWEST_DRAWS:
                raise
            interrupted = True
    fit = to_fit(runs, method, keep_latent, interrupted, table)
    fit.info |= {"chains": len(runs), "tune": chains.warm_up, "thin": chains.thin}
    times = {"compile_seconds": compiling} | chains.times
    fit.info |= {name: seconds + preparing[name] for name, seconds in times.items()}
    return fit
