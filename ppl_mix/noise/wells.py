"""The noise between two wells of one sample, from counts that cannot hold a response.

Two wells are compared given the sum of their counts, which takes the background out. Their log
ratio in a subset is then

    well_ratio d - lowering + e,     d = the wells' difference in w,    e ~ Normal(0, 2 sigma^2)

Replicate controls enter as they are. A stimulated count enters as it is only if it is not above its
control. Of a count that is above, nothing is used but that fact, and a free share of such counts is
put down to responses. So however many respond, and however strongly, the noise is read from the
lower half of the differences, which mirrors the upper half where there is no response.

The binomial law of a count is matched by a probit, exactly where the ratio is one, so that the
normal term can be integrated in closed form. d is summed over a grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.distributions.priors import Default, Prior, default
from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD, LOGISTIC_SCALE
from ppl_mix.noise.mode import Mode, Score, Values, find_mode
from ppl_mix.trial_table.coding import CONTROL

_ORDINARY = np.array([-4.6, -3.4, -2.5, -1.75, -1.1, -0.53, 0.0, 0.53, 1.1, 1.75, 2.5, 3.4, 4.6])
_ABERRANT = np.array([0.8, 1.2, 1.6, 2.1, 2.8])
# One count in so many is wild, with this SD of its log ratio, and must not set a subset's noise.
_WILD, _WILD_SD = 0.005, 1.5
_USUAL_NOISE, _FAR = 0.2, 2.0  # a sigma, and the standard errors beyond which a count stands out
_NOISY = 6.0  # times the usual sigma
_HIDDEN = 0.7  # the share of responses that do not exceed an aberrant control
_LEAST_ABERRANT = 0.01  # of the wells
_PLAIN = 5.0  # standard errors, beyond which a count may hold a response in any well


class _Edge(NamedTuple):
    """P(a count is at most some value) = Phi(probit - steepness * log ratio)."""

    probit: np.ndarray
    steepness: np.ndarray

    def at(self, mean: float, variance: float) -> np.ndarray:
        """Return that probability for a normal log ratio."""
        spread = np.sqrt(1.0 + self.steepness**2 * variance)
        return special.ndtr((self.probit - self.steepness * mean) / spread)


def _edge(count: np.ndarray, both: np.ndarray, share: np.ndarray) -> _Edge:
    """Match the binomial distribution function at `count` out of `both`."""
    inside = (count >= 0) & (count < both)
    a, b = np.where(inside, count + 1.0, 1.0), np.where(inside, both - count, 1.0)
    above, below = special.betainc(a, b, share), special.betainc(b, a, 1.0 - share)
    probit = np.where(above < below, -special.ndtri(above), special.ndtri(below))
    median = special.logit(special.betaincinv(a, b, 0.5)) - special.logit(share)
    local = np.sqrt((a - 1 / 3) * (b - 1 / 3) / (a + b - 2 / 3))
    probit = np.where(np.isfinite(probit), probit, local * median)
    steepness = np.divide(probit, median, out=local, where=np.abs(median) > 1e-4)
    return _Edge(np.where(inside, probit, np.where(count < 0, -9.0, 9.0)), inside * steepness)


def _halves(rows: pd.DataFrame, rises: np.ndarray) -> pd.DataFrame:
    """Set each stimulated well beside the pooled controls, and each control beside earlier ones."""
    rows = rows[rows["total"] > 0].sort_values("slot", kind="stable")
    controls, keys = rows[rows["antigen"] == CONTROL], ["sample", "feature"]
    cells = controls[["count", "total"]].assign(square=controls["total"].astype(float) ** 2)
    groups = cells.groupby([controls[key] for key in keys])
    stimulated = rows[rows["antigen"] >= 0].join(groups.sum().add_prefix("control_"), on=keys)
    # A rise in everyone is as if the well had so many more cells.
    growth = np.exp(rises[stimulated["antigen"], stimulated["feature"]])
    stimulated = stimulated.assign(total=stimulated["total"] * growth)
    both = pd.concat([stimulated, controls.join((groups.cumsum() - cells).add_prefix("control_"))])
    both = both[(both["control_total"] > 0) & (both["count"] + both["control_count"] > 0)]
    return both.sort_values(["well", "feature"])


def _room(rows: pd.DataFrame, share: np.ndarray) -> np.ndarray:
    """Return by how many cells each count may exceed its control before its whole well does.

    There is no room unless the well's other subsets are below their controls, both in cells and in
    standard errors. Nor is there if another subset of the parent is far from its control, since
    that speaks of a response, or of a control so high that it may hide one.
    """

    def of_others(x: np.ndarray, *within: str) -> np.ndarray:
        group = rows.groupby(list(within)).ngroup().to_numpy()
        return np.bincount(group, x)[group] - x

    both, total = (rows["count"] + rows["control_count"]).to_numpy(), rows["total"].to_numpy()
    gap, variance = rows["count"].to_numpy() - both * share, both * share * (1.0 - share)
    errors = gap / np.sqrt(variance + 2.0 * (_USUAL_NOISE * variance) ** 2)
    deficit = -total * of_others(gap / (total * (1.0 - share)), "well")
    below = of_others(np.clip(errors, -_FAR, _FAR), "well") <= 0.0
    quiet = of_others(np.abs(errors) > _FAR, "well", "parent") == 0.0
    return np.where(below & quiet, np.maximum(deficit, 0.0), 0.0)


def _highest(both: np.ndarray, share: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return the largest stimulated count, out of `both`, that is taken to hold no response."""
    plain = _PLAIN * np.sqrt(both * share * (1.0 - share))
    return np.floor(both * share + np.minimum(room * (1.0 - share), plain) + 1e-9)


