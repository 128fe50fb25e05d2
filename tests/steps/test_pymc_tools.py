"""PyMC's and ArviZ's own tools, on each family's graph and fit."""

import functools
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix import FiniteMixture, InputError, MixedModel, ResponderModel
from ppl_mix.distributions import ising
from ppl_mix.inference import nuts
from ppl_mix.mixed import sampler as mixed_sampler
from tests.support import LOGIT, MISFIT, SHORT_RUN, grouped_table, pm_sample

# Every fit here is short, and is kept for whichever test asks for it next.
pytestmark = pytest.mark.warns(maybe=f"{SHORT_RUN}|{MISFIT}")
COUNTS = ppl_mix.simulate_trial(20, subsets=3, vaccinees=0.7, seed=1)
# Shuffled, and far from unit scale, so that a wrong order or wrong units show.
TABLE = grouped_table().sample(frac=1, random_state=1).eval("y = 250 + 40 * y")
SAMPLE = np.random.default_rng(1).normal([0, 5] * 40)
MODELS = {
    "default": lambda: ResponderModel(COUNTS),
    "by subject": lambda: ResponderModel(COUNTS, level="subject", random="shared", **LOGIT),
    "independent": lambda: ResponderModel(COUNTS, random="independent", coupling="full", **LOGIT),
    "linear": lambda: MixedModel("y ~ x + (x | g)", TABLE),
    "binomial": lambda: MixedModel("cbind(hit, 6 - hit) ~ x + (x || g)", TABLE, "binomial"),
    "mixture": lambda: FiniteMixture(SAMPLE, sigma="separate"),
    "known": lambda: FiniteMixture(SAMPLE, [stats.norm(0, 1), pm.Normal.dist(5, 1)]),
}
OBSERVED = dict.fromkeys(MODELS, COUNTS["count"])
OBSERVED |= {"linear": TABLE["y"], "binomial": TABLE["hit"], "mixture": SAMPLE, "known": SAMPLE}
SHORT = {"seed": 1, "draws": 60, "tune": 200, "chains": 2}
QUIET = {"progressbar": False}


@functools.cache
def fitted(name, method="gibbs"):
    model, keep = MODELS[name](), {"keep_latent": OBSERVED[name] is OBSERVED["default"]}
    return model, ppl_mix.fit(model, method, **SHORT, **keep if keep["keep_latent"] else {})


def assert_like_the_data(replicates, name):
    observed = np.asarray(OBSERVED[name], float)
    new = next(iter(replicates.posterior_predictive.data_vars.values())).to_numpy()
    assert new.mean() == pytest.approx(observed.mean(), abs=0.1 * observed.std())
    assert new.std() == pytest.approx(observed.std(), rel=0.2)
    if name not in ("mixture", "known"):
        assert np.corrcoef(new.mean(axis=(0, 1)), observed)[0, 1] > 0.7


@pytest.mark.proof
@pytest.mark.parametrize("name", MODELS)
def test_pymc_predicts_the_data_from_a_fit_and_scores_them(name):
    model, result = fitted(name)
    assert {each.name for each in model.graph.free_RVs} <= set(result.idata.posterior)
    new = pm.sample_posterior_predictive(result.idata, model.graph, random_seed=1, **QUIET)
    assert_like_the_data(new, name)
    scores = pm.compute_log_likelihood(
        result.idata, model=model.graph, extend_inferencedata=False, **QUIET
    )
    scores = next(iter(scores.data_vars.values()))
    assert scores.shape == (2, 60, len(OBSERVED[name]))
    assert -9 < scores.mean() < 0


@pytest.mark.parametrize("name", ["linear", "binomial", "independent", "mixture"])
def test_a_variable_means_the_same_in_the_graph_and_in_the_fit(name):
    model, result = fitted(name)
    posterior = result.datasets["posterior"]
    derived = pm.compute_deterministics(posterior, model=model.graph, **QUIET)
    shared = set(derived) & set(posterior)
    assert shared
    for each in shared:
        np.testing.assert_allclose(derived[each], posterior[each], rtol=1e-9)


