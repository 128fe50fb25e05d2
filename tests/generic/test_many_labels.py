"""Maximum likelihood for plain graphs whose groups have many patterns of labels."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import ppl_mix
from models import ising_subsets
from ppl_mix import InputError
from ppl_mix.inference import maximising
from ppl_mix.steps import louis
from ppl_mix.steps.groups import chib, patterns, structure, summing
from ppl_mix.steps.groups import likelihood as likelihood_module
from ppl_mix.steps.groups.drawn import DrawnProblem
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.stochastic import _off_the_boundaries
from tests import graphs
from tests.generic.support import ml
from tests.quadrature import assert_at_maximum, maximum
from tests.support import ALL_ABOVE, logit_trial


@pytest.fixture(autouse=True)
def never_eliminated(monkeypatch):
    """Have the labels drawn even where they could be summed out in turn, as a check needs."""
    monkeypatch.setattr(summing, "_RECORDING", [(0, 0), (0, 0)])


@pytest.mark.proof
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_drawing_the_labels_finds_the_maximum_that_summing_them_does(monkeypatch):
    graph = ising_subsets.build(logit_trial(120, 2, seed=1))
    exact = ml(graph, "z", "u")
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 2)
    with pytest.raises(InputError, match=r"too many to sum\. Use 'mcem'"):
        ml(graph, "z", "u")
    result = ppl_mix.fit(graph, "mcem", latent=["z", "u"], seed=1)
    assert "one at a time" in " ".join(str(result).split())
    assert_at_maximum(
        result, *exact.summary()[["estimate", "se"]].to_numpy().T, exact.log_likelihood
    )
    np.testing.assert_allclose(result.memberships(), exact.memberships(), atol=0.06)


def test_a_start_for_drawn_labels_does_not_leave_a_variance_at_zero():
    """EM would stay there, although the likelihood rises away from it."""
    y = np.random.default_rng(1).normal(0, 1.25, 200)
    with pm.Model() as graph:
        u = pm.Normal("u", 0, pm.HalfNormal("spread", initval=3.0), shape=200)
        pm.Normal("y", u + 0.01 * pm.Bernoulli("z", 0.5, shape=200), 1, observed=y)
    likelihood = Likelihood(structure.Structure(graph, ["u", "z"], priors=False))
    search = Search(likelihood, np.full(1, 1e-3))
    stuck = search.measured(search.evaluate_start(np.array([-6.0]), np.random.default_rng(0)), 0)
    freed = _off_the_boundaries(search, stuck, np.log([3.0]))
    assert freed.point.x[0] == pytest.approx(0.5 * np.log(y.var() - 1), abs=0.6)


def test_the_drawn_effects_follow_the_parameters_from_one_e_step_to_the_next(monkeypatch):
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 1)
    y = np.random.default_rng(1).normal(0, 1.25, 200)
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("mean"), 0.5, shape=200)
        pm.Normal("y", u + pm.Bernoulli("z", 0.5, shape=200), 1, observed=y)
    problem = DrawnProblem(structure.Structure(graph, ["u", "z"], priors=False), 1)
    problem.begin(np.random.default_rng(1))
    chain = problem._anchor()
    before, problem.theta = chain.groups.effects.copy(), problem.theta + 1.0
    problem._sweeps(chain, 0)
    # The prior has four fifths of an effect's precision.
    np.testing.assert_allclose(chain.groups.effects - before, 0.8, rtol=1e-4)


@pytest.mark.parametrize("goes_on", [True, False])
def test_em_goes_on_if_its_last_steps_show_that_it_stopped_short(goes_on, monkeypatch):
    """Most information is missing, so a standard error away there is hardly any slope."""
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 1)
    rng = np.random.default_rng(1)
    y = rng.normal(0.6 * rng.integers(2, size=400))
    with pm.Model() as graph:
        pm.Normal("y", 0.6 * pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=400), observed=y)

    def likelihood(p):
        return np.log((1 - p) * stats.norm.pdf(y) + p * stats.norm.pdf(y, 0.6)).sum()

    (best,), (error,), _ = maximum(likelihood, np.r_[0.5], np.r_[0.05])
    climb = maximising._climb

    def stop_short(problem, penalty, tolerance, limit, path, report):
        first, settled = not path.sizes, climb(problem, penalty, tolerance, limit, path, report)
        if first:
            path.iterates = [x + error / (best * (1 - best)) for x in path.iterates]
        return settled

    monkeypatch.setattr(maximising, "_climb", stop_short)
    if not goes_on:
        monkeypatch.setattr(maximising, "_NEAR", np.inf)
    result = ppl_mix.fit(graph, "mcem", latent=["z"], seed=1, starts=1, tolerance=0.05)
    row = result.summary().loc["p"]
    assert result.converged
    assert (abs(row["estimate"] - best) < 0.2 * error) == goes_on
    assert (row["mcse"] > 0.4 * error) != goes_on


def test_among_many_patterns_a_faint_one_is_searched_for_its_other_mode():
    """Each class has a mode with its rows in the lower state, and one with them in the upper."""
    rng, means, chances = (
        np.random.default_rng(0),
        np.array([0, 4, -3]),
        np.array([0.05, 0.5, 0.95]),
    )
    c = rng.integers(3, size=60)
    y = rng.normal(rng.normal(means[c], 2) + 2 * (rng.random((9, 60)) < chances[c]), 0.3)

    def density(mean, chance, log, exp):
        lower, upper = (exp(-0.5 * ((y - mean - x) / 0.3) ** 2) for x in (0, 2))
        return log((1 - chance) * lower + chance * upper + 1e-300)

    with pm.Model() as graph:
        c, u = pm.Categorical("c", [1 / 3] * 3, shape=60), pm.Normal("u", 0, 2, shape=60)
        mean = u + pm.Normal("m", initval=means, shape=3)[c]
        pm.Potential("y", density(mean, pt.as_tensor(chances)[c], pt.log, pt.exp))
        pm.Bernoulli("idle", logit_p=u, shape=(3, 60))
    result = ppl_mix.fit(graph, "ml", latent=["c", "u", "idle"], seed=1, starts=1)
    grid = np.linspace(-14, 14, 1401)[:, None, None, None]
    logs = density(grid, chances[:, None, None], np.log, np.exp).sum(axis=2)
    logs += stats.norm.logpdf(grid[..., 0], result.estimates["m"].to_numpy()[:, None], 2)
    exact = special.logsumexp(logs, axis=(0, 1), b=0.02 / 3).sum()
    assert result.converged
    assert result.log_likelihood == pytest.approx(exact, abs=0.05)


@pytest.fixture(scope="module")
def panel():
    return graphs.hidden_markov(people=80, visits=8)


@pytest.mark.proof
def test_a_hidden_markov_panel_has_the_maximum_of_the_forward_recursion(panel):
    """Without initvals, most single starts merge the two lower states."""
    result = ppl_mix.fit(panel.graph, "mcem", latent=panel.latent, seed=1, tolerance=0.04)
    found = panel.quantities({name: x.to_numpy() for name, x in result.estimates.items()})
    assert result.converged
    assert result.info["starts"] >= 10
    np.testing.assert_array_less(np.abs(found - panel.estimate), 0.2 * panel.se)
    np.testing.assert_allclose(graphs.errors_of(panel, result), panel.se, rtol=0.08)
    assert result.log_likelihood == pytest.approx(panel.log_likelihood, abs=0.1)


@pytest.mark.parametrize("broken", [False, True])
def test_the_information_by_groups_is_that_of_the_summed_likelihood(panel, broken, monkeypatch):
    drawn = structure.Structure(panel.graph, panel.latent, priors=False)
    problem = DrawnProblem(drawn, 1)
    problem.begin(np.random.default_rng(1))
    if broken:
        missing = louis._missing
        monkeypatch.setattr(louis, "_missing", lambda deviations: 0.5 * missing(deviations))
    problem.thorough = True
    found = problem.expect(3000, 10**6)
    table = patterns.first_table(drawn, patterns.at_the_start(drawn))
    at = problem.likelihood(problem.theta, table, problem.likelihood.rules(0))
    exact = problem.likelihood.hessian(at, problem.likelihood.rules(0))
    scale = np.sqrt(np.outer(*[np.diag(found.curvature)] * 2))
    gap = np.abs(found.curvature - found.missing - exact) / scale
    noise = stats.sem(found.batches.information) / scale
    assert (gap < 0.02 + 6 * noise).all() != broken


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_leaving_out_the_faint_patterns_changes_neither_the_maximum_nor_its_errors(monkeypatch):
    graph = ising_subsets.build(logit_trial(150, 4, seed=2))
    likelihood = Likelihood(structure.Structure(graph, ["z", "u"], priors=False))

    def climbed():
        search = Search(likelihood, likelihood.structure.bounded / 900 + 0.01)
        peak = search.run(np.random.default_rng(0), 1)
        return search.measured(search.descend(peak, 100, 1e-5).point, 0)

    thinned = climbed()
    assert likelihood.probable(thinned.point).normals.group.size < 0.6 * thinned.point.shares.size
    monkeypatch.setattr(likelihood_module, "_MANY_PATTERNS", np.inf)
    whole = climbed()
    errors = np.sqrt(np.diag(whole.inverse))
    np.testing.assert_array_less(np.abs(thinned.point.x - whole.point.x), 0.03 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(thinned.inverse)), errors, rtol=0.02)


def tied_labels(blocks):
    """Forty groups of 14 labels, in blocks whose labels are all equal, or nearly so."""
    rng = np.random.default_rng(0)
    y = rng.normal(0.3 * rng.integers(2, size=(40, blocks, 1)), size=(40, blocks, 14 // blocks))
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=y.shape)
        spins = (2 * z - 1).sum(axis=2)
        pm.Potential("ties", 0.25 * blocks**2 * spins**2 + 0.001 * spins.sum(axis=1)[:, None] ** 2)
        pm.Normal("y", pm.Normal("b", initval=0.3) * z, observed=y)
    return graph, y[:, 0]


def test_labels_that_can_only_change_all_together_do_so():
    graph, y = tied_labels(1)
    result = ppl_mix.fit(graph, "mcem", latent=["z"], seed=1, starts=1)

    def likelihood(t):
        classes = stats.norm.logpdf(y, np.r_[0.0, t][:, None, None]).sum(axis=2)
        return (special.logsumexp(classes, axis=0) + 0.251 * 14**2 - 14 * np.log(2)).sum()

    assert_at_maximum(result, *maximum(likelihood, np.r_[0.3], np.r_[0.1]))


@pytest.mark.warns("never reached some patterns that are as probable", maybe="rough")
def test_labels_that_are_stuck_in_blocks_are_no_convergence():
    graph = tied_labels(2)[0]
    graph.set_initval(graph["z"], np.zeros((40, 2, 7), int))
    assert not ppl_mix.fit(graph, "mcem", latent=["z"], seed=1, starts=1, tolerance=0.1).converged


def test_the_likelihood_of_labels_that_no_list_of_patterns_holds(monkeypatch):
    y = np.random.default_rng(0).normal(0.3, 1.1, (10, 30))
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=y.shape)
        pm.Potential("together", 1e-9 * z.sum(axis=1) ** 2)
        pm.Normal("y", pm.Normal("b", initval=0.6) * z, observed=y)
    problem = DrawnProblem(structure.Structure(graph, ["z"], priors=False), 1)
    problem.begin(np.random.default_rng(1))
    exact = np.log(0.5 * stats.norm.pdf(y) + 0.5 * stats.norm.pdf(y, problem.theta)).sum()
    assert problem.log_likelihood()[0] == pytest.approx(exact, abs=0.01)
    monkeypatch.setattr(chib, "_RARE", 0.0)
    value, error = problem.log_likelihood()
    assert 10 < exact - value < 3 * error


def test_a_parameter_that_one_draw_of_the_labels_leaves_out_is_still_estimated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 14))
    with pm.Model() as graph:
        mean = x @ (pm.Normal("b", shape=14) * pm.Bernoulli("z", 0.3, shape=14))
        pm.Normal("y", mean, observed=rng.normal(x[:, 0]))
        pm.Normal("unseen")
    problem = DrawnProblem(structure.Structure(graph, ["z"], priors=False), 1)
    problem.begin(rng)
    assert problem.estimated.tolist() == 14 * [True] + [False]
