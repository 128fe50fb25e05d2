"""More kinds of graph, on simulated data, for comparing "gibbs" with nutpie.

Each function writes its model into the open context. With `summed`, its labels are summed out by
hand. The names of latent variables begin with u or z.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit


def _normal(y, mean, sd):
    return pm.logp(pm.Normal.dist(mean, sd), y)


def meta_analysis(rng, summed):
    errors = rng.uniform(0.1, 0.6, 13)
    u = pm.Normal("u", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=13)
    pm.Normal("y", u, errors, observed=rng.normal(rng.normal(-0.7, 0.55, 13), errors))


def gamma_poisson(rng, summed):
    times = rng.uniform(1, 100, 10)
    u = pm.Gamma("u", pm.Exponential("shape", 1), pm.Gamma("rate", 0.1, 1), shape=10)
    pm.Poisson("y", u * times, observed=rng.poisson(rng.gamma(0.8, 0.8, 10) * times))


def two_normals(rng, summed):
    y = rng.normal(np.where(rng.random(272) < 0.36, 55, 80), 6)
    w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", [50, 85], 10)
    sd = pm.HalfNormal("sd", 10, shape=2)
    if summed:
        pm.NormalMixture("y", w, mu, sd, observed=y)
    else:
        z = pm.Categorical("z", w, shape=y.size)
        pm.Normal("y", mu[z], sd[z], observed=y)


def _linear(rng, sizes, covariates):
    group = np.repeat(np.arange(sizes.size), sizes)
    x = rng.normal(size=(group.size, covariates))
    y = rng.normal(x.sum(axis=1) + rng.normal(0, 0.5, sizes.size)[group])
    u = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=sizes.size)
    mean = u[group] + x @ pm.Normal("b", 0, 5, shape=covariates)
    pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=y)


def linear_unequal_groups(rng, summed):
    _linear(rng, np.ceil(rng.lognormal(1.9, 1.1, 85)).astype(int), 1)


def linear_large_groups(rng, summed):
    _linear(rng, rng.poisson(400, 8), 5)


def _logistic(rng, sizes, centred):
    group = np.repeat(np.arange(sizes.size), sizes)
    x = rng.normal(size=(group.size, 3))
    y = rng.binomial(1, expit(x @ [0.5, -0.3, 0.2] + rng.normal(-0.5, 0.6, sizes.size)[group]))
    a, tau = pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2)
    if centred:
        level = pm.Normal("u", a, tau, shape=sizes.size)
    else:
        level = a + tau * pm.Normal("u", shape=sizes.size)
    pm.Bernoulli("y", logit_p=level[group] + x @ pm.Normal("b", 0, 5, shape=3), observed=y)


def logistic_unequal_groups(rng, summed):
    _logistic(rng, rng.integers(2, 118, 60), centred=False)


def logistic_large_groups(rng, summed):
    _logistic(rng, rng.poisson(400, 8), centred=True)


def logistic_25_covariates(rng, summed):
    group, x = np.repeat(np.arange(20), 150), rng.normal(size=(3000, 25))
    y = rng.binomial(1, expit(x @ rng.normal(0, 0.3, 25) + rng.normal(-0.5, 0.7, 20)[group]))
    u = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=20)
    pm.Bernoulli("y", logit_p=u[group] + x @ pm.Normal("b", 0, 2, shape=25), observed=y)


def scale_mixture(rng, summed):
    """Student's law, by a gamma weight for each row. Both samplers get the weights."""
    half = pm.HalfNormal("half", 5)
    sd = pm.HalfNormal("sd", 2) * pm.Gamma("u", half, half, shape=400) ** -0.5
    pm.Normal("y", pm.Normal("a", 0, 5), sd, observed=rng.standard_t(4, 400))


def broken_sticks(rng, summed):
    time = np.arange(10)
    y = rng.normal(2, 1, (100, 1)) - 0.8 * np.maximum(time - rng.normal(5, 1.5, (100, 1)), 0)
    mean, tau = pm.Normal("mean", [2, 4], 3), pm.HalfNormal("tau", 2, shape=2)
    u, b = pm.Normal("u", mean, tau, shape=(100, 2)), pm.Normal("b", 0, 3, shape=2)
    level = u[:, :1] + b[0] * time + b[1] * pt.maximum(time - u[:, 1:], 0)
    pm.Normal("y", level, pm.HalfNormal("sd", 2), observed=rng.normal(y, 0.5))


def outlying_rows(rng, summed):
    group = np.repeat(np.arange(60), rng.integers(5, 26, 60))
    y = rng.normal(rng.normal(1, 1, 60)[group], np.where(rng.random(group.size) < 0.1, 4, 0.8))
    mean = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=60)[group]
    sd, wider, w = pm.HalfNormal("sd", 2), pm.HalfNormal("wider", 5), pm.Beta("w", 1, 9)
    if summed:
        usual, odd = _normal(y, mean, sd), _normal(y, mean, sd * (1 + wider))
        pm.Potential("y", pt.logaddexp(pt.log1p(-w) + usual, pt.log(w) + odd))
    else:
        pm.Normal("y", mean, sd * (1 + wider * pm.Bernoulli("z", w, shape=y.size)), observed=y)


