"""Exact maximum likelihood for small responder models, by a dense grid over the effects."""

import itertools

import numpy as np
from scipy import optimize, special, stats


def curvature(function, at, steps):
    """The negative Hessian, by central differences."""
    out, moves = np.zeros((len(at), len(at))), np.diag(steps)
    for a, b in itertools.combinations_with_replacement(range(len(at)), 2):
        corners = [
            s * t * function(at + s * moves[a] + t * moves[b]) for s in (1, -1) for t in (1, -1)
        ]
        out[a, b] = out[b, a] = -sum(corners) / (4 * steps[a] * steps[b])
    return out


def maximum(log_likelihood, start, scale):
    """The estimates, their standard errors, and the log-likelihood there."""
    found = optimize.minimize(
        lambda x: -log_likelihood(start + scale * x), np.zeros(len(start)), options={"gtol": 1e-3}
    )
    at = start + scale * found.x
    errors = np.sqrt(np.diag(np.linalg.inv(curvature(log_likelihood, at, 0.02 * scale))))
    return at, errors, -found.fun


def responder_likelihood(counts, unflatten):
    """The log-likelihood of one or two subsets, each with a control and a stimulated well."""
    subsets = counts["subset"].nunique()
    y, n = (counts[name].to_numpy().reshape(-1, subsets, 2, 1) for name in ("count", "total"))
    ways = (special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)).sum()
    grid = np.arange(-15, -3, 0.025)
    states = np.array(list(itertools.product([0, 1], repeat=subsets)))

    def wells(j, x):
        return y[:, :, j] * x - n[:, :, j] * np.logaddexp(0, x)

    def log_likelihood(theta):
        p = unflatten(theta)
        logs = np.array([wells(0, grid) + wells(1, grid + z * p["tau"]) for z in (0, 1)])
        top = logs.max(axis=(0, 3), keepdims=True)
        f = np.exp(logs - top) * 0.025
        if "eta" in p:
            prior = special.softmax(states @ p["eta"] + states.prod(1) * np.sum(p.get("gamma", 0)))
        else:
            prior = np.r_[1 - p["pi"], np.zeros(len(states) - 2), p["pi"]]
        if p["Sigma"].size == 1 and subsets == 1:
            given = f[:, :, 0] @ stats.norm.pdf(grid, p["beta"].item(), np.sqrt(p["Sigma"].item()))
        else:
            a, b, q = grid[:, None] - p["beta"][0], grid - p["beta"][1], np.linalg.inv(p["Sigma"])
            law = np.exp(-0.5 * (q[0, 0] * a * a + 2 * q[0, 1] * a * b + q[1, 1] * b * b))
            law *= np.sqrt(np.linalg.det(q)) / (2 * np.pi)
            given = np.einsum("aig,big->abi", f[:, :, 0] @ law, f[:, :, 1]).reshape(4, -1)
        return np.log(prior @ given).sum() + top.sum() + ways

    return log_likelihood


def intercept_likelihood(log_density, group):
    """For a normal random intercept: theta is beta, then the SD. `log_density` takes beta and u."""
    grid = np.linspace(-7, 7, 561)
    log_weights = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])
    members = (np.unique(group)[:, None] == np.asarray(group)).astype(float)

    def log_likelihood(theta):
        rows = log_density(theta[:-1], theta[-1] * grid[:, None])
        return special.logsumexp(rows @ members.T + log_weights[:, None], axis=0).sum()

    return log_likelihood


def assert_at_maximum(result, estimates, errors, log_likelihood):
    summary = result.summary()
    assert result.converged, result.warnings
    np.testing.assert_array_less(np.abs(summary["estimate"] - estimates), 0.1 * np.asarray(errors))
    np.testing.assert_allclose(summary["se"], errors, rtol=0.1)
    assert abs(result.log_likelihood - log_likelihood) < 0.2
