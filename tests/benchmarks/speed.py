"""Our samplers against NUTS, how they scale, and how fast the command starts.

python -m tests.benchmarks.speed [nuts] [wrong-mode] [scaling] [start-up] [vectors] [profile]
"""

import dataclasses
import functools
import itertools
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings

import numba
import numpy as np
import nutpie
from threadpoolctl import threadpool_limits

import ppl_mix
from ppl_mix.inference.methods import choose
from ppl_mix.inference.nuts import sample_nuts
from ppl_mix.inference.sampling import Settings
from ppl_mix.numerics import binomial, random
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels import sweep
from ppl_mix.steps.points import Points
from tests.mixed.test_em import reference, simulate
from tests.support import DATA, logit_model


def read(name):
    return ppl_mix.read_counts(DATA / name)


def mixed(name, family):
    known, data = reference(name)
    return ppl_mix.MixedModel(known["formula"], data, family)


def real():
    rows = "antigen == 'eOD-GT8' and parent == 'CD4' and not subset.str.contains('_or_')"
    return ppl_mix.ResponderModel(read("g001.csv").query(rows))


# The model, the draws a chain, and the forms to try. With hundreds of cells a well, the non-centred
# form runs into the limit of the tree depth.
CASES = {
    "subject": (lambda: logit_model(read("sim_subject.csv"), level="subject"), 2000, [True]),
    "full": (lambda: logit_model(read("sim_subset.csv"), coupling="full"), 2000, [True]),
    "g001": (real, 2000, [True, False]),
    "sleepstudy": (lambda: mixed("sleepstudy", "gaussian"), 40_000, [True, False]),
    "cbpp": (lambda: mixed("cbpp", "binomial"), 40_000, [True, False]),
}


def rate(result):
    return result.summary()["ess_bulk"].min() / result.info["cpu_seconds"]


def nuts_rates(model, draws, forms):
    """A rate for each of some settings, started at draws of the posterior: as good as the truth."""
    engine = choose(model, "gibbs", {})()

    def start(rng):
        engine.begin(rng)
        engine.run(1, 200, True)
        return engine.values()

    settings = Settings(1, draws, 400, 1, 1, False)
    for centred in forms:
        summed = choose(model, "nuts", {"centred": centred})()
        for depth, accept in itertools.product({0, summed.least_depth}, (0.65, 0.8)):
            with threadpool_limits(1):  # as in `fit`: idle threads would count as CPU time
                result = sample_nuts(
                    dataclasses.replace(summed, least_depth=depth),
                    settings,
                    keep_latent=False,
                    target_accept=accept,
                    start=start,
                )
            label = f"centred {centred}, least depth {depth}, target {accept}"
            yield f"{label}, {result.info['divergences']} divergent", rate(result)


def against_nuts(names=CASES):
    nutpie.compile_pymc_model = functools.cache(nutpie.compile_pymc_model)
    for name in names:
        declare, draws, forms = CASES[name]
        model, ours, nuts = declare(), [], {}
        # Our runs are short, so they go between NUTS's, to meet the same load on the machine.
        for label, each in nuts_rates(model, draws, forms):
            nuts[label] = each
            for _ in range(2):
                fit = ppl_mix.fit(model, seed=len(ours), draws=draws, tune=400, cores=1)
                ours.append(rate(fit))
        slowest, (low, middle, high) = fit.summary()["ess_bulk"], np.quantile(ours, [0, 0.5, 1])
        print(f"{name}: {slowest.idxmin()} has an ESS of {slowest.min() / (4 * draws):.2f} a sweep")
        print(
            f"{name}: {middle:.0f} a second ({low:.0f} to {high:.0f}), "
            f"{middle / max(nuts.values()):.0f} times NUTS"
        )
        print(*(f"  NUTS, {label}: {each:.1f}" for label, each in nuts.items()), sep="\n")


def wrong_mode():
    summed = choose(CASES["subject"][0](), "nuts", {})()
    points = Points(summed.graph)

    def ordinary(rng):
        values = points.to_values(points.initial)
        beta, tau = -6 + rng.uniform(-1, 1, (7, 1)), np.exp(rng.uniform(-1, 1, (7, 1)))
        return values | {
            "beta": beta,
            "tau": tau,
            "u": beta.T + rng.uniform(-1, 1, (262, 7)),
            "pi": 0.5,
        }

    for label, start in [("ordinary starts", ordinary), ("starts from the data", None)]:
        with threadpool_limits(1):
            settings = Settings(1, 300, 400, 4, 2, False)
            result = sample_nuts(
                summed, settings, keep_latent=False, target_accept=None, start=start
            )
        pi = result.idata.posterior["pi"].mean("draw").to_numpy().round(2)
        print(f"{label}: pi {pi}, {result.info['divergences']} divergences, {result.converged}")


