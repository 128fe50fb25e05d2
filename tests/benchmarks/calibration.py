"""Simulation-based calibration (Talts et al. 2018) of the default responder model.

Draw parameters from the priors, simulate a trial, fit it, and rank the truth among thinned draws.
The ranks of a right sampler are uniform. tau's default prior is read off the control wells, so here
it is fixed at that of one simulated trial.

python -m tests.benchmarks.calibration [TRIALS]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import stats

import ppl_mix
from ppl_mix.responder.simulation import draw_counts, draw_latent
from tests.geweke import draw_covariance, draw_prior

if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    table, rng = ppl_mix.simulate_trial(30, subsets=3, seed=0), np.random.default_rng(0)
    spec = ppl_mix.ResponderModel(table).spec
    priors, ranks = {"tau": pm.TruncatedNormal.dist(**spec.priors["tau"].parameters)}, []
    while len(ranks) < (int(sys.argv[1]) if sys.argv[1:] else 400):
        truth = {name: draw_prior(rng, prior) for name, prior in spec.priors.items()}
        truth["Sigma"] = draw_covariance(rng, spec.covariance)[0]
        latent = draw_latent(rng, spec.coded.shape, truth) | {"w": spec.well_law.draw(rng, (30, 2))}
        count = draw_counts(rng, spec.coded, truth | latent)
        model = ppl_mix.ResponderModel(table.assign(count=count), priors=priors, screen=False)
        # Choosing trials by their counts alone leaves the ranks uniform.
        if (count > 0.5 * table["total"]).any():
            continue
        model.spec = replace(model.spec, known_wells=spec.well_law)
        result = ppl_mix.fit(model, seed=len(ranks), draws=99, thin=25, tune=20, chains=1)
        labels, posterior = result.summary().index, result.idata.posterior
        below = [(posterior[name][0] < truth[name]).sum("draw").to_numpy() for name in spec.dims]
        ranks.append(
            np.hstack([x[np.tril_indices(3)] if x.shape == (3, 3) else x.ravel() for x in below])
        )
    p = [
        stats.chisquare(np.bincount(each // 10, minlength=10)).pvalue
        for each in np.transpose(ranks)
    ]
    print(
        f"{len(p)} parameters; the least uniform is {labels[np.argmin(p)]}, with p = {min(p):.3f}"
    )
    print(f"after Bonferroni's correction p = {min(min(p) * len(p), 1):.2f}")
