"""The graph against the plain statements in models/, and the kernels against the graph."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp

import ppl_mix
from models import (
    additive_response,
    binomial_mixture,
    ising_subsets,
    multivariate_mixture,
    shared_effect,
)
from ppl_mix.distributions import ising
from ppl_mix.responder.graph import build_graph
from ppl_mix.responder.kernels.density import log_density
from ppl_mix.responder.sampler import ResponderEngine
from tests.responder.test_geweke import CASES, declare, draw_unknowns
from tests.support import LOGIT, graph_density, logit_model, ragged_table


@pytest.mark.proof
@pytest.mark.parametrize(
    ("statement", "subsets", "options"),
    [
        (binomial_mixture, 1, {"level": "subject", **LOGIT}),
        (shared_effect, 3, {"level": "subject", "random": "shared", **LOGIT}),
        (multivariate_mixture, 3, {"level": "subject", "random": "correlated", **LOGIT}),
        (ising_subsets, 4, {"coupling": "full", "random": "correlated", **LOGIT}),
        (additive_response, 4, {"coupling": "shared", "random": "correlated"}),
    ],
)
def test_the_graph_is_the_stated_model(statement, subsets, options):
    table, rng = ragged_table(6, subsets), np.random.default_rng(1)
    model = ppl_mix.ResponderModel(table, replicates=True, **options)
    plain = statement.build(
        table.assign(well=model.spec.coded.well), *(model.spec.well_law or ())[:2]
    )
    ours, theirs = graph_density(model.graph), graph_density(plain)
    for _ in range(4):
        values, _ = draw_unknowns(rng, model.spec)
        values["u"] = np.clip(values["u"], -12, 3)
        assert ours(values) == pytest.approx(theirs(values), rel=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_kernels_have_the_graphs_density(case):
    spec, rng = declare(*CASES[case]), np.random.default_rng(2)
    engine, density = ResponderEngine(spec, set()), graph_density(build_graph(spec))
    gaps = []
    for _ in range(5):
        values, _ = draw_unknowns(rng, spec)
        values["u"] = np.clip(values["u"], -12, 3)
        engine.load(values)
        gaps.append(density(values) - log_density(engine.chain))
        for name, value in engine.values().items():
            np.testing.assert_allclose(value, values[name], atol=1e-10)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("without_zero", [False, True])
@pytest.mark.parametrize("gamma", [None, -0.4, 0.3])
def test_the_normaliser_of_many_subsets_is_exact(gamma, without_zero):
    eta = np.random.default_rng(3).normal(-1, 2, 14)
    states = np.array(list(itertools.product([0, 1], repeat=14)))[int(without_zero) :]
    active = states.sum(axis=1)
    exact = logsumexp(states @ eta + (gamma or 0) * active * (active - 1) / 2)
    coupling = None if gamma is None else pt.constant(gamma, dtype="float64")
    value = ising.log_normaliser(pt.constant(eta), coupling, 14, without_zero=without_zero)
    assert value.eval() == pytest.approx(exact)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, eta: ising.draw_indicators(rng, 20_000, eta, 0.5, 1.0),
        lambda rng, eta: ising.draw_indicators(rng, 20_000, eta, np.full(3, 0.5), 1.0),
        lambda rng, eta: ising._draw_by_gibbs(rng, 20_000, eta, np.full(3, 0.5), 1),
    ],
)
def test_indicators_are_drawn_from_the_ising_law(draw):
    eta = np.array([0.3, -1.0, -2.0])
    weights = np.exp(ising.energy(ising.all_states(3), eta, np.array(0.5), 3)) * (np.arange(8) > 0)
    expected = 20_000 * weights / weights.sum()
    seen = np.bincount(draw(np.random.default_rng(4), eta) @ [1, 2, 4], minlength=8)
    assert (np.abs(seen - expected) <= 5 * np.sqrt(expected)).all()


def test_free_couplings_among_many_subsets_are_data_and_samplers_refuse():
    model = logit_model(ragged_table(4, 13), coupling="full", replicates=True)
    assert {"eta", "gamma"} <= {variable.name for variable in model.graph.data_vars}
    with pytest.raises(ppl_mix.InputError, match=r"'shared'.*'mcem'"):
        ppl_mix.fit(model)


def test_the_gradient_is_finite_with_a_response_formula():
    model = logit_model(ragged_table(5, 2), response="stimulated * dose", replicates=True)
    assert np.isfinite(model.graph.compile_dlogp()(model.graph.initial_point())).all()


def test_print_shows_the_choices_equations_and_priors():
    table = ragged_table(30, 3)
    text = str(logit_model(table, replicates=True, priors={"eta": pm.StudentT.dist(4, sigma=3)}))
    for part in ["random='correlated'", "coupling='full'", "Binomial", "eta ~ StudentT", "half-t"]:
        assert part in text
    text = str(
        logit_model(table, level="subject", replicates=True, priors={"pi": pm.Beta.dist(8, 2)})
    )
    assert "pi ~ Beta(alpha=8, beta=2)" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": "cell"}, "level cannot be 'cell'"),
        ({"random": "lkj"}, "'correlated'"),
        ({"coupling": 1}, "coupling"),
        ({"overdispersion": "yes"}, "overdispersion"),
        ({"level": "subject", "coupling": "full"}, "need level='subset'"),
        ({"priors": {"taus": pm.Normal.dist()}}, "Did you mean 'tau'"),
        ({"priors": {"tau": 3.0}}, "unnamed PyMC distribution"),
        ({"priors": {"tau": pm.Normal.dist(np.zeros(5))}}, "shape"),
        ({"priors": {"tau": pm.Normal.dist(0, -1)}}, "impossible sigma"),
        ({"priors": {"tau": pm.Normal.dist(pm.Normal.dist())}}, "constants"),
        ({"priors": {"Sigma": pm.HalfNormal.dist()}, "random": "correlated"}, "matrix"),
        ({"response": "dose"}, "must have the term 'stimulated'"),
        ({"baseline": "1 + agee"}, "Did you mean 'age'"),
        ({"baseline": "age + I(2 * age)"}, "collinear with 'age'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ppl_mix.InputError, match=message):
        ppl_mix.ResponderModel(ragged_table(6, 2), replicates=True, **options)
