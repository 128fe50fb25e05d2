"""The tape gives PyTensor's log density and gradient, for the whole graph and group by group."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.sparse import as_sparse_variable, structured_dot
from pytensor.sparse import dot as sparse_dot
from scipy import special
from scipy.sparse import csr_matrix

import ppl_mix
from models import additive_response, ising_subsets, linear_mixed
from ppl_mix.steps.groups.grouping import NoGroupsError
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import Table, at_the_start
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.points import uncompiled
from ppl_mix.steps.tape.cells import Tape
from ppl_mix.steps.tape.layout import Outputs
from tests.support import grouped_table

pytestmark = pytest.mark.everywhere
ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": [-0.5, 0.7]}
COUNTS, SIZES = np.array([0, 1, 2, 1, 0]), np.array([0.4, 1.5, 2.0, 0.1, 0.9])


def counts():
    u, c = pm.StudentT("u", 3, shape=5), pm.Normal("c", [0, 1], **ORDERED)
    mean, size = pt.exp(u), pm.Gamma("size", 2, 1)
    pm.OrderedLogistic("logistic", u, c, observed=COUNTS, compute_p=False)
    pm.OrderedProbit("probit", u, c, observed=COUNTS, compute_p=False)
    pm.ZeroInflatedNegativeBinomial("zeros", psi=0.6, mu=mean, alpha=size, observed=COUNTS)
    pm.HurdlePoisson("hurdle", psi=pm.math.invlogit(c[0]), mu=mean, observed=COUNTS)
    pm.BetaBinomial("beta", n=4, alpha=mean, beta=size, observed=COUNTS)
    pm.Bernoulli("link", pm.math.invprobit(u), observed=COUNTS > 0)
    shares = pt.special.softmax(pt.stack([u, -u, 0 * u], axis=1), axis=1)
    pm.Multinomial("many", 3, shares, observed=np.c_[COUNTS, 2 - COUNTS, np.ones(5, int)])


def sizes():
    u, s = pm.Gamma("u", 2, 1, shape=5), pm.HalfCauchy("s", 1)
    pm.Censored("censored", pm.Weibull.dist(s, u), upper=np.maximum(SIZES, 1.0), observed=SIZES)
    pm.Censored("tobit", pm.Normal.dist(u, s), lower=0.1, upper=2.0, observed=SIZES)
    pm.TruncatedNormal("truncated", u, s, lower=0, upper=3, observed=SIZES)
    pm.Laplace("laplace", pt.tanh(u) + pt.sin(u * s), s, observed=SIZES)
    pm.Beta("share", mu=u / (1 + u), nu=s, observed=SIZES / 3)
    pm.SkewNormal("skew", mu=pt.clip(u, 0.5, 3), sigma=s, alpha=2, observed=SIZES)
    pm.NormalMixture("mixed", [0.3, 0.7], pt.stack([u, -u], axis=1), s, observed=SIZES)
    pm.Potential("summed", -pt.sum((u - s) ** 2) / 3 + pt.log1p(u**1.7).mean())


def matrices():
    root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    u, centre = (
        pm.MvNormal("u", np.zeros(3), chol=root, shape=(5, 3)),
        pm.ZeroSumNormal("m", shape=3),
    )
    precision = root @ root.T + np.eye(3)
    pm.MvNormal("precise", u + centre, tau=precision, observed=np.outer(SIZES, [1, 0, 2]))
    turned = pt.linalg.solve(precision + np.eye(3, k=1), u.T).T @ pt.linalg.inv(precision)
    pm.MvStudentT("t", 4, mu=turned.cumsum(axis=1), scale=precision, observed=np.ones((5, 3)))
    pm.Potential("volume", pt.log(pt.linalg.det(precision)) + pt.einsum("ij,j->i", u, centre))


def labels():
    weights, table = pm.Dirichlet("w", np.ones(3)), pm.Normal("table", shape=(3, 2, 2))
    z, y = pm.Categorical("z", weights, shape=5), pm.Bernoulli("y", weights[0], shape=5)
    u, n = pm.Normal("u", shape=(5, 3)), pm.Poisson("n", 4, shape=5, initval=np.full(5, 4))
    rows = np.array([0, 0, 1, 2, 2, 2, 3, 4])
    mean = table[z, y].sum(axis=1) + u[np.arange(5), z] + table[:, 0, 1][z - 1] + table[0, y, 0]
    pm.Normal("a", mean[rows], pt.switch(y, 1.0, 2.0)[rows], observed=np.arange(8) / 4)
    pm.Binomial("b", n, weights[z], observed=COUNTS)


def branches():
    s, z = pm.HalfNormal("s"), pm.Bernoulli("z", 0.5, shape=5)
    n, u = pm.Poisson("n", 1, shape=5), pm.Normal("u", shape=5)
    pm.Normal("a", 0, (s + np.arange(3))[n.clip(0, 2)], observed=SIZES)
    pm.Normal("b", pt.switch(pt.isnan(pt.log(u)), n, u + z), observed=SIZES)
    pm.Normal("c", pt.zeros(5, "int64")[np.arange(5)].inc(z), observed=SIZES)
    pm.Potential("unused", pt.switch(s > 0, 0.0, pm.logp(pm.Normal.dist(0, -s), 1.0)))


def design_matrices():
    member = np.eye(5)[[0, 0, 1, 2, 2, 3, 4, 4]]
    u, s = pm.Normal("u", shape=5), pm.HalfNormal("s")
    pm.Normal("a", member @ u, s, observed=np.arange(8) / 4)
    pm.Poisson("b", pt.exp((member * u).sum(axis=1)), observed=np.arange(8))
    totals = pt.zeros(5)[[0, 0, 1, 3]].inc(u[[0, 0, 1, 3]] ** 2)
    pm.Normal("c", totals, s, observed=pm.Data("data", SIZES))


def normal_rows():
    """Sums of squares with dummies, aliased columns, known variances, and labels."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(5), [40, 2, 25, 25, 11])
    x, y = np.c_[rng.normal(size=(103, 2)), group > 2, rng.random(103) < 0.1], rng.normal(size=103)
    u, z = pm.Normal("u", shape=(5, 2)), pm.Bernoulli("z", 0.5, shape=(5, 2))
    b, s = pm.Normal("b", shape=4), pm.HalfNormal("s", shape=2)
    mean = x @ b + (b[0] + s[0] * u[:, 0])[group] - u[group, 1] * x[:, 2] / 3
    pm.Normal("plain", mean, s[0], observed=y)
    pm.Normal("known", -2 * mean, rng.uniform(0.5, 2, 103), observed=y + 5)
    pm.Normal("by_class", mean + (b[1] * z)[group, np.arange(103) % 2], s[z[group, 0]], observed=y)
    pm.Potential("weighted", -rng.normal(1, 1, 103) * (y - mean) ** 2)


