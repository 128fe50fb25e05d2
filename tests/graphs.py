"""Classic models with latent variables, each written as a PyMC user would write it.

Each function returns a `Case`. The tables are those of R packages, in the folder of reference data.
"""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gammaln, logsumexp

from tests.quadrature import maximum
from tests.support import data_file


@dataclass
class Case:
    graph: pm.Model
    latent: list[str]
    # From a fit's estimates to the quantities that the reference lists, in its order.
    quantities: Callable[[dict], np.ndarray]
    estimate: np.ndarray
    se: np.ndarray
    log_likelihood: float
    noise: np.ndarray | float = 0.0  # the Monte Carlo errors of the reference's estimates
    likelihood_noise: float = 0.0


def errors_of(case, result):
    """The standard errors of those quantities that each depend on one parameter, and else NaN."""
    values = {name: x.to_numpy().copy() for name, x in result.estimates.items()}
    slopes = []
    for name, x in values.items():
        for place in np.ndindex(x.shape):
            here = case.quantities(values)
            x[place] += (step := 1e-4 * result.standard_errors[name].to_numpy()[place])
            slopes.append(np.abs(case.quantities(values) - here) / 1e-4)
            x[place] -= step
    return np.where((np.array(slopes) > 1e-9).sum(axis=0) == 1, np.max(slopes, axis=0), np.nan)


def _read(name):
    reference = json.loads(data_file("latent/reference.json").read_text())[name]
    listed = [reference[key] for key in ("estimate", "se")]
    arrays = [np.array(list(x.values()) if isinstance(x, dict) else x) for x in listed]
    return pd.read_csv(data_file(f"latent/{name}.csv")), (*arrays, reference["loglik"])


def _summed(name, log_weights, logs):
    """The likelihood with a label summed out, for NUTS. Its values are the last axis."""
    pm.Potential(name, pm.math.logsumexp(log_weights + logs, axis=-1))


def npreg(summed=False):
    data, reference = _read("npreg")
    x, y = np.vander(data["x"], 3, increasing=True), data["yn"].to_numpy()
    with pm.Model() as graph:
        w = pm.Beta("w", 1, 1)
        b = pm.Normal("b", 0, 20, shape=(2, 3))
        sigma = pm.HalfNormal("sigma", 10, shape=2)
        if summed:
            pm.NormalMixture("y", pt.stack([1 - w, w]), x @ b.T, sigma, observed=y)
        else:
            z = pm.Bernoulli("z", w, shape=len(y))
            pm.Normal("y", (x * b[z]).sum(axis=1), sigma[z], observed=y)

    def quantities(v):
        order, weights = np.argsort(v["b"][:, 0]), np.log([1 - v["w"], v["w"]])
        each = np.column_stack([v["b"], np.log(v["sigma"])])[order]
        return np.r_[each.ravel(), np.diff(weights[order])]

    return Case(graph, ["z"], quantities, *reference)


def betablocker(summed=False):
    data, reference = _read("betablocker")
    centre, treated = pd.factorize(data["Center"])[0], (data["Treatment"] == "Treated").to_numpy()
    total, deaths = data["Total"].to_numpy(), data["Deaths"].to_numpy()
    with pm.Model() as graph:
        w = pm.Dirichlet("w", np.ones(3))
        a, b = pm.Normal("a", -2, 1, shape=3), pm.Normal("b", 0, 10)
        if summed:
            law = pm.Binomial.dist(total[:, None], logit_p=a + b * treated[:, None])
            logs = pt.zeros((22, 3))[centre].inc(pm.logp(law, deaths[:, None]))
            _summed("y", pt.log(w), logs)
        else:
            z = pm.Categorical("z", w, shape=22)
            pm.Binomial("y", total, logit_p=a[z][centre] + b * treated, observed=deaths)

    def quantities(v):
        order = np.argsort(v["a"])
        return np.r_[v["b"], v["a"][order], np.log(v["w"][order[1:]] / v["w"][order[0]])]

    return Case(graph, ["z"], quantities, *reference)


