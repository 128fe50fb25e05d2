"""Which terms of a graph's log density each latent element touches."""

from collections.abc import Callable

import numpy as np

Terms = Callable[[np.ndarray], np.ndarray]


def add_touched(
    touched: list[set[int]],
    terms: Terms,
    position: np.ndarray,
    categories: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Nudge each element, through all its `categories` if it has any, and note what changes."""
    with np.errstate(all="ignore"):
        base = terms(position)
        for k, count in enumerate(categories):
            for change in range(1, count) if count else (-1, 1):
                nudged = position.copy()
                nudged[k] = (nudged[k] + change) % count if count else nudged[k] + change
                nudged[k] = np.clip(nudged[k], *ends[:, k])
                touched[k].update(np.flatnonzero(terms(nudged) != base))