def loops():
    u, rate = pm.Normal("u", shape=5), pm.Beta("rate", 2, 2)
    path, _ = pytensor.scan(
        lambda dose, level, rate, u: level * rate + pt.exp(dose * u),
        sequences=[pt.as_tensor([0.1, 0.5, 0.2])],
        outputs_info=[pt.zeros(5)],
        non_sequences=[rate, u],
    )
    pm.Normal("y", path, observed=np.ones((3, 5)))


def rarer_operations():
    u, rates = pm.Normal("u", shape=(5, 2)), pm.LogNormal("rates", shape=(3, 3))
    generator = rates - pt.diag(rates.sum(axis=1))
    for name, time in (("soon", 1e-3), ("later", 0.7), ("long", 500.0)):
        pm.Categorical(name, pt.linalg.expm(time * generator)[0], observed=COUNTS)
    decay = pt.linalg.expm(pt.exp(u)[:, :, None] * np.array([[-1.0, 0.0], [1.0, -2.0]]))
    pm.Normal("compartments", decay[:, 1, 0], observed=SIZES)
    pm.Potential("survival", pt.log(pt.linalg.expm(rates[0, 0] * np.diag([-90.0, 0.0]))[0, 0]))
    pm.CAR("field", np.zeros(3), 1 - np.eye(3), 0.5, rates[0, 1], observed=SIZES[:3])
    pm.Normal("sorted", pt.sort(rates.ravel())[:5] + pt.sort(u, axis=1)[:, 0], observed=SIZES)
    blocks = pt.linalg.block_diag(rates[:2, :2], rates[:1])
    pm.Normal("blocks", blocks @ np.arange(5.0), observed=SIZES[:3])
    attributes = np.random.default_rng(0).normal(size=(5, 4, 3, 2))
    pm.Normal("utility", pt.einsum("ntjk,nk->ntj", attributes, u), observed=attributes[..., 0])
    pm.Normal("between", pt.interp(SIZES, np.arange(3.0), rates[0]), observed=SIZES)
    member = as_sparse_variable(csr_matrix(np.diag(SIZES)[[0, 0, 1, 3, 4, 4, 2]]))
    pm.Normal("left", structured_dot(member, u), observed=np.ones((7, 2)))
    pm.Normal("right", sparse_dot(u[:, 0], member.T), observed=np.ones(7))