def data_hlme(summed=False):
    data, reference = _read("data_hlme")
    subject, first = pd.factorize(data["ID"])[0], data.drop_duplicates("ID")
    time, x, y = (data[name].to_numpy() for name in ("Time", "X1", "Y"))
    with pm.Model() as graph:
        alpha = pm.Normal("alpha", 0, 2, shape=3)
        level, slope = pm.Normal("level", 25, 10, shape=2), pm.Normal("slope", 0, 2, shape=2)
        beta = pm.Normal("beta", 0, 5, shape=2)
        root, *_ = pm.LKJCholeskyCov(
            "root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(5), store_in_trace=False
        )
        sigma = pm.HalfNormal("sigma", 2)
        odds = alpha[0] + first[["X2", "X3"]].to_numpy() @ alpha[1:]
        means, shared = pt.stack([level, slope], axis=1), beta[0] * x + beta[1] * time * x
        if summed:
            # With each subject's own line as the effect, the label touches only its prior.
            u = pm.Flat("u", shape=(100, 2), initval=np.tile([25.0, 0.0], (100, 1)))
            logs = pm.logp(pm.MvNormal.dist(means, chol=root), u[:, None])
            _summed("z", -pt.softplus(pt.stack([odds, -odds], axis=1)), logs)
        else:
            z = pm.Bernoulli("z", logit_p=odds)
            u = means[z] + pm.MvNormal("u", np.zeros(2), chol=root, shape=(100, 2))
        pm.Normal("y", u[subject, 0] + u[subject, 1] * time + shared, sigma, observed=y)

    def quantities(v):
        order = np.argsort(v["level"])
        alpha = v["alpha"] * (1 if order[0] else -1)
        return np.r_[alpha, v["level"][order], v["slope"][order], v["beta"], v["root"], v["sigma"]]

    # The reference has the covariance matrix, but the standard errors of its Cholesky factor.
    a, b, c = reference[0][9:12]
    reference[0][9:12] = np.linalg.cholesky([[a, b], [b, c]])[np.tril_indices(2)]
    return Case(graph, ["z", "u"], quantities, *reference)


@functools.cache
def _exact_theoph():
    """The maximum by a dense grid over both effects, since saemix's has Monte Carlo error."""
    data, (published, *_) = _read("theoph")
    a, c = np.arange(-2.0, 4.5, 0.04), np.arange(-4.2, -2.4, 0.015)
    time, dose, y = (data[name].to_numpy().reshape(12, 1, 11) for name in ("Time", "Dose", "conc"))

    def log_likelihood(theta):
        rate, absorption = np.exp(theta[0]), np.exp(a)[:, None]
        course = np.exp(-rate * time) - np.exp(-absorption * time)
        mean = dose * rate * absorption / (absorption - rate) * course  # at a clearance of 1
        yy, ym, mm = ((u * v).sum(2)[..., None] for u, v in ((y, y), (y, mean), (mean, mean)))
        squares = yy - 2 * ym * np.exp(-c) + mm * np.exp(-2 * c)
        logs = -0.5 * squares / theta[5] ** 2 - 11 * np.log(np.sqrt(2 * np.pi) * theta[5])
        logs += stats.norm.logpdf(a, theta[1], theta[3])[:, None] + np.log(0.04)
        logs += stats.norm.logpdf(c, theta[2], theta[4]) + np.log(0.015)
        return logsumexp(logs, axis=(1, 2)).sum()

    estimate, se, highest = maximum(
        log_likelihood, np.r_[published, 0.7, 0.2, 0.7], np.full(6, 0.05)
    )
    return estimate[:3], se[:3], highest


