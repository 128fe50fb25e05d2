"""The mixed models: what blocking gains, and warm times for small and large data.

python -m tests.benchmarks.mixed
"""

import resource
import time

import numpy as np

import ppl_mix
from ppl_mix.responder.simulation import COVARIANCE
from tests.mixed.test_em import reference, simulate
from tests.support import logit_trial


def timed(label, formula, data, family, method):
    ppl_mix.fit(ppl_mix.MixedModel(formula, data.iloc[:200], family), method, seed=0)
    begun = time.perf_counter()
    result = ppl_mix.fit(ppl_mix.MixedModel(formula, data, family), method, seed=1)
    seconds, peak = time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{label}, {method}: {seconds:.2f} s, peak {peak / 1e6:.2f} GB, {result.converged}")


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
    large = simulate(50_000, 5, 1)
    timed("50,000 groups, Gaussian", "y ~ x + (x | g)", large, "gaussian", "em")
    timed("50,000 groups, Gaussian", "y ~ x + (x | g)", large, "gaussian", "gibbs")
    timed("50,000 groups, binary", "event ~ x + (x | g)", large, "binomial", "mcem")
    found = ppl_mix.pairwise_covariance(logit_trial(3000, 7, seed=1, level="subject"))
    truth = COVARIANCE / np.sqrt(np.outer(np.diag(COVARIANCE), np.diag(COVARIANCE)))
    print(f"pairwise, largest error: {np.abs(found.correlation - truth).max(axis=None):.3f}")
