"""The calibration of the trial model's two stages, on trials that are simulated from it.

Stage one gives estimates with intervals, and is judged by how often those hold the truth. Stage two
is judged by simulation-based calibration (Talts et al. 2018): draw its parameters from the priors,
simulate a trial, fit it, and rank the truth among thinned draws. What stage one and the control
wells settle is fixed for that at its values for one table.

python -m tests.benchmarks.trial_calibration [TRIALS]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import ppl_mix
from ppl_mix.trial import drawing, equations
from ppl_mix.trial.classes import log_sizes, size_edges
from tests.trial.support import DAY0, draw_unknowns, held_at, quiet_fit, small_trial


def new_counts(rng, known, structure, held):
    """Draw new samples and their counts. Their responses grow with their true backgrounds."""
    known = known | drawing.draw_continuous(rng, structure, held)
    known |= drawing.draw_discrete(rng, structure, held, known)
    law = equations.count_law(np, structure, held, known, known["u"])
    return drawing.negative_binomial(rng, *law)


def stage_one(trials):
    table, rng, found = small_trial(60, parents=1, subsets=4), np.random.default_rng(0), []
    table = table.assign(total=60_000, count=rng.poisson(50, len(table)))
    spec = ppl_mix.TrialModel(table, known_negative=DAY0).spec
    for _ in range(trials):
        sigma, well = rng.lognormal(np.log([0.18, 0.08]), [0.4, 0.7])
        shift, beta = rng.uniform(0.3, 1.0, (3, 4)) * [[1], [0], [0]], rng.uniform(-7.7, -6.5, 4)
        sizes = log_sizes(spec.held.least)
        held = spec.held._replace(
            beta=beta,
            psi=np.full(4, 0.4),
            loadings=np.full((1, 4), 0.45),
            well_scale=well,
            well_ratio=np.ones(4),
            aberrant=0.0,
            lowered=np.ones((3, 4)),
            shift_fold=0.5 * shift,
            shift_fixed=0.5 * shift * np.exp(beta),
            shift_spread=np.array([0.5, 0.5, 0.0]),
            shape=np.full(spec.held.shape.shape, sigma**-2.0),
            log_sizes=sizes,
            edges=size_edges(sizes),
        )
        known = draw_unknowns(rng, spec)[0]
        count = new_counts(rng, known, spec.structure, held)
        model = ppl_mix.TrialModel(table.assign(count=count.clip(max=50_000)), known_negative=DAY0)
        typical = np.exp(model.spec.structure.centre)
        truth = {"beta": beta, "background_sd": np.hypot(0.4, 0.45), "sigma": sigma}
        truth |= {"well_sd": well, "shift": np.log(0.5 * shift[0] * (np.exp(beta) + typical))}
        row = {}
        for name, value in truth.items():
            lower, upper = np.quantile(model.spec.noise.draws[name][:, :4], [0.025, 0.975], axis=0)
            row[name] = 100.0 * np.mean((lower < value) & (value < upper))
        found.append(row)
    print("stage one, % of 95% intervals that hold the truth:")
    print(pd.DataFrame(found).agg(["mean", "sem"]).round(1).to_string(), flush=True)


def stage_two(trials):
    table, rng, ranks = small_trial(8, parents=1), np.random.default_rng(0), []
    template = held_at(ppl_mix.TrialModel(table, known_negative=DAY0), aberrant=0.05).spec
    while len(ranks) < trials:
        truth, count = draw_unknowns(rng, template)
        # Choosing trials by their counts alone leaves the ranks uniform.
        if (count > 0.7 * table["total"]).any():
            continue
        model = ppl_mix.TrialModel(table.assign(count=count), known_negative=DAY0)
        model.spec.priors.update(template.priors)
        vars(model.spec).update({x: vars(template)[x] for x in ("noise", "held", "backgrounds")})
        result = quiet_fit(model, seed=len(ranks), draws=99, thin=15, chains=1)
        draws = result.datasets["posterior"].isel(chain=0)
        ranks.append(
            np.hstack([(draws[x] < truth[x]).sum("draw").data.ravel() for x in template.sampled])
        )
    p = [stats.chisquare(np.bincount(x // 10, minlength=10)).pvalue for x in np.transpose(ranks)]
    print(f"stage two, {len(p)} parameters; the smallest p is {min(p):.3f}")
    print(f"after Bonferroni's correction p = {min(min(p) * len(p), 1):.2f}")


def main(trials=200):
    stage_one(trials)
    stage_two(trials)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