def theoph(summed=False):
    data, reference = _read("theoph")[0], _exact_theoph()
    subject, time = data["Subject"].to_numpy() - 1, data["Time"].to_numpy()
    with pm.Model() as graph:
        starts = {"ke": -2.5, "ka": 0.5, "cl": -3.0}
        ke, ka, cl = (pm.Normal(name, x, 1, initval=x) for name, x in starts.items())
        sd, sigma = pm.HalfNormal("sd", 1, shape=2), pm.HalfNormal("sigma", 1)
        absorption = pt.exp(pm.Normal("a", ka, sd[0], shape=12))[subject]
        clearance = pt.exp(pm.Normal("c", cl, sd[1], shape=12))[subject]
        rate = pt.exp(ke)
        height = data["Dose"].to_numpy() * rate * absorption / clearance / (absorption - rate)
        course = pt.exp(-rate * time) - pt.exp(-absorption * time)
        pm.Normal("y", height * course, sigma, observed=data["conc"].to_numpy())
    return Case(graph, ["a", "c"], lambda v: np.r_[v["ke"], v["ka"], v["cl"]], *reference)


def lsat(summed=False):
    data, reference = _read("lsat")
    with pm.Model() as graph:
        a, b = pm.Normal("a", 0, 3, shape=5), pm.LogNormal("b", 0, 1, shape=5)
        ability = pm.Normal("ability", shape=len(data))
        pm.Bernoulli("y", logit_p=a + b * ability[:, None], observed=data.to_numpy())
    return Case(graph, ["ability"], lambda v: np.r_[v["a"], v["b"]], *reference)


def mallard(summed=False):
    data, reference = _read("mallard")
    site, first, y = pd.factorize(data["site"])[0], data.drop_duplicates("site"), data["y"].values
    habitat = np.column_stack([np.ones(len(first)), first[["length", "elev", "forest"]]])
    visit = np.column_stack([np.ones(len(data)), data["ivel"], data["date"], data["date"] ** 2])
    with pm.Model() as graph:
        a, b = pm.Normal("a", 0, 2, shape=4), pm.Normal("b", 0, 2, shape=4)
        mean, odds = pt.exp(habitat @ a), visit @ b
        if summed:
            n = np.arange(31)
            rest = np.maximum(n - y[:, None], 0)
            ways = np.where(n >= y[:, None], gammaln(n + 1) - gammaln(rest + 1), -1e3)
            logs = ways + (y * odds)[:, None] - n * pt.softplus(odds)[:, None]
            prior = n * (habitat @ a)[:, None] - mean[:, None] - gammaln(n + 1)
            _summed("y", prior, pt.zeros((len(first), n.size))[site].inc(logs))
        else:
            n = pm.Poisson("n", mean, initval=data.groupby("site", sort=False)["y"].max().values)
            pm.Binomial("y", n[site], logit_p=odds, observed=y)
    return Case(graph, ["n"], lambda v: np.r_[v["a"], v["b"]], *reference)


def kidney(summed=False):
    data, reference = _read("kidney")
    patient, time = pd.factorize(data["id"])[0], data["time"].to_numpy()
    with pm.Model() as graph:
        b = pm.Normal("b", [-5, 0, 0], [5, 3, 0.05])
        shape, variance = pm.LogNormal("shape", 0, 1), pm.LogNormal("variance", -1, 1)
        frailty = pm.Gamma("frailty", 1 / variance, 1 / variance, shape=38)
        rate = frailty[patient] * pt.exp(b[0] + data[["female", "age"]].to_numpy() @ b[1:])
        law = pm.Weibull.dist(shape, rate ** (-1 / shape))
        pm.Censored("y", law, upper=np.where(data["status"], np.inf, time), observed=time)

    def quantities(v):
        return np.r_[v["b"], np.log(v["shape"]), np.log(v["variance"])]

    return Case(graph, ["frailty"], quantities, *reference)


def holzinger(summed=False):
    data, reference = _read("holzinger")
    with pm.Model() as graph:
        loading = pm.HalfNormal("loading", 1, shape=9)
        variance, mean = pm.HalfNormal("variance", 2, shape=9), pm.Normal("mean", 4, 5, shape=9)
        r = pm.Uniform("r", -1, 1, shape=3)
        correlation = pt.stacklists([[1.0, r[0], r[1]], [r[0], 1.0, r[2]], [r[1], r[2], 1.0]])
        factor = pm.MvNormal("factor", np.zeros(3), correlation, shape=(len(data), 3))
        fitted = mean + loading * factor[:, np.repeat(np.arange(3), 3)]
        pm.Normal("y", fitted, pt.sqrt(variance), observed=data.to_numpy())

    def quantities(v):
        return np.r_[v["loading"], v["variance"], v["r"], v["mean"]]

    return Case(graph, ["factor"], quantities, *reference)