@pytest.mark.proof
@pytest.mark.parametrize("mode", ["interpreted", "compiled"])
@pytest.mark.parametrize("name", ["default", "linear"])
def test_draws_that_were_not_kept_are_never_taken_from_the_prior(name, mode, monkeypatch, request):
    if mode == "compiled":
        request.getfixturevalue("compiled_graphs")
    monkeypatch.setattr(mixed_sampler, "FEW_EFFECTS", 0)
    result = ppl_mix.fit(model := MODELS[name](), **SHORT)
    for graph in (model.graph, model.graph.copy()):
        with pytest.raises(InputError, match="keep_latent=True"):
            pm.sample_posterior_predictive(result.idata, graph, **QUIET)
    if name == "linear":
        assert_like_the_data(result.posterior_predictive(seed=1), name)
        names = ["u_standard", "y"]  # new groups, asked for by name
        new = pm.sample_posterior_predictive(result.idata, model.graph, var_names=names, **QUIET)
        assert np.isfinite(new.posterior_predictive["y"]).all()


@pytest.mark.proof
@pytest.mark.warns(maybe="Pareto")
def test_loo_prefers_the_model_that_made_the_data():
    pairs = [
        [MODELS["linear"](), MixedModel("y ~ 1 + (1 | g)", TABLE)],
        [MODELS["mixture"](), FiniteMixture(SAMPLE, sigma=4.0)],
    ]
    for pair in pairs:
        found = {k: ppl_mix.fit(x, **SHORT).idata for k, x in zip("ab", pair, strict=True)}
        for model, idata in zip(pair, found.values(), strict=True):
            pm.compute_log_likelihood(idata, model=model.graph, **QUIET)
        assert az.compare(found).index[0] == "a"


@pytest.mark.proof
@pytest.mark.parametrize("name", MODELS)
def test_the_graph_can_be_copied_observed_and_intervened_on(name, request):
    if name == "mixture":  # uncompiled, PyMC 5 lets a mixture's density underflow
        request.getfixturevalue("compiled_graphs")
    graph = MODELS[name]().graph
    point = graph.initial_point()
    density = graph.compile_logp()(point)
    assert np.isfinite(density)
    assert graph.copy().compile_logp()(point) == pytest.approx(density)
    first, observed = graph.free_RVs[0], graph.observed_RVs[0]
    fixed = pm.do(graph, {first.name: pm.draw(first, random_seed=1)})
    assert first.name not in [each.name for each in fixed.free_RVs]
    other = pm.observe(graph, {observed.name: 0 * np.asarray(OBSERVED[name])})
    assert other.compile_logp()(point) != pytest.approx(density)


@pytest.mark.parametrize(
    "options",
    [{"coupling": "full"}, {"coupling": "shared"}, {"coupling": "none", "zero_inflated": False}],
)
def test_the_prior_predictive_draws_z_from_the_ising_prior(options):
    graph = ResponderModel(COUNTS, **options).graph
    gamma = {"full": np.array([1.0, -1.0, 0.5]), "shared": np.array(0.8)}.get(options["coupling"])
    values = {"eta": np.array([0.5, -1.0, -2.0]), "gamma": gamma, "pi": 0.7}
    fixed = pm.do(graph, {k: x for k, x in values.items() if k in graph.named_vars})
    z = pm.sample_prior_predictive(300, fixed, var_names=["z"], random_seed=1).prior["z"]
    law = special.softmax(ising.energy(ising.all_states(3), values["eta"], gamma, 3))
    law = law if gamma is None else np.r_[0.3, 0.7 * law[1:] / law[1:].sum()]
    seen = np.bincount((z.to_numpy() @ [1, 2, 4]).ravel(), minlength=8)
    assert (np.abs(seen - 6000 * law) < 5 * np.sqrt(6000 * law)).all()


@pytest.mark.proof
def test_the_compiled_prior_predictive_follows_the_prior_too(compiled_graphs):
    priors = {"pi": pm.Beta.dist(200, 800)}
    prior = pm.sample_prior_predictive(100, ResponderModel(COUNTS, priors=priors).graph).prior
    assert prior["z"].max("subset").mean() == pytest.approx(0.2, abs=0.05)


