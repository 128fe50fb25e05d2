"""What an antigen adds to the counts of everyone, from its known negatives.

A negative's stimulated count has the mean of `equations.null_rates`, with the background that its
controls suggest. It is taken as negative binomial, with that background's error in its variance.
The strength h of the shift and the well's effect are summed over a grid. With a small probability
a negative responds after all, by any amount, so that one mislabelled tube moves nothing.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.distributions.priors import Default, Prior
from ppl_mix.noise.mode import Mode, Score, Values, find_mode
from ppl_mix.trial.structure import Structure

_STRENGTHS = np.linspace(-3.0, 3.0, 11)
_WELLS, _WELL_WEIGHTS = np.sqrt(3.0) * np.array([-1.0, 0.0, 1.0]), np.array([1.0, 4.0, 1.0]) / 6.0
_LEAK = 0.03  # the share of the negatives that may respond, and are then passed over
_LOG_RANGE = 8.0  # over which the log of a leaking response's count is spread evenly


class Negatives:
    """The known negatives' stimulated counts, in the order of their blocks."""

    def __init__(
        self, structure: Structure, noise: Values, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        rows = structure.coded.fitted
        rows = rows[rows["declared"] & (rows["total"] > 0)]
        rows = rows[structure.shifted[rows["antigen"], rows["feature"]]]
        self.block = rows.groupby(["sample", "antigen", "parent"]).ngroup().to_numpy()
        rows, self.block = rows.iloc[np.argsort(self.block, kind="stable")], np.sort(self.block)
        self.first = np.flatnonzero(np.diff(self.block, prepend=-1))
        sample, antigen, feature = (rows[x].to_numpy() for x in ("sample", "antigen", "feature"))
        self.count, self.total = (rows[x].to_numpy(float) for x in ("count", "total"))
        self.item = structure.shift_numbers[antigen, feature]
        self.antigen = (np.cumsum(structure.shifted.any(axis=1)) - 1)[antigen]

        variance, well_sd = variance[sample, feature], np.sqrt(2.0) * noise["well_sd"][feature]
        log_rate = mean[sample, feature] + 0.5 * variance + well_sd * _WELLS[:, None, None]
        self.background, self.error = np.exp(log_rate), np.expm1(variance)
        self.typical = np.exp(structure.centre[feature])
        self.lowered = np.exp(-noise["lowering"][antigen, feature])
        self.noise = noise["sigma"][feature] ** 2
        weights = special.softmax(-0.5 * _STRENGTHS**2) * _WELL_WEIGHTS[:, None]
        self.log_weights = np.log(weights * (1.0 - _LEAK))[..., None]

        expected = self.total * self.background[1, 0] * self.lowered
        usual = self._log_chance(expected, 1.0 / (self.error + self.noise + well_sd**2))
        raised = np.where(self.count > expected, -np.log((self.count + 1.0) * _LOG_RANGE), -np.inf)
        leaking = np.add.reduceat(np.logaddexp(usual, raised) - np.log(2.0), self.first)
        self.leaking = leaking + np.log(_LEAK)

    def _log_chance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        count = self.count
        ways = special.gammaln(count + shape) - special.gammaln(shape) - special.gammaln(count + 1)
        return ways - count * np.log1p(shape / mean) - shape * np.log1p(mean / shape)

    def likelihood(self, values: Values) -> tuple[float, dict[str, Score]]:
        """Return the log-likelihood of all negatives, and each block's scores."""
        shift, added = np.exp(values["shift"][self.item]), values["shift_added"][self.item]
        size = shift * np.exp(values["shift_spread"][self.antigen] * _STRENGTHS[:, None])
        relative = self.background / self.typical
        fixed, multiple = size * added, size * (1.0 - added) * relative
        varying = self.background * self.lowered + multiple
        rate = varying + fixed
        share = shift / (shift + self.typical)
        extra = (values["shift_sigma"][self.antigen] * share) ** 2
        uncertain = self.error * (varying / rate) ** 2
        mean, shape = self.total * rate, 1.0 / (self.noise + extra + uncertain + 1e-8)

        joint = np.add.reduceat(self._log_chance(mean, shape), self.first, 2) + self.log_weights
        total = np.logaddexp(special.logsumexp(joint, axis=(0, 1)), self.leaking)
        node = np.exp(joint - total)[..., self.block]

        surprise = (self.count - mean) / (shape + mean)
        by_shape = special.digamma(self.count + shape) - special.digamma(shape)
        by_variance = node * shape**2 * (np.log1p(mean / shape) + surprise - by_shape)
        by_fixed = (node * shape * surprise - 2.0 * by_variance * uncertain) / rate
        by_multiple = by_fixed + 2.0 * by_variance * uncertain / varying
        by_size = (by_fixed * fixed + by_multiple * multiple).sum(axis=0)
        by_added = (size * (by_fixed - by_multiple * relative)).sum(axis=(0, 1))
        by_extra = 2.0 * extra * by_variance.sum(axis=(0, 1))
        by_sigma = by_extra / values["shift_sigma"][self.antigen]
        return total.sum(), {
            "shift": Score(self.block, self.item, by_size.sum(axis=0) + by_extra * (1.0 - share)),
            "shift_added": Score(self.block, self.item, by_added),
            "shift_spread": Score(self.block, self.antigen, _STRENGTHS @ by_size),
            "shift_sigma": Score(self.block, self.antigen, by_sigma),
        }

    def usual_shifts(self, items: int) -> np.ndarray:
        """Guess the log shifts from the negatives' median excess, which no single one can move."""
        excess = np.maximum(self.count / self.total - self.background[1, 0], 0.2 / self.total)
        # A subset that no negative has keeps its prior, from wherever it starts.
        medians = pd.Series(excess).groupby(self.item).median().reindex(range(items))
        return np.log(medians.fillna(1e-5).to_numpy())


def estimate_shifts(
    structure: Structure, negatives: Negatives, priors: Mapping[str, Prior], start: Values
) -> Mode:
    """Estimate the shifts, and widen their spread as a prediction from so few negatives needs."""
    usual = negatives.usual_shifts(structure.shifted.sum())
    mode = find_mode(negatives.likelihood, priors, start | {"shift": usual})
    if not isinstance(priors["shift_spread"].stated, Default):
        return mode
    samples = (structure.coded.declared & structure.blocks).sum(axis=2).max(axis=1)
    n = samples[structure.shifted.any(axis=1)]
    # The variance of Student's t, about a mean that was itself estimated.
    widening = np.sqrt((1.0 + 1.0 / n) * n / np.maximum(n - 2.0, 1.0))
    values, draws = (
        x | {"shift_spread": widening * x["shift_spread"]} for x in (mode.values, mode.draws)
    )
    return Mode(values, draws, mode.converged)
