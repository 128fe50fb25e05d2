"""Arrange a trial's arrays in the vectors that its kernels take."""

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from ppl_mix.numerics.lane_arrays import LaneArray, new_lanes
from ppl_mix.trial.classes import CLASSES


def as_lanes(by_class: np.ndarray) -> LaneArray:
    """Turn the last axis of an array into lanes."""
    out = new_lanes(*by_class.shape[:-1])
    out[...] = by_class.reshape(out.shape)
    return out


def padded(by_feature: np.ndarray, padding: float = 0.0) -> LaneArray:
    """Pad the last axis of an array to a whole number of vectors."""
    out = new_lanes(*by_feature.shape[:-1], -(-by_feature.shape[-1] // CLASSES))
    out[...] = padding
    out[..., : by_feature.shape[-1]] = by_feature
    return out


def saturated(counts: np.ndarray, slots: np.ndarray, shapes: np.ndarray) -> LaneArray:
    """Return the stimulated counts' log-likelihood where each mean equals its count.

    `counts` is [sample, slot, feature], and `shapes` is [antigen, feature, size class].
    """
    out = np.empty((len(counts), *shapes.shape))
    for antigen, feature in np.ndindex(out.shape[1:3]):
        wells = np.s_[:, slots[antigen] : slots[antigen + 1], feature]
        distinct, place = np.unique(counts[wells], return_inverse=True)
        count, shape = distinct[:, None], shapes[antigen, feature]
        ways = -betaln(count + 1.0, shape) - np.log(count + shape)
        table = ways + xlogy(count, count / (count + shape)) - xlog1py(shape, count / shape)
        out[:, antigen, feature] = table[place.reshape(counts[wells].shape)].sum(axis=1)
    return as_lanes(out)