def test_the_prior_predictive_keeps_means_ascending_and_responses_positive():
    graph = FiniteMixture(SAMPLE, priors={"mu": pm.Normal.dist([1, 0], 1)}).graph
    gaps = np.diff(pm.draw(graph["mu"], 2000, random_seed=1)).ravel()
    exact = stats.truncnorm(0.5**0.5, np.inf, -1, 2**0.5)
    assert abs(gaps.mean() - exact.mean()) < 5 * exact.std() / np.sqrt(2000)
    graph = ResponderModel(COUNTS, priors={"tau": pm.StudentT.dist(5, mu=-1)}, **LOGIT).graph
    assert pm.draw(graph["tau"], 100, random_seed=1).min() > 0
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))


def test_our_step_starts_from_the_data_and_pymc_can_sample_alone():
    model = MODELS["default"]()
    first = pm_sample(model, ppl_mix.make_step(model), draws=2, tune=0, cores=1)["beta"][:, 0]
    known = fitted("default")[1].estimates["beta"]
    assert abs(first - known).max() < 1.0 < abs(known + 6).min()
    assert isinstance(
        pm.sampling.mcmc.assign_step_methods(model.graph)[1][pm.BinaryGibbsMetropolis], list
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [("default", "gibbs"), ("linear", "gibbs"), ("linear", "em"), ("mixture", "em")],
)
def test_an_added_deterministic_is_in_the_fit(name, method):
    model = MODELS[name]()
    source = "mu" if name == "mixture" else "beta"
    with model.graph as graph:
        pm.Deterministic("doubled", 2 * graph[source], dims=graph.named_vars_to_dims[source])
        if name != "mixture":
            pm.Deterministic("top", graph["u"].max())
    result = ppl_mix.fit(model, method, **SHORT)
    np.testing.assert_allclose(result.estimates["doubled"], 2 * result.estimates[source])
    assert result.summary().index[-1].startswith("doubled[")
    if name != "mixture":
        draws = result.datasets["latent" if method == "em" else "posterior"]
        np.testing.assert_allclose(draws["top"], draws["u"].max(draws["u"].dims[2:]), rtol=1e-6)


@pytest.mark.proof
def test_an_added_random_variable_is_in_the_posterior():
    model = MODELS["linear"]()
    with model.graph:
        pm.Normal("extra", 7, 0.1)
    assert ppl_mix.fit(model, **SHORT).idata.posterior["extra"].mean() == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("linear", "gibbs"),
        ("linear", "em"),
        ("binomial", "gibbs"),
        ("binomial", "mcem"),
        ("mixture", "gibbs"),
        ("mixture", "em"),
        ("known", "da"),
    ],
)
def test_every_family_has_a_posterior_predictive_even_when_loaded(name, method, tmp_path):
    fitted(name, method)[1].save(tmp_path / "fit.nc")
    new = ppl_mix.load(tmp_path / "fit.nc").posterior_predictive(seed=1)
    assert_like_the_data(new, name)
    np.testing.assert_array_equal(new.observed_data["y"], OBSERVED[name])


def plain_graph(discrete=False):
    with pm.Model() as graph:
        level = pm.Normal("level", 0, 10) + (0.01 * pm.Bernoulli("k", 0.5) if discrete else 0)
        pm.Normal("y", level, observed=[2.0, 3.0, 4.0])
    return graph


@pytest.mark.proof
@pytest.mark.parametrize(("discrete", "method"), [(False, "nuts"), (True, "mh")])
def test_a_plain_graph_gets_a_method_that_works(discrete, method, compiled_graphs):
    result = ppl_mix.fit(plain_graph(discrete), seed=1)
    assert (result.method, result.converged) == (method, True)
    new = pickle.loads(pickle.dumps(result)).posterior_predictive(seed=1)
    assert new.posterior_predictive["y"].mean() == pytest.approx(3, abs=0.2)
    with pytest.raises(InputError, match="does not apply"):
        ppl_mix.fit(plain_graph(), "da")


@pytest.mark.proof
def test_no_two_chains_of_nuts_share_a_start(monkeypatch, compiled_graphs):
    seen, sound = [], nuts.jittered
    monkeypatch.setattr(nuts, "jittered", lambda *x: seen.append(point := sound(*x)) or point)
    ppl_mix.fit(MODELS["mixture"](), "nuts", seed=1, chains=40, draws=5, tune=5)
    starts = pd.Series([each["mu_ordered__"][0] for each in seen[1:]])
    assert len(starts) >= 40
    assert starts.is_unique
    assert starts.std() > 0.02