def nile():
    data, reference = _read("nile")
    with pm.Model() as graph:
        step, noise = pm.HalfNormal("step", 100), pm.HalfNormal("noise", 200)
        level = pm.GaussianRandomWalk(
            "level", sigma=step, init_dist=pm.Normal.dist(1000, 1000), shape=len(data)
        )
        pm.Normal("y", level, noise, observed=data["flow"].to_numpy())
    return Case(graph, ["level"], lambda v: np.r_[v["step"], v["noise"]], *reference)


def sp500():
    data, reference = _read("sp500")
    with pm.Model() as graph:
        mu, phi, sigma = pm.Normal("mu"), pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 0.5)
        first = pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
        h = pm.AR("h", [phi], sigma, init_dist=first, shape=len(data))
        pm.Normal("y", 0, pt.exp((mu + h) / 2), observed=data["r"].to_numpy())

    def quantities(v):
        return np.r_[v["mu"], np.arctanh(v["phi"]), np.log(v["sigma"])]

    return Case(graph, ["h"], quantities, *reference)


GROUPED = npreg, betablocker, data_hlme, theoph, lsat, mallard, kidney, holzinger


def _forward(first, moves, densities):
    """Each person's log-likelihood, by the forward recursion, for arrays or for tensors."""
    chances, total = first, 0.0
    for density in densities:
        joint = chances * density
        total = total + np.log(joint.sum(axis=1))
        chances = joint / joint.sum(axis=1)[:, None] @ moves
    return total


def hidden_markov(summed=False, people=150, visits=10):
    """A simulated panel with three states, whose paths are too many to sum one by one."""
    rng, means, stay = np.random.default_rng(0), np.array([0.0, 2.5, 7.0]), 0.75
    leaps = (rng.random((visits, people)) > stay) * rng.integers(1, 3, (visits, people))
    y = rng.normal(means[(rng.integers(3, size=people) + leaps.cumsum(axis=0)) % 3])
    with pm.Model() as graph:
        first, moves = pm.Dirichlet("first", np.ones(3)), pm.Dirichlet("moves", np.ones((3, 3)))
        mu, sd = pm.Normal("mu", 0, 10, shape=3), pm.HalfNormal("sd", 2, shape=3)
        if summed:
            densities = [pt.exp(pm.logp(pm.Normal.dist(mu, sd), x[:, None])) for x in y]
            pm.Potential("y", _forward(first, moves, densities))
        else:
            states = [pm.Categorical("z0", first, shape=people)]
            for visit in range(1, visits):
                states.append(pm.Categorical(f"z{visit}", moves[states[-1]]))
            pm.Normal("y", mu[pt.stack(states)], sd[pt.stack(states)], observed=y)

    def quantities(v):
        order = np.argsort(v["mu"])
        chances = np.vstack([v["first"], v["moves"][order]])[:, order]
        return np.r_[v["mu"][order], v["sd"][order], chances[:, :2].ravel()]

    def likelihood(t):
        chances = np.column_stack([t[6:].reshape(4, 2), 1 - t[6:].reshape(4, 2).sum(axis=1)])
        return _forward(chances[0], chances[1:], stats.norm.pdf(y[..., None], t[:3], t[3:6])).sum()

    chances = np.vstack([np.full(3, 1 / 3), (1 - stay) / 2 + (3 * stay - 1) / 2 * np.eye(3)])
    truth = np.r_[means, np.ones(3), chances[:, :2].ravel()]
    latent = [f"z{visit}" for visit in range(visits)]
    return Case(graph, latent, quantities, *maximum(likelihood, truth, np.full(14, 0.02)))


def schools(centred):
    errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
    with pm.Model() as graph:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            school = pm.Normal("school", mu, tau, shape=8)
        else:
            school = mu + tau * pm.Normal("school", shape=8)
        pm.Normal("y", school, errors, observed=effects)
    return graph