def zero_inflation(rng, summed):
    group = np.repeat(np.arange(80), rng.integers(4, 21, 80))
    y = rng.poisson(rng.lognormal(0.7, 0.6, 80)[group]) * (rng.random(group.size) < 0.7)
    level = pm.Normal("a", 0, 5) + pm.HalfNormal("tau", 2) * pm.Normal("u", shape=80)
    mean, w = pt.exp(level[group]), pm.Beta("w", 1, 1)
    if summed:
        pm.ZeroInflatedPoisson("y", psi=w, mu=mean, observed=y)
    else:
        pm.Poisson("y", mean * pm.Bernoulli("z", w, shape=y.size), observed=y)


def capture_recapture(rng, summed):
    """Each animal is marked at some time, and may be seen again while it is alive."""
    x, marked = rng.normal(size=300), np.arange(14)[:, None] > rng.integers(11, size=300)
    survives = (rng.random(marked.shape) < expit(1.2 + 0.5 * x)) | ~marked
    y = rng.binomial(1, 0.45 * survives.cumprod(axis=0)) * marked
    stay = pm.math.invlogit(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x)
    seen, alive, dead = pm.Beta("seen", 1, 1), pt.ones(300), pt.zeros(300)
    for t in range(1, 14):
        if summed:
            dead = pt.where(marked[t], (dead + alive * (1 - stay)) * (1 - y[t]), dead)
            alive = pt.where(marked[t], alive * stay * pt.where(y[t], seen, 1 - seen), alive)
        else:
            chance = pt.where(marked[t], alive * stay, 1.0)
            alive = pm.Bernoulli(f"z{t}", chance, initval=np.ones(300, int))
            pm.Bernoulli(f"y{t}", seen * alive[marked[t]], observed=y[t, marked[t]])
    if summed:
        pm.Potential("y", pt.log(alive + dead))


def occupancy(rng, summed):
    """Each site is visited three times in each of 15 seasons."""
    occupied = (rng.integers(2, size=200) + (rng.random((15, 200)) < 0.2).cumsum(axis=0)) % 2
    y = rng.binomial(3, 0.35 * occupied)
    chance, stay, arrive, seen = (pm.Beta(x, 1, 1) for x in ("first", "stay", "arrive", "seen"))
    for t, counts in enumerate(y):
        if summed:
            found = chance * pt.exp(pm.logp(pm.Binomial.dist(3, seen), counts))
            total = found + (1 - chance) * (counts == 0)
            pm.Potential(f"y{t}", pt.log(total))
            present = found / total
        else:
            present = pm.Bernoulli(f"z{t}", chance, shape=200, initval=np.ones(200, int))
            pm.Binomial(f"y{t}", 3, seen * present, observed=counts)
        chance = present * stay + (1 - present) * arrive


def skills(rng, summed):
    """Each of 20 items needs one or two of five skills, which depend on one ability."""
    one = np.eye(5, dtype=int)
    needs = np.vstack([one, one, one + np.roll(one, 1, 1), one + np.roll(one, 2, 1)])
    has = rng.random((500, 5)) < expit(1.5 * rng.normal(size=(500, 1)) - np.linspace(-0.8, 0.8, 5))
    y = rng.binomial(1, np.where(has @ needs.T == needs.sum(axis=1), 0.85, 0.2))
    slip, guess = pm.Beta("slip", 1, 4, shape=20), pm.Beta("guess", 1, 4, shape=20)
    ability = pm.HalfNormal("spread", 2) * pm.Normal("u", shape=(500, 1))
    odds = ability - pm.Normal("difficulty", 0, 2, shape=5)
    z = np.indices((2,) * 5).reshape(5, -1).T if summed else pm.Bernoulli("z", logit_p=odds)
    able = pt.prod(z[:, None, :] ** needs, axis=2)
    right = able * (1 - slip) + (1 - able) * guess
    if summed:
        logs = odds @ z.T + y @ pt.log(right).T + (1 - y) @ pt.log1p(-right).T
        pm.Potential("y", pm.math.logsumexp(logs, axis=1).sum() - pt.softplus(odds).sum())
    else:
        pm.Bernoulli("y", right, observed=y)


def _latent_classes(rng, summed, items):
    chances = 0.1 + 0.8 * rng.beta(0.8, 0.8, (4, items))
    y = rng.binomial(1, chances[rng.choice(4, 600, p=[0.4, 0.3, 0.2, 0.1])])
    w, p = pm.Dirichlet("w", np.ones(4)), pm.Beta("p", 1, 1, shape=(4, items))
    if summed:
        logs = np.log(w) + y @ np.log(p).T + (1 - y) @ np.log1p(-p).T
        pm.Potential("y", pm.math.logsumexp(logs, axis=1))
    else:
        pm.Bernoulli("y", p[pm.Categorical("z", w, shape=600)], observed=y)


def classes_8_items(rng, summed):
    _latent_classes(rng, summed, 8)


def classes_20_items(rng, summed):
    _latent_classes(rng, summed, 20)


MODELS = (
    meta_analysis,
    gamma_poisson,
    two_normals,
    linear_unequal_groups,
    linear_large_groups,
    logistic_unequal_groups,
    logistic_large_groups,
    logistic_25_covariates,
    scale_mixture,
    broken_sticks,
    outlying_rows,
    zero_inflation,
    capture_recapture,
    occupancy,
    skills,
    classes_8_items,
    classes_20_items,
)


def written(model, summed):
    with pm.Model() as graph:
        model(np.random.default_rng(0), summed)
    return graph
