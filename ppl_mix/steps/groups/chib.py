"""How much of each group's probability a list of its patterns holds, judged from a chain's draws.

The likelihood is the sum over the list divided by that share, which is Chib's (1995) identity.
"""

from collections.abc import Iterable

import numpy as np

from ppl_mix.steps.groups.labels import chance_of_reaching
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.patterns import at_a_draw, by_probability

_RARE, _TRANSITIONS = 0.05, 10  # a share of the draws, and the transitions tried from each batch
_UNSEEN, _UNRELIABLE = 9.0, 0.25  # variances of the log of a share


def _variances(shares: np.ndarray) -> np.ndarray:
    """The variance of the log of each group's mean share, from the shares [batch, group]."""
    mean = shares.mean(axis=0)
    relative = shares / np.where(mean > 0.0, mean, 1.0)
    return np.where(mean > 0.0, relative.var(axis=0, ddof=1) / len(shares), _UNSEEN)


def _by_transitions(likelihood: Likelihood, listed: Evaluation, draws: np.ndarray) -> np.ndarray:
    """The list's share, from the chance that a Gibbs sweep leads to its likeliest pattern.

    Averaged over the draws, that chance is the pattern's probability, even if none is in the list.
    """
    normals = listed.table.normals
    best = by_probability(normals, listed.shares)[normals.first[:-1]]
    starts = (at_a_draw(likelihood.structure, x) for x in draws)
    logs = [chance_of_reaching(likelihood, listed.x, x, normals.labels[best]) for x in starts]
    twin = normals.twin[best]
    return np.exp(logs).mean(axis=0) / (listed.shares[best] + (twin >= 0) * listed.shares[twin])


def unlisted(
    likelihood: Likelihood, listed: Evaluation, batches: Iterable[np.ndarray]
) -> tuple[float, float]:
    """What the other patterns add to the log-likelihood, and the error of that.

    Each of the `batches` has draws [draw, variable, group] of the latent variables.
    """
    structure, normals = likelihood.structure, listed.table.normals
    digits = np.random.default_rng(0).integers(2**62, size=1 + normals.labels.shape[1])
    known = normals.group * digits[0] + normals.labels.astype(np.int64) @ digits[1:]
    hits, kept, count = [], [], 0
    for draws in batches:
        labels = draws[:, likelihood.most_effects :].astype(np.int64)
        drawn = np.arange(structure.groups) * digits[0] + digits[1:] @ labels
        hits.append(np.isin(drawn, known).mean(axis=0))
        kept.append(draws[:: -(-len(draws) // _TRANSITIONS)].copy())
        count += len(draws)
    shares = np.array(hits)
    # A sweep tries only some of a count's values, and so is no Gibbs sweep.
    rare = (shares.mean(axis=0) < _RARE) & ~structure.is_count.any(axis=1)
    if rare.any():
        other = np.array([_by_transitions(likelihood, listed, draws) for draws in kept])
        shares = np.where(rare & (_variances(other) < _variances(shares)), other, shares)
    mean, variances = shares.mean(axis=0), _variances(shares)
    logs = np.log(np.where(mean > 0.0, mean, 1.0 / count)) + 0.5 * np.minimum(variances, 1.0)
    # The errors of shares that rest on a few draws have one sign, and so add up.
    bias = 0.5 * variances[variances > _UNRELIABLE].sum()
    return float(-logs.sum()), float(np.hypot(np.sqrt(variances.sum()), bias))
