"""The draws of all of a sample's responses together, which a fit keeps for joint events.

Each draw of a net response is one byte, its *level*. Level 0 is no response, and each further one
is 6% above the one before. Given the parameters the samples are independent, so each sample's draws
are spaced over its own updates, and those of two samples need not come from the same sweep.
"""

import numpy as np

from ppl_mix.results.fit import Fit
from ppl_mix.trial.classes import LEVEL_STEP, TOP_LEVEL

# What each level adds, in percent of the parent cells.
PERCENT = np.r_[0.0, 100.0 * np.exp(LEVEL_STEP * np.arange(1 - TOP_LEVEL, 1))]


def levels_of(fit: Fit) -> np.ndarray:
    """Return the draws of all chains, as [draw, sample, antigen, feature]."""
    levels = fit.datasets["joint_draws"]["level"].to_numpy()
    return levels.reshape(-1, *levels.shape[2:])
