"""A small rise that an antigen gives everyone, where there are no known negatives to show it.

A rise of under one and a half times the background, which even the lowest samples share, is no
response by any laboratory's rule. It is found as the centre of the non-responders in a mixture,
whose responders may have nearly any sizes, so that only what no response could mimic speaks for it.
The cap keeps it from swallowing a plain response.
"""

import numpy as np
import pandas as pd

from ppl_mix.trial import equations
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial.structure import Structure

_RISES = np.linspace(0.0, np.log(1.5), 6)
_LEAST_GAIN, _MOST_LOSS = 3.0, 1.0  # in the log-likelihood
# A responder is of any kind, or has a response of about one size in most subsets, or in few.
_LAWS = {
    "eta": [0.0, 3.0, 3.0, 3.0, 3.0, -1.0],
    "kappa": [1.5, 0.0, 0.0, 0.0, 0.0, 0.0],
    "tau": [1.0, -0.7, 0.3, 1.2, 2.4, 0.3],  # over the limit of detection
    "strength_slope": [0.7, 0.3, 0.3, 0.3, 0.6, 0.3],
    "spread": [1.0, 0.4, 0.4, 0.4, 0.5, 0.4],
}
_FAINT = 0.7  # of the least response: a background whose rise could not be taken for one
_ROUNDS, _MOST_SAMPLES = 100, 200  # the first is of EM


def _weights(structure: Structure, held: Held) -> np.ndarray:
    """Give each law its weights of the classes, as if it were an antigen."""
    known = {name: np.array(x) for name, x in _LAWS.items()}
    known |= {x: np.outer(known[x], np.ones(len(held.least))) for x in ("eta", "tau", "spread")}
    known["tau"] = known["tau"] + structure.limits
    from ppl_mix.trial import integral  # imports the compiler

    return integral.class_weights(*equations.class_chances(np, structure, held, known))


def _best_mixtures(logs: np.ndarray, has: np.ndarray) -> np.ndarray:
    """Maximise a log-likelihood [law, sample] over the laws' shares, in mixtures [mixture, law]."""
    likelihoods, shares = np.exp(logs - logs.max(axis=0)) + 1e-300, 1.0 * has
    for _ in range(_ROUNDS):
        shares *= (1.0 / (shares @ likelihoods)) @ likelihoods.T / logs.shape[1]
    return np.asarray(np.log(shares @ likelihoods).sum(axis=1))


def _is_mostly_above(pairs: pd.DataFrame) -> bool:
    """Tell by a sign test whether a rise is worth looking for."""
    signs = np.sign(pairs.groupby("sample")["excess"].sum())
    return bool(signs.sum() > 2.0 * np.sqrt(np.abs(signs).sum()))


def _best(nulls: np.ndarray, responding: np.ndarray, usual: int) -> int:
    """Choose a rise, given the log-likelihoods [rise, sample] and [law, sample].

    A rise is out if some samples plainly lie below it. Of the others the likeliest is taken, unless
    it is hardly better than the `usual` one.
    """
    rises = np.vstack([np.eye(len(nulls)), np.tri(len(nulls)).T])
    has = np.pad(rises, [(0, 0), (0, len(responding))], constant_values=1.0)
    heights, at_least = np.split(_best_mixtures(np.vstack([nulls, responding]), has), 2)
    best = int(np.where(at_least > at_least[0] - _MOST_LOSS, heights, -np.inf).argmax())
    return best if heights[best] > heights[usual] + _LEAST_GAIN else usual


def estimate_rises(structure: Structure, held: Held) -> np.ndarray:
    """Return the log of each rise, as [antigen, feature]. `held` must not allow for any."""
    from ppl_mix.trial import integral  # imports the compiler

    coded, rises = structure.coded, np.zeros(structure.shifted.shape)
    pairs = coded.comparisons.query("tested and fitted")
    pairs = pairs[~structure.shifted[pairs["antigen"], pairs["feature"]]]
    blocks = [own for _, own in pairs.groupby(["antigen", "parent"]) if _is_mostly_above(own)]
    if not blocks:
        return rises
    integrate, laws = integral.Integrator(coded, held), _weights(structure, held)

    def choose(own: pd.DataFrame, usual: int) -> int:
        samples = np.unique(own["sample"])
        samples = samples[np.unique(np.linspace(0, samples.size - 1, _MOST_SAMPLES).astype(int))]
        at = samples, own["antigen"].iloc[0], np.unique(own["feature"]).tolist()
        nulls = [integrate(*at, laws[0], rise=rise).null for rise in _RISES]
        responding = [integrate(*at, weights).responding for weights in laws]
        return _best(np.array(nulls), np.array(responding), usual)

    for block in blocks:
        antigen, usual = block["antigen"].iloc[0], choose(block, 0)
        for feature, own in block.groupby("feature"):
            may_differ = len(own) < len(block) and (usual or _is_mostly_above(own))
            may_differ = may_differ and np.exp(held.centre[feature]) > _FAINT * held.least[feature]
            rises[antigen, feature] = _RISES[choose(own, usual) if may_differ else usual]
    return rises
