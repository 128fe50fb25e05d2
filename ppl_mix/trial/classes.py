"""The fixed parts of a trial model: its classes of strength and of size.

A block's response has one of 15 strengths, and a subset's one of 15 sizes. Class 0 of either is no
response. Being classes, they can be summed out exactly, and 16 of them fill one vector register.
"""

import numpy as np

CLASSES = 16
LEAK = 0.01  # the prior chance that a known negative responds to an antigen after all

# The strengths g stand for a standard normal variable whose upper tail is heavy.
STRENGTHS = np.r_[0.0, -2.4, -1.75, np.linspace(-1.25, 1.9, 9), 2.4, 3.1, 4.1, 5.5]
_TAILS = np.where(STRENGTHS > 0, (1.0 + STRENGTHS**2 / 6.0) ** -3.5, np.exp(-0.5 * STRENGTHS**2))
_MASSES = _TAILS[1:] * np.gradient(STRENGTHS[1:])
STRENGTH_CHANCES = np.r_[0.0, _MASSES / _MASSES.sum()]

# So many responses have any size with equal chance, so that none is too large to be a response.
STRAY = 0.02
_LARGEST_SHARE = 0.4  # of the parent cells, that the largest class adds
_SMALLEST = -1.0  # the log of what the smallest class adds to the least response, in its units
_WIDTHS = np.linspace(1.0, 2.2, CLASSES - 2)  # relative, between neighbouring classes

# A kept draw of a net response is one byte. Level 0 is no response, and the top is all cells.
TOP_LEVEL, LEVEL_STEP = 255, 0.06  # the second is on the log scale


def log_sizes(least: np.ndarray) -> np.ndarray:
    """Return the log of what each class adds beyond the `least` response, as [feature, class].

    The classes lie closest together near the limit of detection, where the calls are doubtful.
    """
    first = np.log(least) + _SMALLEST
    span = np.maximum(np.log(_LARGEST_SHARE) - first, 4.0)
    steps = np.r_[0.0, 0.0, np.cumsum(_WIDTHS)] / _WIDTHS.sum()
    return first[:, None] + span[:, None] * steps


def size_edges(sizes: np.ndarray) -> np.ndarray:
    """Return the 14 log sizes at which one class of response ends and the next begins."""
    return (sizes[:, 1:-1] + sizes[:, 2:]) / 2.0


def size_blur(sizes: np.ndarray) -> np.ndarray:
    """Return the coefficient of variation within each class, which leaves no gap between two."""
    return np.pad(0.45 * np.gradient(sizes[:, 1:], axis=1), [(0, 0), (1, 0)])
