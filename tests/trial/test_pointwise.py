"""A trial's log-likelihood is that of its stimulated counts given the controls."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ppl_mix
from ppl_mix.trial import drawing, equations, saved
from ppl_mix.trial.noise.held import control_backgrounds
from ppl_mix.trial.pointwise import pointwise
from tests.study.planned import two_arms
from tests.support import SHORT_RUN

pytestmark = pytest.mark.warns(maybe=SHORT_RUN)


def by_simulation(fit, known, draws=4000):
    """Average each sample's likelihood over its unknowns' prior, with and without stimulation."""
    structure, held, rng = saved.structure_of(fit), saved.held_of(fit), np.random.default_rng(1)
    rows, logs = structure.coded.fitted, []
    guess = control_backgrounds(structure, held._asdict())[0]
    for _ in range(draws):
        own = known | drawing.draw_continuous(rng, structure, held)
        own |= drawing.draw_discrete(rng, structure, held, known)
        logs.append(equations.count_law(np, structure, held, own, guess))
    mean, shape = np.swapaxes(logs, 0, 1)
    logs = stats.nbinom.logpmf(rows["count"], shape, shape / (shape + mean))
    of_sample = np.eye(rows["sample"].max() + 1)[rows["sample"]]
    of_controls = of_sample * (rows["antigen"] < 0).to_numpy()[:, None]
    return logsumexp(logs @ of_sample, axis=0) - logsumexp(logs @ of_controls, axis=0)


@pytest.mark.proof
def test_it_agrees_with_a_simulation_of_the_model():
    model = ppl_mix.TrialModel(two_arms(1, 20, (0.3, 0.7), 5000, 1))
    fit = ppl_mix.fit(model, seed=1, draws=50, tune=80, chains=1)
    groups = pointwise(fit, "subject", np.random.default_rng(1))
    known = {name: x.to_numpy()[0, -1] for name, x in groups["posterior"].items()}
    found = groups["log_likelihood"]["count"].to_numpy()[0, -1]
    gaps = found - by_simulation(fit, known)
    assert abs(gaps.mean()) < 0.05
    assert np.median(np.abs(gaps)) < 0.05
    # It is not so blunt that it would pass with another rate of response.
    assert np.median(np.abs(found - by_simulation(fit, known | {"pi": known["pi"] / 3}, 500))) > 0.2
