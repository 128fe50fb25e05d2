"""How the backgrounds vary between samples, from the controls alone.

    log rate of a sample's pooled controls ~ Normal(beta, loadings' loadings + diag(psi^2 + noise))

The counts are Poisson given that rate. Expectation propagation (Minka 2001) replaces each count by
a normal observation, its *site*, that gives the rate the same posterior mean and variance. Given
the sites this is factor analysis with known errors. The two steps take turns until they agree.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl_mix.distributions.priors import Prior
from ppl_mix.noise.mode import Mode, Score, Values, find_mode
from ppl_mix.trial_table.coding import CodedTrial

_NODES, _WEIGHTS = special.roots_hermitenorm(15)
_MOST_ROUNDS, _SETTLING, _LONGEST_STEP = 200, 12, 0.5
_SETTLED = 0.05  # a change in the backgrounds, in standard errors of their mean


class _Inverse(NamedTuple):
    """Products with the inverse covariance matrix of each sample's sites."""

    residual: np.ndarray  # [sample, feature]: the inverse times the sites less beta
    diagonal: np.ndarray  # [sample, feature]
    loadings: np.ndarray  # [sample, factor, feature]: the loadings times the inverse
    log_density: float


class Controls:
    """Each sample's pooled controls, as [sample, feature], and their sites."""

    def __init__(self, coded: CodedTrial, sigma: np.ndarray) -> None:
        self.count, self.total = (coded.pooled(name)[:, -1].T for name in ("count", "total"))
        squares = coded.in_slots(coded.fitted["total"])[:, coded.slots[-2] :] ** 2
        self.noise = sigma**2 * squares.sum(axis=1).T / np.maximum(self.total, 1.0) ** 2
        self.site = np.log((self.count + 0.5) / (self.total + 1.0))
        self.precision = (self.count + 0.5) * (self.total > 0)

    def _inverse(self, values: Values) -> _Inverse:
        loadings, gap = values["loadings"], self.site - values["beta"] + 0.5 * self.noise
        inflation = 1.0 + self.precision * (values["psi"] ** 2 + self.noise)
        weight = self.precision / inflation
        weighted = loadings * weight[:, None]
        inner = np.eye(len(loadings)) + weighted @ loadings.T
        solved = np.linalg.inv(inner) @ weighted
        residual = weight * gap - np.einsum("skl,sk->sl", solved, (weighted * gap[:, None]).sum(2))
        deviance = np.log(inflation).sum() + np.linalg.slogdet(inner)[1].sum()
        deviance += np.sum(gap * residual)
        return _Inverse(residual, weight - (weighted * solved).sum(axis=1), solved, -0.5 * deviance)

    def likelihood(self, values: Values) -> tuple[float, dict[str, Score]]:
        """Return the log-likelihood of the sites, and each sample's scores."""
        inverse, loadings = self._inverse(values), values["loadings"]
        residual = inverse.residual
        by_loadings = (residual @ loadings.T)[..., None] * residual[:, None] - inverse.loadings
        slopes = {
            "beta": residual,
            "psi": values["psi"] * (residual**2 - inverse.diagonal),
            "loadings": by_loadings.reshape(len(residual), -1),
        }
        sample = np.arange(len(residual))[:, None]
        return inverse.log_density, {
            name: Score(sample, np.arange(x.shape[1]), x) for name, x in slopes.items()
        }

    def backgrounds(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of each log background, and roughly its variance."""
        inverse, loadings, psi = self._inverse(values), values["loadings"], values["psi"]
        mean = values["beta"] + inverse.residual @ (loadings.T @ loadings + np.diag(psi**2))
        # Rows of the covariance matrix times the inverse, times that matrix again.
        shared = np.einsum("skl,ml->skm", inverse.loadings, loadings)
        explained = np.einsum("kl,skm,ml->sl", loadings, shared, loadings)
        explained += 2.0 * psi**2 * (inverse.loadings * loadings).sum(axis=1)
        explained += psi**4 * inverse.diagonal
        return mean, np.maximum(psi**2 + (loadings**2).sum(axis=0) - explained, 1e-12)

    def shared_errors(self, values: Values, parent: np.ndarray) -> np.ndarray:
        """Return the SD of the part of each background's error that its parent's subsets share."""
        loadings, psi = values["loadings"], values["psi"]
        weight = self.precision / (1.0 + self.precision * (psi**2 + self.noise))
        inner = np.eye(len(loadings)) + (loadings * weight[:, None]) @ loadings.T
        slopes = loadings * (1.0 - psi**2 * weight)[:, None]
        # Of the factors' error, take the direction that moves the parent's sum.
        sums = (slopes @ (parent[:, None] == np.unique(parent)))[..., parent]
        solved = np.linalg.inv(inner) @ sums
        return np.asarray((slopes * solved).sum(1) / np.sqrt((sums * solved).sum(1) + 1e-300))

    def _renew_sites(self, values: Values) -> None:
        inverse, seen = self._inverse(values), self.total > 0
        # The law of a log rate given all of the sample's other counts.
        spread = 1.0 / np.where(seen, inverse.diagonal, 0.5)
        variance = np.maximum(spread - 1.0 / np.where(seen, self.precision, 1.0), 1e-8)
        mean = self.site - inverse.residual * spread
        # The mode given this count too, which has a closed form.
        start = mean + variance * self.count
        pull = special.wrightomega(np.log(variance * np.maximum(self.total, 1.0)) + start).real
        x = start - pull + np.sqrt(variance / (1.0 + pull)) * _NODES[:, None, None]
        density = self.count * x - self.total * np.exp(x) - 0.5 * (x - mean) ** 2 / variance
        weights = special.softmax(density + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None, None], 0)
        new_mean = (weights * x).sum(axis=0)
        precision = 1.0 / (weights * (x - new_mean) ** 2).sum(axis=0) - 1.0 / variance
        precision = np.maximum(precision, 1e-6)
        site = new_mean + (new_mean - mean) / (variance * precision)
        # Half steps, since all of a sample's sites change at once.
        both = self.precision + precision
        self.site = np.where(seen, (self.precision * self.site + precision * site) / both, 0.0)
        self.precision = seen * both / 2.0

    def settle(self, values: Values, rounds: int) -> None:
        """Bring the sites into line with the parameters."""
        for _ in range(rounds):
            self._renew_sites(values)

    def settled(self, values: Values) -> "Controls":
        """Do that from the start, so that the sites depend on nothing but each sample's counts."""
        self.settle(values, _SETTLING)
        return self


def estimate_backgrounds(controls: Controls, priors: Mapping[str, Prior], start: Values) -> Mode:
    """Estimate beta, psi and the loadings."""
    weights, factors = controls.precision + 1e-9, len(start["loadings"])
    beta = np.average(controls.site, axis=0, weights=np.minimum(weights, 1.0))
    centred = (controls.site - beta) * (controls.total > 0) / np.sqrt(len(weights))
    variances, directions = np.linalg.eigh(centred.T @ centred + 0.01 * np.eye(len(beta)))
    loadings = 0.7 * (directions * np.sqrt(variances)).T[::-1][:factors]
    values, before = start | {"beta": beta, "loadings": loadings}, np.zeros(1)
    for _ in range(_MOST_ROUNDS):
        controls.settle(values, 3)
        found = find_mode(controls.likelihood, priors, values, errors=False).values
        # The sites of a nearly empty subset hold only near where they were made.
        values = {
            name: x + np.clip(found[name] - x, -_LONGEST_STEP, _LONGEST_STEP)
            for name, x in values.items()
        }
        now = controls.backgrounds(values)[0]
        change = np.sqrt(np.mean((now - before) ** 2, axis=0))
        error = (controls.precision.sum(axis=0) + 0.1) ** -0.5
        settled, before = (change < _SETTLED * np.maximum(error, 0.2)).all(), now
        if settled:
            break
    mode = find_mode(controls.likelihood, priors, values)
    return Mode(mode.values, mode.draws, bool(mode.converged and settled))