def written(body):
    with pm.Model() as graph:
        body()
    return graph


def trial():
    return ppl_mix.simulate_trial(5, subsets=2, seed=1)


GRAPHS = {
    **{x.__name__: lambda x=x: written(x) for x in (counts, sizes, matrices, labels)},
    **{x.__name__: lambda x=x: written(x) for x in (branches, design_matrices, normal_rows, loops)},
    "rarer_operations": lambda: written(rarer_operations),
    "additive": lambda: additive_response.build(trial()),
    "ising": lambda: ising_subsets.build(trial()),
    "linear": lambda: linear_mixed.build(grouped_table().rename(columns={"g": "group"})[:37]),
}


def random_inputs(recorded, rng):
    low, high = recorded.tape.low[: recorded.size], recorded.tape.high[: recorded.size]
    whole = np.clip(recorded.start + rng.integers(-1, 3, recorded.size), low, high)
    return np.where(recorded.discrete, whole, recorded.start + rng.normal(0, 0.3, recorded.size))


@pytest.mark.warns(maybe="Scan return signature|return_updates")
@pytest.mark.parametrize("name", GRAPHS)
def test_the_density_and_its_gradient_are_pytensors(name):
    graph, rng = GRAPHS[name](), np.random.default_rng(1)
    latent = [x for x in ("u", "z", "y", "n", "size") if x in graph and graph[x] in graph.free_RVs]
    latent = [x for x in latent if graph[x].ndim]
    by_groups, whole = Structure(graph, latent, True), Structure(graph, [], True)
    assert by_groups.groups == 5
    recorded = whole.recorded
    with uncompiled():
        parts = graph.compile_logp(sum=False)

    def density(x):
        variables = recorded.variables.values()
        point = {v.key: x[v.inputs].astype(v.start.dtype) for v in variables}
        with np.errstate(all="ignore"):
            return sum(each.sum() for each in parts(point))

    for x in (random_inputs(recorded, rng) for _ in range(2)):
        flat = Likelihood(whole)
        found = flat(x, Table.of(at_the_start(whole)), flat.rules(0))
        assert -found.value == pytest.approx(density(x), rel=1e-7)
        for direction in rng.normal(size=(3, x.size)) * ~recorded.discrete:
            slope = (density(x + 1e-5 * direction) - density(x - 1e-5 * direction)) / 2e-5
            assert -found.gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)
        # A rule of one node with a weight of 1 evaluates the groups at their modes.
        grouped, layout = Likelihood(by_groups), by_groups.layout
        normals = at_the_start(by_groups)._replace(mode=x[layout.effects], labels=x[layout.labels])
        rules = grouped.rules(0)
        rules = type(rules)(0 * rules.nodes, 0 * rules.weights, np.ones_like(rules.spans))
        value, job = grouped._run(x[by_groups.theta_inputs], normals, rules, False, range(5), 0)
        assert value == pytest.approx(-found.value, rel=1e-9)
        gradient = -found.gradient
        np.testing.assert_allclose(job.gradient, gradient[by_groups.theta_inputs], 1e-8, 1e-8)
        np.testing.assert_allclose(job.points.slopes[:, :5], gradient[layout.effects.T], 1e-8, 1e-8)


