"""The mixed models: what blocking gains, and warm times for small and large data.

python -m tests.benchmarks.mixed
"""

import itertools
import resource
import time

import numpy as np

import ppl_mix
from ppl_mix.inference.sampling import Settings, sample_engines
from ppl_mix.mixed.general.engine import GeneralEngine
from ppl_mix.mixed.sampler import LogisticEngine
from ppl_mix.responder.simulation import COVARIANCE
from tests.mixed.test_em import reference, simulate
from tests.support import logit_trial


def timed(label, formula, data, family, method):
    ppl_mix.fit(ppl_mix.MixedModel(formula, data.iloc[:200], family), method, seed=0)
    begun = time.perf_counter()
    result = ppl_mix.fit(ppl_mix.MixedModel(formula, data, family), method, seed=1)
    seconds, peak = time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{label}, {method}: {seconds:.2f} s, peak {peak / 1e6:.2f} GB, {result.converged}")


def logistic_engines():
    """What the sampler for one logistic block gains over the general one."""
    known, cbpp = reference("cbpp")
    large = "event ~ x + (x | g)", simulate(2000, 10, 1)
    for label, (formula, data) in {"cbpp": (known["formula"], cbpp), "2,000 groups": large}.items():
        spec, rates = ppl_mix.MixedModel(formula, data, "binomial").spec, []
        for kind, seed in itertools.product((LogisticEngine, GeneralEngine), range(3)):
            settings = Settings(seed, 2000, None, 1, 1, False)
            result = sample_engines([kind(spec, set())], "gibbs", settings)
            rates.append(result.summary()["ess_bulk"].min() / result.info["cpu_seconds"])
        own, general = np.median(np.reshape(rates, (2, -1)), axis=1)
        print(f"{label}: {own:.0f} effective draws a second, and {general:.0f} by the general one")


if __name__ == "__main__":
    known, data = reference("sleepstudy")
    timed("sleepstudy", known["formula"], data, "gaussian", "em")
    for method, options in [("gibbs", {"blocked": False}), ("gibbs", {}), ("mh", {})]:
        result = ppl_mix.fit(
            ppl_mix.MixedModel(known["formula"], data),
            method,
            seed=1,
            draws=20_000,
            cores=1,
            **options,
        )
        size = result.summary()["ess_bulk"].min()
        rate = size / result.info["cpu_seconds"]
        print(f"{method} {options}: ESS {size / 80_000:.2f} a draw, {rate:.0f} a second")
    known, data = reference("cbpp")
    timed("cbpp", known["formula"], data, "binomial", "mcem")
    logistic_engines()
    large = simulate(50_000, 5, 1)
    timed("50,000 groups, Gaussian", "y ~ x + (x | g)", large, "gaussian", "em")
    timed("50,000 groups, Gaussian", "y ~ x + (x | g)", large, "gaussian", "gibbs")
    timed("50,000 groups, binary", "event ~ x + (x | g)", large, "binomial", "mcem")
    found = ppl_mix.pairwise_covariance(logit_trial(3000, 7, seed=1, level="subject"), seed=1)
    truth = COVARIANCE / np.sqrt(np.outer(np.diag(COVARIANCE), np.diag(COVARIANCE)))
    print(f"pairwise, largest error: {np.abs(found.correlation - truth).max(axis=None):.3f}")
