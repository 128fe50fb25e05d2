"""The scores of breadth, which rest on the markers of boolean subsets."""

from math import comb

import numpy as np

from ppl_mix.data.markers import markers


def degrees(subsets: list[object]) -> tuple[np.ndarray, int] | None:
    """Count the positive markers of each subset, and all the markers, if `markers` finds them."""
    if (read := markers(subsets)) is None:
        return None
    return np.array([sum(signs.values()) for signs in read]), len(read[0])


def score_weights(subsets: list[object], measured: np.ndarray) -> dict[str, np.ndarray]:
    """The weight of each subject's and subset's z in the scores of Lin et al. (2015).

    Subsets that are not boolean have no markers to count. Each then counts as one function, and
    both scores are the mean over the subsets measured.
    """
    if (found := degrees(subsets)) is None:
        mean = measured / np.maximum(measured.sum(axis=1, keepdims=True), 1)
        return {"functionality": mean, "polyfunctionality": mean}
    positive, markers = found
    ways = np.array([comb(markers, k) for k in positive], dtype=float)
    return {
        "functionality": measured * (positive > 0) / (2.0**markers - 1.0),
        "polyfunctionality": measured * positive / ways * 2.0 / (markers * (markers + 1)),
    }