def _enough(other: np.ndarray, share: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return a sum at which the stimulated count is surely above that, given the control's."""
    plain = (_PLAIN**2 * share + 2.0 * _PLAIN * np.sqrt(other * share)) / (1.0 - share)
    return np.ceil(2.0 * (other + 1.0) / (1.0 - share) + np.minimum(room, plain))


def _grid(share: np.ndarray) -> Any:
    """Return the nodes of d, where this share of the wells is aberrant."""
    edges = (_ORDINARY[1:] + _ORDINARY[:-1]) / 2
    usual = np.diff(np.r_[0.0, special.expit(edges / LOGISTIC_SCALE), 1.0])
    edges = (_ABERRANT[1:] + _ABERRANT[:-1]) / 2
    odd = np.diff(np.r_[0.0, special.ndtr((edges - ABERRANT_MEAN) / ABERRANT_SD), 1.0])
    weights = np.r_[usual * ((1 - share) ** 2 + share**2), np.tile(odd, 2) * share * (1 - share)]
    # A last node without weight makes the grid a whole number of vectors.
    aberrant = np.r_[np.zeros(len(usual)), _ABERRANT, -_ABERRANT, 0.0]
    from ppl_mix.noise.kernels import pairs  # imports the compiler

    return pairs.Grid(
        ordinary=np.pad(_ORDINARY, (0, len(aberrant) - len(usual))),
        aberrant=aberrant,
        log_weights=np.r_[np.log(weights), -np.inf],
        # A control that is far too high hides most responses. Without that allowance it could only
        # be one of the few pairs that hold none, and would seem far commoner than it is.
        showing=np.where(aberrant < 0.0, 1.0 - _HIDDEN, 1.0),
        tame=1.0 - _WILD,
    )


class Pairs:
    """The comparisons of two wells, with a row for each subset in which either has a cell.

    `counts` has the columns of ``CodedTrial.rows``, and `rises` is [antigen, feature].
    """

    def __init__(self, counts: pd.DataFrame, rises: np.ndarray) -> None:
        rows, self.parents = _halves(counts, rises), counts["parent"].max() + 1
        count, total, other, other_total = (
            rows[x].to_numpy(float) for x in ("count", "total", "control_count", "control_total")
        )
        self.stimulated = rows["antigen"].to_numpy() >= 0
        self.pair, share = pd.factorize(rows["well"])[0], total / (total + other_total)
        room = _room(rows, share)
        self.above = self.stimulated & (count > _highest(count + other, share, room))
        # How far a count is above that limit must not matter, even through the sum.
        both = np.minimum(count + other, np.where(self.above, _enough(other, share, room), np.inf))
        lower = np.where(self.above, _highest(both, share, room), count - 1.0)
        upper = np.where(self.above, both, count)
        edges = [_edge(x, both, share) for x in (lower, upper)]
        self.edges = np.ascontiguousarray(np.transpose(edges, (2, 0, 1)))
        wild = edges[1].at(0.0, _WILD_SD**2) - edges[0].at(0.0, _WILD_SD**2)
        self.wild = np.maximum(_WILD * wild, 1e-12)  # far out in a tail the two edges may cross

        # The variance of a difference, in units of one well's.
        self.wells = 1.0 + rows["control_square"].to_numpy() / other_total**2
        self.feature = rows["feature"].to_numpy()
        block = rows.groupby(["well", "parent"]).ngroup().to_numpy()
        antigen = rows["antigen"].clip(lower=0).to_numpy()
        self.item = antigen * rises.shape[1] + self.feature
        first = np.flatnonzero(np.diff(block, prepend=-1))
        self.kind = (antigen * self.parents + rows["parent"].to_numpy())[first]
        self.first_row = np.r_[first, len(block)]
        self.first_block = np.flatnonzero(np.diff(self.pair[first], prepend=-1, append=-2))

    def likelihood(self, values: Values) -> tuple[float, dict[str, Score]]:
        """Return the log-likelihood of all pairs, and each pair's scores."""
        from ppl_mix.noise.kernels import pairs  # imports the compiler

        first, pair, share = self.first_row[:-1], self.pair, values["aberrant"]
        sigma_ratio = values["sigma_ratio"][self.feature]
        rate = self.stimulated[first] * values["rising_blocks"].ravel()[self.kind]
        rows = pairs.Rows(
            first_block=self.first_block,
            first_row=self.first_row,
            edges=self.edges,
            wild=self.wild,
            risen=(1.0 - _WILD) * self.above + self.wild,
            scale=values["well_scale"] * np.sqrt(self.wells),
            ratio=values["well_ratio"][self.feature],
            lowering=self.stimulated * values["lowering"].ravel()[self.item],
            variance=self.wells * (values["sigma_scale"] * sigma_ratio) ** 2,
            rising=values["rising_subsets"].ravel()[self.item],
            rate=rate,
        )
        by = pairs.score_pairs(rows, _grid(share))
        by_sigma, odd = 2.0 * rows.variance * by.variance, by.aberrant
        by_share = odd / (share * (1 - share)) - 2 * (1 - odd) / ((1 - share) ** 2 + share**2)
        by_rate = (by.responds - rate) / np.where(rate > 0, rate * (1.0 - rate), 1.0)
        return by.value.sum(), {
            "sigma_scale": Score(pair, 0, by_sigma / values["sigma_scale"]),
            "sigma_ratio": Score(pair, self.feature, by_sigma / sigma_ratio),
            "well_scale": Score(pair, 0, by.log_scale / values["well_scale"]),
            "well_ratio": Score(pair, self.feature, by.ratio),
            "aberrant": Score(np.arange(len(odd)), 0, (1 - 2 * share) * by_share),
            "lowering": Score(pair, self.item, by.lowering * self.stimulated),
            "rising_subsets": Score(pair, self.item, by.rising),
            "rising_blocks": Score(pair[first], self.kind, by_rate),
        }


@dataclass(frozen=True)
class Teachers:
    """How many wells and counts the noise was learned from."""

    replicate_controls: int  # wells, beyond each sample's first
    stimulated_wells: int  # with some count that is not above its control
    stimulated_counts: int  # those counts


def estimate_wells(
    counts: pd.DataFrame,
    rises: np.ndarray,
    priors: Mapping[str, Prior],
    start: Values,
    near: Mode | None = None,
) -> tuple[Mode, Teachers]:
    """Estimate the overdispersion, the wells' effects, and how far antigens lower a background."""
    pairs = Pairs(counts, rises)
    # The shares of responses are only a nuisance here.
    shapes = {"rising_blocks": (len(rises), pairs.parents), "rising_subsets": rises.shape}
    jeffreys = default("Beta", alpha=0.5, beta=0.5)
    nuisance = {name: Prior(name, jeffreys, shape) for name, shape in shapes.items()}
    start = start | {name: np.full(shape, 0.4) for name, shape in shapes.items()}
    below = pairs.stimulated & ~pairs.above
    teachers = Teachers(
        len(np.unique(pairs.pair[~pairs.stimulated])),
        len(np.unique(pairs.pair[below])),
        int(below.sum()),
    )
    # A few wild counts can be read as such or as a noisy subset, and the two are separate modes.
    starts = [start | {"sigma_ratio": x * start["sigma_ratio"]} for x in (1.0, _NOISY)]
    mode = find_mode(pairs.likelihood, {**priors, **nuisance}, *([near.values] if near else starts))
    if isinstance(priors["aberrant"].stated, Default):
        wells = len(pairs.first_block) - 1 + priors["aberrant"].parameters["beta"]
        seen = wells * mode.values["aberrant"]
        # So few events are far from normal.
        draws = len(mode.draws["aberrant"])
        mode.draws["aberrant"] = np.random.default_rng(0).beta(seen, wells, draws)
        # Only aberrant controls can be counted, and a trial may have too few controls to show one.
        for found in (mode.values, mode.draws):
            found["aberrant"] = np.asarray(np.maximum(found["aberrant"], _LEAST_ABERRANT))
    return mode, teachers
