"""Simulation-based calibration (Talts et al. 2018) of the trial model.

Draw parameters from the priors, simulate a trial, fit it, and rank the truth among thinned draws.
What the model reads off the control wells is fixed here at its values for one table.

python -m tests.benchmarks.trial_calibration [TRIALS]
"""

import sys

import numpy as np
import pymc as pm
from scipy import stats

import ppl_mix
from tests.trial_support import DAY0, draw_unknowns, quiet_fit, small_trial

PRIORS = {
    "beta": pm.Normal.dist(-5.5, 0.5),
    "tau": pm.Normal.dist(-5.5, 0.7),
    "shift": pm.Normal.dist(-7.0, 1.0),
}

if __name__ == "__main__":
    table, rng, ranks = small_trial(8, parents=1), np.random.default_rng(0), []
    template = ppl_mix.TrialModel(table, known_negative=DAY0, priors=PRIORS).spec
    fixed = {name: getattr(template.structure, name) for name in ("centre", "_typical")}
    while len(ranks) < (int(sys.argv[1]) if sys.argv[1:] else 400):
        truth, count = draw_unknowns(rng, template)
        # Choosing trials by their counts alone leaves the ranks uniform.
        if (count > 0.5 * table["total"]).any():
            continue
        model = ppl_mix.TrialModel(table.assign(count=count), known_negative=DAY0, priors=PRIORS)
        vars(model.spec.structure).update(fixed)
        result = quiet_fit(model, seed=len(ranks), draws=99, thin=30, tune=150, chains=1)
        draws = result.datasets["posterior"].isel(chain=0)
        ranks.append(
            np.hstack([(draws[x] < truth[x]).sum("draw").data.ravel() for x in template.priors])
        )
    p = [stats.chisquare(np.bincount(x // 10, minlength=10)).pvalue for x in np.transpose(ranks)]
    print(f"{len(p)} parameters; the smallest p is {min(p):.3f}")
    print(f"after Bonferroni's correction p = {min(min(p) * len(p), 1):.2f}")
