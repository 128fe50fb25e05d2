"""95% intervals for a proportion, and for the difference of two."""

from typing import Any

import numpy as np

from ppl_mix.constants import Z_95


def wilson(called: Any, among: Any) -> tuple[Any, Any]:
    """Return the ends of Wilson's score interval."""
    centre = (called + 0.5 * Z_95**2) / (among + Z_95**2)
    half = Z_95 * np.sqrt(called * (1.0 - called / among) + 0.25 * Z_95**2) / (among + Z_95**2)
    return np.clip(centre - half, 0.0, called / among), np.clip(centre + half, called / among, 1.0)


def newcombe(first: Any, among: Any, second: Any, others: Any) -> tuple[Any, Any, Any]:
    """Return the first proportion less the second, with Newcombe's hybrid score interval."""
    own, other = first / among, second / others
    (lower, upper), (other_lower, other_upper) = wilson(first, among), wilson(second, others)
    below, above = (
        np.hypot(own - lower, other_upper - other),
        np.hypot(upper - own, other - other_lower),
    )
    return own - other, own - other - below, own - other + above
