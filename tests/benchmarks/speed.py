"""Our samplers against NUTS, and how they scale with the data and with the cores.

python -m tests.benchmarks.speed [nuts] [wrong-mode] [scaling] [cores] [CASE...]
"""

import dataclasses
import functools
import resource
import sys
import time
import warnings

import numpy as np
import nutpie
import pandas as pd
from threadpoolctl import threadpool_limits

import ppl_mix
from ppl_mix.inference.methods import choose
from ppl_mix.inference.nuts import sample_nuts
from ppl_mix.inference.sampling import Settings
from ppl_mix.steps.points import Points
from tests.benchmarks.waiting import spread
from tests.mixed.test_em import reference, simulate
from tests.support import DATA, logit_model


def read(name):
    return ppl_mix.read_counts(DATA / name)


def mixed(name, family):
    known, data = reference(name)
    return ppl_mix.MixedModel(known["formula"], data, family)


# NUTS cannot pass between an aberrant well and a broad response, so it is no yardstick for those.
without_wells = functools.partial(ppl_mix.ResponderModel, well_effect=False)


def real(name, rows, model=without_wells):
    return lambda: model(read(name).query(f"{rows} and not subset.str.contains('_or_')"))


def crossed():
    table = pd.read_csv(DATA / "lme4" / "penicillin.csv.gz")
    return ppl_mix.MixedModel("diameter ~ 1 + (1 | plate) + (1 | sample)", table)


# The model, the draws a chain, and the forms to try. With hundreds of cells a well, the non-centred
# form runs into the limit of the tree depth.
BOTH = [True, False]
CASES = {
    "subject": (lambda: logit_model(read("sim_subject.csv"), level="subject"), 1000, [True]),
    "full": (lambda: logit_model(read("sim_subset.csv"), coupling="full"), 1000, [True]),
    "g001": (real("g001.csv", "antigen == 'eOD-GT8' and parent == 'CD4'"), 2000, BOTH),
    "g001-faint": (real("g001.csv", "antigen == 'eOD-GT8' and parent == 'CD8'"), 2000, BOTH),
    "rv144": (real("rv144.csv", "antigen == 'Env' and parent == 'CD4'"), 1000, BOTH),
    "trial": (real("g001.csv", "total > 0", ppl_mix.TrialModel), 1000, BOTH),
    "sleepstudy": (lambda: mixed("sleepstudy", "gaussian"), 20_000, BOTH),
    "cbpp": (lambda: mixed("cbpp", "binomial"), 20_000, BOTH),
    "penicillin": (crossed, 10_000, BOTH),
}
SEEDS = range(1, 6)


def rate(result):
    return result.summary()["ess_bulk"].min() / result.info["cpu_seconds"]


def run_nuts(model, summed, draws, seed):
    """NUTS is started at a draw of the posterior, which is as good as starting at the truth."""
    engine = choose(model, "gibbs", {})()

    def start(rng):
        engine.begin(rng)
        engine.run(200, 1, True)
        return engine.values()

    with threadpool_limits(1):  # as in `fit`: idle threads would count as CPU time
        settings = Settings(seed, draws, 400, 1, 1, False)
        return sample_nuts(summed, settings, keep_latent=False, target_accept=None, start=start)


def best_nuts(model, draws, forms):
    """Choose the form and then the settings, by runs of half the length with their own seed."""

    def best(candidates):
        for each in candidates:
            if id(each) not in rates:
                rates[id(each)] = each, rate(run_nuts(model, each, draws // 2, 0))
        return max(candidates, key=lambda each: rates[id(each)][1])

    rates, shapes = {}, [choose(model, "nuts", {"centred": each})() for each in forms]
    form = best([dataclasses.replace(each, retries=()) for each in shapes])
    other = 0.8 if form.target_accept < 0.7 else 0.65
    changes = [{"target_accept": other}, {"least_depth": 0 if form.least_depth else 3}]
    return best([form, *(dataclasses.replace(form, **change) for change in changes)])


def against_nuts(names=CASES):
    nutpie.compile_pymc_model = functools.cache(nutpie.compile_pymc_model)
    for name in names:
        declare, draws, forms = CASES[name]
        summed, found = best_nuts(model := declare(), draws, forms), []
        for seed in SEEDS:
            ours = ppl_mix.fit(model, seed=seed, draws=draws, tune=400, chains=1, cores=1)
            found.append([rate(ours), rate(run_nuts(model, summed, draws, seed))])
        slowest, (own, theirs) = ours.summary()["ess_bulk"], np.transpose(found)
        print(
            f"{name}: {spread(own)} a second, NUTS {spread(theirs)}, ratio {spread(own / theirs)}; "
            f"{slowest.idxmin()} has an ESS of {slowest.min() / draws:.2f} a sweep; NUTS had "
            f"target {summed.target_accept} and least depth {summed.least_depth}",
            flush=True,
        )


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
        return without_wells(ppl_mix.simulate_trial(subjects, subsets=subsets, seed=1), **options)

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


def serial_share():
    """The part of a large fit that lies outside the chains, and so has only one core."""
    begun = time.perf_counter()
    result = ppl_mix.fit(without_wells(ppl_mix.simulate_trial(2620, seed=1)), seed=1, cores=1)
    whole, inside = time.perf_counter() - begun, result.info["run_seconds"]
    print(f"of a default fit's {whole:.1f} s, {whole - inside:.1f} s are outside the chains")


PARTS = {
    "scaling": scaling,
    "cores": serial_share,
    "nuts": against_nuts,
    "wrong-mode": wrong_mode,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    for part in sys.argv[1:] or PARTS:
        against_nuts([part]) if part in CASES else PARTS[part]()
