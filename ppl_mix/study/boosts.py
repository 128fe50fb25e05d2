"""The probability that a true response is more than some fold of the same subject's at baseline.

The fit takes a subject's samples to be independent, yet most people keep the response that they
had. Paired as they come, the two samples' draws would therefore overstate a rise where few are
boosted. So the changes are sorted into a few kinds, and each kind is weighted by how much commoner
it is within subjects than between them. That ratio is estimated from all subjects of the visit,
whatever their arms, and is the empirical-Bayes prior of a change.
"""

import numpy as np

from ppl_mix.assay.rule import odds_ratio

_SMALL_FOLDS, _LARGE_FOLDS = np.array([0.5, 0.8, 1.25, 1.6]), np.array([1.0, 1.5, 3.0])
_PRIOR_SUBJECTS = 5.0  # as which the independence of the samples counts
_ROUNDS = 60  # of EM


def _shares(later: np.ndarray, earlier: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each subject's share of the draws in each kind of change.

    The kinds are no response at either visit, a lost one, each range of folds, and a new one.
    """
    kind = np.full(later.shape, 2, np.int8)
    for edge in edges.astype(np.float32):
        kind += later > edge * earlier
    kind += earlier == 0
    kind = np.where(later > 0, kind, earlier > 0)
    kinds, subjects = len(edges) + 4, later.shape[1]
    counts = np.bincount((kind + kinds * np.arange(subjects)).ravel(), minlength=kinds * subjects)
    return counts.reshape(subjects, kinds) / len(later)


def boost_probability(
    later: np.ndarray, earlier: np.ndarray, fold: float, teaching: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's probability and evidence, from draws of the nets as [draw, subject].

    Only the subjects that are `teaching` inform the weights.
    """
    edges = np.r_[_SMALL_FOLDS[fold > _SMALL_FOLDS], fold * _LARGE_FOLDS]
    shares, weights = _shares(later, earlier, edges), np.ones(len(edges) + 4)
    within = np.ones(len(weights))
    if (subjects := int(teaching.sum())) > 1:
        # Each draw pairs every subject with another's baseline.
        draws = np.arange(len(later))[:, None]
        others = np.flatnonzero(teaching)[
            (np.arange(subjects) + 1 + draws % (subjects - 1)) % subjects
        ]
        between = _shares(later[:, teaching], earlier[draws, others], edges).mean(axis=0) + 1e-3
        between, own = between / between.sum(), shares[teaching]
        for _ in range(_ROUNDS):
            within = weights * (1.0 / (own @ weights) @ own) + _PRIOR_SUBJECTS * between
            weights = within / within.sum() / between
    weighted = shares * weights
    boosted = slice(-len(_LARGE_FOLDS) - 1, None)
    # Rounded, so that subjects who are added later cannot change the others' last digits.
    prob = (weighted[:, boosted].sum(axis=1) / weighted.sum(axis=1)).round(9)
    return prob, odds_ratio(prob, within[boosted].sum() / within.sum())