def seconds(model, draws=500, cores=1):
    """The best of three runs, which leaves out most of what else the machine was doing."""
    settings = {"seed": 1, "draws": draws, "tune": draws // 4, "cores": cores}
    return min(ppl_mix.fit(model, **settings).info["run_seconds"] for _ in range(3))


def scaling():
    def trial(subjects, subsets=7, **options):
        return ppl_mix.ResponderModel(
            ppl_mix.simulate_trial(subjects, subsets=subsets, seed=1), **options
        )

    small = seconds(trial(262))
    print(f"two cores against one: {small / seconds(trial(262), cores=2):.2f} times")
    print(f"2,620 subjects against 262: {seconds(trial(2620)) / small:.1f} times")
    few, many = (
        seconds(ppl_mix.MixedModel("y ~ x + (x | g)", simulate(g, 5, 1)), 2000) for g in (500, 5000)
    )
    print(f"5,000 groups against 500: {many / few:.1f} times")
    for subsets in (7, 63, 255):
        each = seconds(trial(100, subsets, random="independent"), 400) / 2000
        print(f"{subsets} independent subsets, 100 subjects: {1e3 * each:.2f} ms a sweep")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for label, argument in [
            ("help", "--help"),
            ("first demo", "demo"),
            ("second demo", "demo"),
        ]:
            settings, begun = (
                os.environ | {"NUMBA_CACHE_DIR": cache, "NUMBA_DEBUG_CACHE": "1"},
                time.perf_counter(),
            )
            out = subprocess.check_output(
                [sys.executable, "-m", "ppl_mix", argument], env=settings, text=True
            )
            compiled = len(re.findall("data saved", out))
            print(f"{label}: {time.perf_counter() - begun:.2f} s, {compiled} functions compiled")


def vectors():
    @numba.njit(error_model="numpy")
    def of_binomial(a, b, c, d, e):
        binomial.binomial_terms(a, b, c, d, e)

    @numba.njit(error_model="numpy")
    def of_beta_binomial(a, b, c, d, e):
        binomial.beta_binomial_terms(a, b, 20.0, c, d, e)

    @numba.njit(error_model="numpy")
    def of_normals(a, b, c, d, e):
        random.normals(a.view(np.uint64), c)

    for function in (of_binomial, of_beta_binomial, of_normals):
        arrays = [np.full(1000, x) for x in (10.0, 50_000.0, -8.0, 0.0, 0.0)]
        function(*arrays)
        assembly, begun = function.inspect_asm(function.signatures[0]), time.perf_counter()
        for _ in range(2000):
            arrays[2][:] = -8.0
            function(*arrays)
        each, packed = (
            (time.perf_counter() - begun) / 2e-3,
            len(re.findall(r"vfn?m\w+pd.*[yz]mm", assembly)),
        )
        print(f"{function.__name__}: {packed} packed multiply-adds, {each:.1f} ns an element")


MOVES = ["whole sweep", "effects", "revisits", "flips", "population", "table", "Ising", "draw of z"]


@numba.njit(error_model="numpy", fastmath={"contract"})
def repeat_move(whole, move, times):
    chain = by_reference(whole)
    sweep.refresh(chain)
    subsets = range(len(chain.state.z))
    for _ in range(times):
        if move == 0:
            sweep._sweep(chain, False, False)
        elif move == 1:
            for effect in subsets:
                sweep.update_effect(chain, effect, sweep.NEWTON, False)
        elif move == 2:
            sweep.revisit(chain, False)
        elif move == 3:
            sweep.prepare_flips(chain, True)
            sweep.draw_sites(chain, subsets)
            sweep.settle(chain, subsets)
        elif move == 4:
            sweep._update_population(chain, False, False, False)
        elif move == 5:
            sweep.tabulate(chain)
        elif move == 6:
            sweep.update_ising(chain, True, True, False)
        else:
            sweep.draw_from_table(chain)


def profile():
    """Where a sweep under full couplings spends its time."""
    engine = choose(CASES["full"][0](), "gibbs", {})()
    engine.begin(np.random.default_rng(1))
    engine.run(400, 1, True)
    for move, name in enumerate(MOVES):
        times = timeit.repeat(functools.partial(repeat_move, engine.chain, move, 200), number=1)
        print(f"{name}: {min(times) / 200e-6:.0f} microseconds")


PARTS = {
    "vectors": vectors,
    "scaling": scaling,
    "profile": profile,
    "start-up": start_up,
    "nuts": against_nuts,
    "wrong-mode": wrong_mode,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    for part in sys.argv[1:] or PARTS:
        against_nuts([part]) if part in CASES else PARTS[part]()