@pytest.mark.parametrize(
    ("op", "exact"),
    [
        (ops.EXP, np.exp),
        (ops.LOG, np.log),
        (ops.LOG1P, np.log1p),
        (ops.SOFTPLUS, lambda x: np.logaddexp(0, x)),
        (ops.EXPIT, special.expit),
        (ops.LOG_GAMMA, special.gammaln),
        (ops.ERFC, special.erfc),
        (ops.ERFCX, special.erfcx),
    ],
)
def test_the_functions_are_accurate_to_their_limits(op, exact):
    x = np.r_[np.geomspace(1e-12, 600, 200), -np.geomspace(1e-12, 19.5, 50), 0, -1, 1e9, np.nan]
    tape = Tape()
    cells = tape.inputs(np.full(x.size, -np.inf), np.full(x.size, np.inf))
    with np.errstate(all="ignore"):
        found = Outputs(tape, tape.record(op, cells), cells)(x)
        np.testing.assert_allclose(found, exact(x), rtol=1e-11, atol=1e-12)


def test_a_sum_in_logs_is_accurate_to_its_limits():
    x = np.array([-np.inf, -1e200, -800, -30, -1e-9, 0, 0.7, 900, np.nan])
    pairs, tape = np.array(np.meshgrid(x, x)).reshape(2, -1), Tape()
    cells = tape.inputs(np.full(pairs.shape, -np.inf), np.full(pairs.shape, np.inf))
    found = Outputs(tape, tape.record(ops.LOG_ADD_EXP, *cells), cells.ravel())(pairs.ravel())
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, np.logaddexp(*pairs), rtol=1e-12, atol=1e-12)


def test_tied_numbers_share_the_slopes_of_their_places_in_a_sort():
    with pm.Model() as graph:
        pm.Normal("y", pt.sort(pm.Flat("x", shape=3)), observed=np.ones(3))
    likelihood = Likelihood(whole := Structure(graph, [], False))
    found = likelihood(np.zeros(3), Table.of(at_the_start(whole)), likelihood.rules(0))
    assert found.gradient.tolist() == [-1, -1, -1]


def test_one_groups_impossible_value_leaves_the_others_alone():
    with pm.Model() as graph:
        n = pm.DiscreteUniform("n", -1, 2, shape=3)
        pm.Binomial("y", n, pm.Beta("p", 1, 1), observed=[0, 1, 2])
    assert Structure(graph, ["n"], False).groups == 3


def test_groups_whose_data_differ_share_a_program():
    rng = np.random.default_rng(1)
    with pm.Model() as graph:
        ability = pm.Normal("u", shape=50)[:, None] * pm.Normal("b", shape=8)
        pm.Bernoulli("y", logit_p=ability, observed=rng.integers(2, size=(50, 8)))
        pm.Poisson("n", pt.exp(ability), observed=rng.poisson(1, (50, 8)))
        grades = rng.integers(4, size=(50, 8))
        pm.OrderedLogistic("grade", ability, [-1, 0, 1], observed=grades, compute_p=False)
    assert not Structure(graph, ["u"], False).layout.program.groups.shape_of.any()


def test_the_work_on_a_linear_mixed_model_does_not_grow_with_its_rows():
    def work(rows):
        rng = np.random.default_rng(1)
        group, x = rng.integers(5, size=rows), rng.normal(size=(rows, 3))
        with pm.Model() as graph:
            mean = pm.Normal("u", shape=5)[group] + x @ pm.Normal("b", shape=3)
            pm.Normal("y", mean, pm.HalfNormal("s"), observed=rng.normal(size=rows))
        layout = Structure(graph, ["u"], False).layout
        return layout.group_cost, layout.stage.steps

    assert work(200) == work(5000)


def test_an_operation_that_a_tape_lacks_is_named():
    with pm.Model() as graph:
        pm.Normal("y", pt.argsort(pm.Normal("u", shape=3)), observed=pd.Series([1.0, 2, 3]))
    with pytest.raises(NoGroupsError, match="operation ArgSort"):
        Structure(graph, ["u"], False)
